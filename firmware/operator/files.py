"""The operator's files in the state folder.

`operator.json` is replaced whole, and has all that may still change. Final entries move from it
to the end of `operator-log.jsonl`, a few at a time, so that most writes touch one page.
"""

import os
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from drivers.errors import FairsunError
from drivers.files import MIB, give_to_folders_owner, read_bytes, sync_folder, write_atomically
from firmware.operator.entry import Entry
from firmware.operator.holds import Hold

STATE = "operator.json"
LOG = "operator-log.jsonl"
_OLDER_LOG = "operator-log.older.jsonl"
_RESTORED_LOG = "operator-log.restored.jsonl"
LOG_BYTES = 4 * MIB  # at this size the log replaces the older one


class Saved(Struct, kw_only=True):
    version: Literal[1]
    utc_s: float
    has_stopped: bool  # cleanly, at `utc_s`
    holds: list[Hold]
    entries: list[Entry]


def read_state(state_dir: Path) -> Saved | None:
    """Return None if there is none. One that cannot be read raises."""
    path = state_dir / STATE
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise FairsunError(f"{path}: cannot be read: {error.strerror}.") from None
    try:
        return msgspec.json.decode(read_bytes(path, limit_bytes=MIB), type=Saved)
    except (ValueError, RecursionError) as error:
        raise FairsunError(f"{path}: damaged, or from a newer Fairsun: {error}.") from None


def write_state(state_dir: Path, saved: Saved) -> None:
    write_atomically(state_dir / STATE, msgspec.json.encode(saved), mode=0o640)


def append(state_dir: Path, entries: Iterable[Entry]) -> None:
    path = state_dir / LOG
    if path.exists() and path.stat().st_size >= LOG_BYTES:
        path.replace(state_dir / _OLDER_LOG)
    with open(path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o640)) as file:
        size = file.seek(0, os.SEEK_END)
        # A power cut may have left half a line, which must not spoil the next.
        is_torn = size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n"
        file.write(b"\n" * is_torn + as_lines(entries))
        file.flush()
        os.fsync(file.fileno())
    if not size:
        sync_folder(state_dir)


def as_lines(entries: Iterable[Entry]) -> bytes:
    return msgspec.json.Encoder().encode_lines(entries)


class LogReader:
    """Reads while the daemon writes. `unreadable` counts the lines and files that it skipped."""

    def __init__(self, state_dir: Path) -> None:
        self.unreadable = 0
        self._state_dir = state_dir

    def entries(
        self, start_utc_s: float, end_utc_s: float, unwritten: Iterable[Entry] = ()
    ) -> list[Entry]:
        """Return those that overlap a time, in order."""
        return _distinct(
            each
            for each in chain(unwritten, self._all())
            if each.start_utc_s < end_utc_s and each.end_utc_s >= start_utc_s
        )

    def restore(self, lines: bytes) -> int:
        """Add a backup's entries, and return how many were new. The daemon's files stay its own."""
        present = {each.key for each in self._all()}
        new = [each for each in self._decoded(lines.splitlines()) if each.key not in present]
        for entry in new:
            entry.is_open = False
        if new:
            text = as_lines(_distinct([*self._in_file(_RESTORED_LOG), *new]))
            if len(text) > 2 * LOG_BYTES:
                text = text[-2 * LOG_BYTES :].partition(b"\n")[2]
            write_atomically(self._state_dir / _RESTORED_LOG, text, mode=0o640)
            give_to_folders_owner(self._state_dir / _RESTORED_LOG)
        return len(new)

    def _all(self) -> Iterator[Entry]:
        """Entries only move on to a file that is read later, so none is missed."""
        try:
            saved = read_state(self._state_dir)
        except FairsunError:
            saved, self.unreadable = None, self.unreadable + 1
        yield from saved.entries if saved else ()
        for name in (LOG, _OLDER_LOG, _RESTORED_LOG):
            yield from self._in_file(name)

    def _in_file(self, name: str) -> Iterator[Entry]:
        path = self._state_dir / name
        try:
            with path.open("rb") as file:
                yield from self._decoded(iter(lambda: file.readline(MIB), b""))
        except FileNotFoundError:
            return
        except OSError as error:
            raise FairsunError(f"{path}: cannot be read: {error.strerror}.") from None

    def _decoded(self, lines: Iterable[bytes]) -> Iterator[Entry]:
        for line in lines:
            try:
                yield msgspec.json.decode(line, type=Entry)
            except (ValueError, RecursionError):
                self.unreadable += bool(line.strip())


def _distinct(entries: Iterable[Entry]) -> list[Entry]:
    """A crash between two writes leaves an entry in both files. The later copy counts."""
    found: dict[object, Entry] = {}
    for each in entries:
        other = found.setdefault(each.key, each)
        if (each.end_utc_s, not each.is_open) > (other.end_utc_s, not other.is_open):
            found[each.key] = each
    return sorted(found.values(), key=lambda each: each.key)
