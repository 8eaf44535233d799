"""Changing slots within one transaction, whether they are in the journal or posted."""

from collections.abc import Callable, Iterator
from datetime import tzinfo

from msgspec.structs import replace

from firmware.ledger import tables
from firmware.ledger.counts import Count
from firmware.ledger.database import Connection
from firmware.ledger.entries import Slot, difference
from firmware.ledger.journal import (
    add_to_lifetime,
    hold_lifetime,
    post,
    read_journal,
    read_lifetime,
    total_days,
    write_journal,
)
from firmware.ledger.meter_rows import MeterRows

_MOST_OPEN_SLOTS = 96  # a long gap is posted a day at a time, to bound the memory it takes


class SlotEditor:
    """`finish` brings the days' totals and the lifetime counters into line with the changes."""

    def __init__(self, db: Connection, zone: tzinfo) -> None:
        self.db = db
        self.zone = zone
        self.journal = read_journal(db)
        self.meters = MeterRows(db, self.journal.slots)
        self.on_change: Callable[[Slot, Slot], None] = lambda before, after: None
        self.lifetime = read_lifetime(db, self.journal)  # as of the last `finish`
        self._changed: set[int] = set()

    def get(self, start_s: int) -> Slot | None:
        return self.journal.slots.get(start_s) or tables.read_slot(self.db, start_s)

    def starts(self, start_s: int, end_s: int) -> list[int]:
        query = "SELECT start_s FROM prices WHERE start_s >= ? AND start_s < ?"
        starts = {found for (found,) in self.db.execute(query, (start_s, end_s))}
        return sorted(starts | {each for each in self.journal.slots if start_s <= each < end_s})

    def between(self, start_s: int, end_s: int) -> Iterator[Slot]:
        return filter(None, map(self.get, self.starts(start_s, end_s)))

    def put(self, slot: Slot) -> None:
        db, open_slots = self.db, self.journal.slots
        posted = None if slot.start_s in open_slots else tables.read_slot(db, slot.start_s)
        if posted is None:
            open_slots[slot.start_s] = slot
            if len(open_slots) > _MOST_OPEN_SLOTS:
                self.post(keep=slot.start_s)
        elif slot != posted:
            self.on_change(posted, slot)
            tables.write_slot(db, slot)
            add_to_lifetime(db, difference(slot.entry.accounts, posted.entry.accounts))
            self._changed.add(slot.start_s)

    def edit_count(self, start_s: int, register: str, edit: Callable[[Count], Count]) -> None:
        if (slot := self.get(start_s)) and (count := slot.entry.counts.get(register)):
            counts = slot.entry.counts | {register: edit(count)}
            self.put(replace(slot, entry=replace(slot.entry, counts=counts)))

    def post(self, keep: int | None = None) -> None:
        """Move the journal's slots to the tables, all but the one that starts at `keep`."""
        post(self.db, self.journal, self.journal.slots.keys() - {keep}, self.zone)

    def finish(self) -> None:
        if self._changed:
            total_days(self.db, self._changed, self.zone)
        self.lifetime = hold_lifetime(self.db, self.journal, self.lifetime)
        write_journal(self.db, self.journal)
