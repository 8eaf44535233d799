"""The one small row that every flush rewrites, and its posting to the tables.

Updating a row for each owner every minute would wear out an SD card. So the slot in progress and
the state that keeps changing share one compressed row, and reach the tables four times an hour.
"""

from collections.abc import Iterable, Mapping
from datetime import tzinfo
from typing import TypeVar

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from firmware.ledger import tables
from firmware.ledger.counts import Anchor
from firmware.ledger.database import PAGE_BYTES, Connection
from firmware.ledger.days import day_of, each_day, start_of
from firmware.ledger.entries import (
    KINDS,
    SITE,
    Accounts,
    Entry,
    Slot,
    add_accounts,
    columns_of,
    difference,
    total_of,
)
from firmware.ledger.packing import (
    EntryRow,
    SlotRow,
    entry_row,
    pack,
    slot_row,
    unpack,
    unpacked_entry,
    unpacked_slot,
)

T = TypeVar("T")

EARLIER_RUNS = 0  # a key of `Journal.undated` that no run has

_SIGNED = frozenset({"common_uwh", "adjustment_uwh"})
_LARGEST_STATE_BYTES = 3 * PAGE_BYTES  # compressed; anything larger goes straight to its table


class Handover(Struct, omit_defaults=True):
    """What the books have learned, and the running site must take up."""

    stored_uwh: dict[str, int] = {}  # to add to each owner's stored energy
    state: dict[str, bytes] = {}  # from a backup

    def shift_stored(
        self, left_uwh: Mapping[str, int], taken_up_uwh: Mapping[str, int]
    ) -> dict[str, int]:
        """Give the owners what was left to them in place of what they had. Return the change."""
        names = (left_uwh.keys() | taken_up_uwh.keys()) - {SITE}
        shifts_uwh = {name: left_uwh.get(name, 0) - taken_up_uwh.get(name, 0) for name in names}
        for name, shift_uwh in shifts_uwh.items():
            if shift_uwh:
                self.stored_uwh[name] = self.stored_uwh.get(name, 0) + shift_uwh
        return shifts_uwh


class _Progress(Struct, kw_only=True, omit_defaults=True):
    """Stored by these names. Changing them takes a step in `migrations.py`."""

    state: dict[str, bytes] = {}
    run: int = EARLIER_RUNS  # the last to have booked the time before its start
    reached_s: float | None = None  # UTC: the end of the step booked last
    anchors: dict[str, list[Anchor]] = {}  # by register; see `reconcile.py`
    first_fit_uwh: dict[str, int] | None = None  # while an outage waits for the true date
    held: Accounts = {}  # lifetime counters that wait for restated books to catch up
    handover: Handover = field(default_factory=Handover)


class Journal(_Progress, kw_only=True):
    slots: dict[int, Slot] = {}
    undated: dict[int, Entry] = {}  # by the run that booked it while its clock was not trusted


class _StoredJournal(_Progress, kw_only=True):
    slots: dict[int, SlotRow] = {}
    undated: dict[int, EntryRow] = {}


def read_journal(db: Connection) -> Journal:
    row = db.execute("SELECT CAST(value AS BLOB) FROM journal").fetchone()
    stored = unpack(row[0], _StoredJournal) if row else _StoredJournal()
    return Journal(
        slots={key: unpacked_slot(slot) for key, slot in stored.slots.items()},
        undated={run: unpacked_entry(entry) for run, entry in stored.undated.items()},
        **{name: getattr(stored, name) for name in _Progress.__struct_fields__},
    )


def write_journal(db: Connection, journal: Journal) -> None:
    stored = _StoredJournal(
        slots={key: slot_row(slot) for key, slot in journal.slots.items()},
        undated={run: entry_row(entry) for run, entry in journal.undated.items()},
        **{name: getattr(journal, name) for name in _Progress.__struct_fields__},
    )
    data = pack(stored)
    # A row that keeps its size is overwritten in place. Each page spares a few bytes for SQLite.
    data += bytes(-(len(data) + 48) % (PAGE_BYTES - 4))
    if not db.execute("UPDATE journal SET value = ?", (data,)).rowcount:
        db.execute("INSERT INTO journal VALUES (1, ?)", (data,))


def post(db: Connection, journal: Journal, starts: Iterable[int], zone: tzinfo) -> None:
    """Move these slots, and all the state, from the journal to the tables."""
    slots = [journal.slots.pop(start_s) for start_s in sorted(starts)]
    for slot in slots:
        posted = tables.read_slot(db, slot.start_s)  # format 1 could have a slot in both
        tables.write_slot(db, replace(slot, entry=posted.entry + slot.entry) if posted else slot)
    total_days(db, (slot.start_s for slot in slots), zone)
    add_to_lifetime(db, total_of(slot.entry for slot in slots).accounts)
    while journal.state:
        _write(db, "state", *journal.state.popitem())


