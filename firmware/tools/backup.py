"""One backup of all that a new card needs: the ledger, the site file, its files and the tokens."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct, structs

from drivers.errors import FairsunError
from drivers.files import MIB, give_to_folders_owner, read_bytes, write_atomically
from firmware.access.tokens import TokenStore
from firmware.config.site import SiteConfig, load_site
from firmware.ledger import backups
from firmware.ledger.booking import Bookkeeper
from firmware.ledger.books import Books
from firmware.ledger.ledger import ledger_path
from firmware.ledger.tables import slot_range
from firmware.operator import files as operator_files
from firmware.site.plant import SitePlant
from firmware.tariffs.tariff import load_tariff

_SITE_FILE = "site file"
_TOKENS = "tokens.json"
_STATE_FILES = (
    _TOKENS,
    "modbus-writes.json",
    "modbus-limits.json",
    "modbus-limits.spare.json",
    operator_files.STATE,
)
_LARGEST_FILE_BYTES = 64 * MIB


def back_up_site(site_file: Path, config: SiteConfig, destination: Path) -> list[str]:
    """Return a note on each file that had to be left out."""
    paths = {_SITE_FILE: site_file, **_named_files(config)}
    paths |= {name: path for name in _STATE_FILES if (path := config.state_dir / name).exists()}
    files, notes = {}, []
    for name, path in paths.items():
        try:
            files[name] = read_bytes(path, limit_bytes=_LARGEST_FILE_BYTES)
        except FairsunError as error:
            notes.append(f"Left out: {error}")
    try:
        if entries := operator_files.LogReader(config.state_dir).entries(0.0, math.inf):
            files[operator_files.LOG] = operator_files.as_lines(entries)
    except FairsunError as error:
        notes.append(f"Left out: {error}")
    backups.back_up(Books(ledger_path(config.state_dir), config.zone), destination, files)
    return notes


def restore_site(site_file: Path, backup: Path, *, merge: bool) -> Iterator[str]:
    """Yield what was done, in words. A file that is there already is never replaced."""
    if not backup.is_file():
        raise FairsunError(f"{backup}: no such file. Name one backup, not its folder.")
    files = backups.files_in(backup)
    yield from _put_back(site_file, files.get(_SITE_FILE))
    config = load_site(site_file)
    folder, ledger = site_file.absolute().parent, ledger_path(config.state_dir)
    for name, path in _named_files(config).items():
        # A backup is only a file, so it may not choose where on this machine to write.
        is_inside = Path(os.path.normpath(path)).is_relative_to(os.path.normpath(folder))
        if is_inside or not path.exists():
            yield from _put_back(path if is_inside else folder / path.name, files.get(name))
        if not is_inside and not path.exists() and name in files:
            yield f"Move it to {path}, where `{name}` expects it."
    is_new_card = _begins_after(Books(ledger, config.zone), Books(backup, config.zone))
    bookkeeper = None
    if merge:
        tariff = load_tariff(config.tariff, config.zone)
        bookkeeper = Bookkeeper(tariff, config.zone, SitePlant(config, tariff))
    slots, kept = backups.restore(backup, ledger, config.zone, bookkeeper)
    yield f"Slots restored from {backup}: {slots:,}."
    if kept:
        yield f"The ledger as it was is in {kept}."
    for name in files.keys() & _STATE_FILES:
        if not (path := config.state_dir / name).exists():
            yield from _put_back(path, files[name])
        elif name == _TOKENS and is_new_card:  # on the old card, one may have been revoked since
            TokenStore(config.state_dir).adopt(files[name])
        give_to_folders_owner(path)
    if lines := files.get(operator_files.LOG):
        added = operator_files.LogReader(config.state_dir).restore(lines)
        yield f"Entries added to the operator's log: {added:,}."


def _put_back(path: Path, data: bytes | None) -> Iterator[str]:
    if data is None or (path.exists() and path.read_bytes() == data):
        return
    if is_taken := path.exists():
        path = path.with_name(f"{path.name}.from-backup")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, data, mode=0o640)
    yield (
        f"{path.stem} differs from the backup's, which is now in {path}."
        if is_taken
        else f"Restored {path}."
    )


def _named_files(config: SiteConfig) -> dict[str, Path]:
    """Return the files that settings name, by the setting."""

    def walk(name: str, value: object) -> Iterator[tuple[str, Path]]:
        if isinstance(value, Path):
            yield name, value
        elif isinstance(value, tuple):
            for number, item in enumerate(value, 1):
                yield from walk(f"{name}[{number}]", item)
        elif isinstance(value, Struct):
            for key, item in structs.asdict(value).items():
                yield from walk(f"{name}.{key}".lstrip("."), item)

    found = dict(walk("", config))
    return {
        name: path for name, path in found.items() if not name.startswith(("state_dir", "sim."))
    }


def _begins_after(present: Books, backup: Books) -> bool:
    try:
        with present.reading() as db, backup.reading() as old:
            first, last = slot_range(db), slot_range(old)
    except FairsunError:
        return True
    return not (first and last) or first[0] >= last[1]
