"""Backing a ledger up and restoring it, both safe while the daemon runs."""

import sqlite3
from collections.abc import Mapping
from contextlib import closing
from datetime import tzinfo
from pathlib import Path

from msgspec.structs import replace

from drivers.errors import FairsunError
from drivers.files import give_to_folders_owner
from firmware.ledger import repair
from firmware.ledger.booking import Bookkeeper
from firmware.ledger.books import Books, remedy
from firmware.ledger.database import (
    FAILURES,
    Connection,
    Location,
    integrity_problems,
    is_damage,
    open_for_writing,
    snapshot,
    transaction,
)
from firmware.ledger.days import ALL_TIME
from firmware.ledger.editor import SlotEditor
from firmware.ledger.entries import KINDS, Accounts, total_of
from firmware.ledger.files import read_files, unused_name, write_copy
from firmware.ledger.journal import (
    EARLIER_RUNS,
    Journal,
    hold_lifetime,
    post,
    put_state,
    raise_lifetime,
    read_all_state,
    read_journal,
    read_lifetime,
    set_lifetime,
    state_keys,
    write_journal,
)
from firmware.ledger.merge import merge
from firmware.ledger.tables import RECORD_TABLES, SLOT_TABLES
from firmware.ledger.verify import verify


def back_up(books: Books, destination: Path, files: Mapping[str, bytes] | None = None) -> None:
    """Write one self-contained file, which appears whole or not at all. `files` go into it too."""
    if destination.exists() and destination.samefile(books.location):
        raise FairsunError(f"{destination} is the ledger itself. Choose another name.")
    # An older format stays as it is, so that the release that wrote it can restore it too.
    with books.reading(migrated=False) as source:
        _refuse_damage(books.location, integrity_problems(source))
        _copy(source, destination, files or {})


def _copy(source: Connection, destination: Path, files: Mapping[str, bytes]) -> None:
    try:
        write_copy(source, destination, files)
    except OSError as error:
        raise FairsunError(f"{destination}: cannot be written: {error.strerror}.") from None
    except sqlite3.Error as error:
        raise FairsunError(f"{destination}: cannot be written: {error}. {remedy(error)}") from None


def files_in(backup: Path) -> dict[str, bytes]:
    try:
        with snapshot(backup, migrated=False) as db:
            return read_files(db)
    except FAILURES as error:
        advice = "Use another backup." if is_damage(error) else remedy(error)
        raise FairsunError(f"{backup}: cannot be read: {error}. {advice}") from None


def restore(
    backup: Path, path: Path, zone: tzinfo, merging: Bookkeeper | None = None
) -> tuple[int, Path | None]:
    """Returns how many slots came from the backup, and where the ledger as it was is kept.

    With `merging`, the present books stay, and it books the time between them and the backup's.
    """
    if path.exists() and path.samefile(backup):
        raise FairsunError(f"{path} is the ledger itself. Name a backup of it.")
    verdict = verify(Books(backup, zone), against_counters=False)
    _refuse_damage(backup, verdict.problems)
    if not verdict.slots:
        raise FairsunError(f"{backup} holds no slots, so it was not restored. Use another backup.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        kept = _keep_a_copy(path, zone) if path.exists() else None
        with (
            closing(open_for_writing(path)) as target,
            snapshot(backup) as source,
            transaction(target),
        ):
            if merging:
                return _merge(SlotEditor(source, zone), SlotEditor(target, zone), merging), kept
            return _replace(source, target, zone), kept
    except FAILURES as error:
        raise FairsunError(f"{path}: nothing was restored: {error}. {remedy(error)}") from None
    finally:
        give_to_folders_owner(path)


def _refuse_damage(location: Location, problems: list[str]) -> None:
    if problems:
        raise FairsunError(
            f"{location} is damaged, so it was not copied: {problems[0]} Use an older backup."
        )


def _keep_a_copy(path: Path, zone: tzinfo) -> Path:
    try:
        with snapshot(path) as db:
            read_lifetime(db, read_journal(db))
            sound = not integrity_problems(db)
    except FAILURES as error:
        if not is_damage(error):
            raise
        sound = False
    if not sound:
        return repair.rebuild(path, zone)
    kept = unused_name(path, "before-restore")
    with snapshot(path, migrated=False) as db:
        _copy(db, kept, {})
    return kept


def _replace(source: Connection, target: Connection, zone: tzinfo) -> int:
    old, present = read_journal(source), read_journal(target)
    shown, lifetime = read_lifetime(target, present), read_lifetime(source, old)
    post(target, present, present.slots, zone)
    for table in (*SLOT_TABLES, *RECORD_TABLES, *(f"{kind}_days" for kind in KINDS)):
        target.execute(f"DELETE FROM {table}")
    undated = present.undated
    if old.undated and not undated:
        undated = {EARLIER_RUNS: total_of(old.undated.values())}
    journal = replace(old, slots={}, undated=undated, state={}, run=EARLIER_RUNS)
    copied = repair.copy_slots(source, target, old, zone)
    repair.copy_records(source, target, zone)
    put_state(target, journal, state := read_all_state(source, old))
    journal.handover.state = state
    if old.anchors:  # the counters will fill the time since, which the lifetime has seen already
        set_lifetime(target, journal, lifetime)
        hold_lifetime(target, journal, shown)
    _cover_all_slots(target, journal, lifetime)
    return copied


def _merge(source: SlotEditor, target: SlotEditor, bookkeeper: Bookkeeper) -> int:
    db, journal = target.db, target.journal
    shown, state = read_lifetime(db, journal), read_all_state(source.db, source.journal)
    is_earlier_card = source.starts(*ALL_TIME)[:1] < target.starts(*ALL_TIME)[:1]
    copied = merge(source, target, bookkeeper)
    target.finish()
    present = state_keys(db, journal)
    put_state(db, journal, {key: value for key, value in state.items() if key not in present})
    if is_earlier_card:
        journal.handover.state = state
    set_lifetime(db, journal, shown)  # it may have counted these slots before they were lost
    _cover_all_slots(db, journal, read_lifetime(source.db, source.journal))
    return copied


def _cover_all_slots(db: Connection, journal: Journal, lifetime: Accounts) -> None:
    repair.count_all_slots(db, journal)
    raise_lifetime(db, journal, lifetime)
    write_journal(db, journal)