def total_days(db: Connection, starts: Iterable[int], zone: tzinfo) -> None:
    """Bring the totals of the days that hold these slots up to date."""
    days = {day_of(start_s, zone) for start_s in starts}
    if not days_are_in(db, zone):
        for kind in KINDS:
            db.execute(f"DELETE FROM {kind}_days")
        if found := tables.slot_range(db):
            days.update(each_day(day_of(found[0], zone), day_of(found[1], zone)))
        _write(db, "meta", "zone", str(zone))
    for day in sorted(days):
        tables.write_day(db, start_of(day, zone), tables.sum_day(db, day, zone))


def days_are_in(db: Connection, zone: tzinfo) -> bool:
    return _read(db, "meta", "zone", str) == str(zone)


def read_state(db: Connection, journal: Journal, key: str) -> bytes | None:
    if key in journal.state:
        return journal.state[key]
    return _read(db, "state", key, bytes)


def state_keys(db: Connection, journal: Journal) -> set[str]:
    return {str(key) for (key,) in db.execute("SELECT key FROM state")} | journal.state.keys()


def read_all_state(db: Connection, journal: Journal) -> dict[str, bytes]:
    return {key: read_state(db, journal, key) or b"" for key in state_keys(db, journal)}


def put_state(db: Connection, journal: Journal, state: Mapping[str, bytes]) -> None:
    for key, value in state.items():
        if value == read_state(db, journal, key):
            continue
        if len(pack(value)) <= _LARGEST_STATE_BYTES:
            journal.state[key] = value
        else:
            journal.state.pop(key, None)
            _write(db, "state", key, value)


def read_value(db: Connection, journal: Journal, key: str, kind: type[T]) -> T | None:
    """Return state that the books keep for themselves, and can do without."""
    try:
        return msgspec.json.decode(read_state(db, journal, key) or b"", type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None


def put_value(db: Connection, journal: Journal, key: str, value: object) -> None:
    put_state(db, journal, {key: msgspec.json.encode(value)})


def read_lifetime(db: Connection, journal: Journal) -> Accounts:
    booked = _booked_lifetime(db, journal)
    return add_accounts(booked, shortfall(booked, journal.held))


def shortfall(lifetime: Accounts, floor: Accounts) -> Accounts:
    """How far each counter that may never fall lies below its floor; empty if none does."""
    missing = {}
    for account, lowest in floor.items():
        counted = lifetime.get(account, [0] * len(lowest))
        row = [
            0 if column in _SIGNED else max(low - now, 0)
            for column, low, now in zip(columns_of(account), lowest, counted, strict=True)
        ]
        if any(row):
            missing[account] = row
    return missing


def raise_lifetime(db: Connection, journal: Journal, floor: Accounts) -> None:
    """Counters outlive the slots they counted, which damage or a restore may take away."""
    if shortfall(read_lifetime(db, journal), floor):
        add_to_lifetime(db, shortfall(_booked_lifetime(db, journal), floor))


def hold_lifetime(db: Connection, journal: Journal, shown: Accounts) -> Accounts:
    """Return the lifetime. A counter that was restated downwards waits for the books."""
    booked = _booked_lifetime(db, journal)
    missing = shortfall(booked, shown)
    journal.held = {
        account: [was if short else 0 for was, short in zip(shown[account], row, strict=True)]
        for account, row in missing.items()
    }
    return add_accounts(booked, missing)


def set_lifetime(db: Connection, journal: Journal, lifetime: Accounts) -> None:
    journal.held = {}
    add_to_lifetime(db, difference(lifetime, _booked_lifetime(db, journal)))


def add_to_lifetime(db: Connection, posted: Accounts) -> None:
    _write(db, "meta", "lifetime", add_accounts(_posted_lifetime(db), posted))


def _booked_lifetime(db: Connection, journal: Journal) -> Accounts:
    lifetime = _posted_lifetime(db)
    for entry in *(slot.entry for slot in journal.slots.values()), *journal.undated.values():
        lifetime = add_accounts(lifetime, entry.accounts)
    return lifetime


def _posted_lifetime(db: Connection) -> Accounts:
    return _read(db, "meta", "lifetime", Accounts) or {}


def _read(db: Connection, table: str, key: str, kind: type[T]) -> T | None:
    row = db.execute(f"SELECT CAST(value AS BLOB) FROM {table} WHERE key = ?", (key,)).fetchone()
    return unpack(row[0], kind) if row else None


def _write(db: Connection, table: str, key: str, value: object) -> None:
    query = f"INSERT INTO {table} VALUES (?, ?) ON CONFLICT DO UPDATE SET value = excluded.value"
    db.execute(query, (key, pack(value)))
