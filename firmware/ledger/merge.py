"""Joining a backup with books that have run meanwhile, as on a new card."""

from collections.abc import Iterator
from functools import partial
from itertools import product

from msgspec.structs import replace

from drivers.errors import FairsunError
from firmware.ledger import outages, repair
from firmware.ledger.backlog import by_slot
from firmware.ledger.booking import Bookkeeper
from firmware.ledger.corrections import read_corrections
from firmware.ledger.counts import Reading
from firmware.ledger.days import ALL_TIME, day_of
from firmware.ledger.editor import SlotEditor
from firmware.ledger.entries import EMPTY, ESTIMATED_MS, SITE, Slot, total_of
from firmware.ledger.meter_edits import renew_anchors
from firmware.ledger.plausibility import can_follow
from firmware.ledger.true_up import realign
from firmware.values.slots import SLOT_S

_FIRST_VALUES_S = (
    2 * SLOT_S
)  # the slots whose counters size the outage; any others follow when they come


def merge(source: SlotEditor, target: SlotEditor, bookkeeper: Bookkeeper) -> int:
    """Return how many slots came from the source, which is only read."""
    _refuse_rival_closings(source, target)
    source_starts, target_starts = source.starts(*ALL_TIME), target.starts(*ALL_TIME)
    is_later = (source.journal.reached_s or 0) > (target.journal.reached_s or 0)
    seam = _Seam.between(*((target, source) if is_later else (source, target)))
    taken = []
    undone = _undone_only_in(source, target)
    for slot in _better_slots(source, target, undone, is_apart=seam is not None):
        target.put(slot)
        taken.append(slot.start_s)
    if seam:
        seam.fill(target, bookkeeper)
    if is_later:
        journal = target.journal
        journal.run, journal.reached_s = source.journal.run, source.journal.reached_s
        journal.anchors.update(source.journal.anchors)
    target.post()
    if taken and target_starts:
        seams_s = [
            *taken,
            max(source_starts[0], target_starts[0]),
            *_join_counters(target, bookkeeper),
        ]
        first_s, last_s = min(seams_s), max(seams_s)
        registers = {key[0] for key in target.meters.spans(first_s, last_s + SLOT_S)}
        realign(target, registers, first_s, last_s)
        renew_anchors(target, registers - target.journal.anchors.keys())
    target.db.executemany("DELETE FROM corrections WHERE made_ms = ?", [(key,) for key in undone])
    repair.copy_records(source.db, target.db, target.zone)
    return len(taken)


def _refuse_rival_closings(source: SlotEditor, target: SlotEditor) -> None:
    theirs, ours = (set(each.db.execute("SELECT * FROM closings")) for each in (source, target))
    for (start_s, end_s, _), (other_start_s, other_end_s, _) in product(theirs - ours, ours):
        if start_s < other_end_s and other_start_s < end_s:
            day = day_of(max(start_s, other_start_s), target.zone)
            raise FairsunError(
                f"These books and the backup have each closed {day} in their own way, so they "
                "cannot be merged. Restore without --merge."
            )


def _undone_only_in(source: SlotEditor, target: SlotEditor) -> set[int]:
    theirs, ours = read_corrections(source.db), read_corrections(target.db)
    return {
        key for key in theirs.keys() & ours.keys() if theirs[key].undone and not ours[key].undone
    }


class _Seam:
    """The time between the end of one card's books and the start of the next's."""

    def __init__(
        self, earlier: SlotEditor, later: SlotEditor, last: Slot, first: list[Slot], end_s: float
    ) -> None:
        old, new = map(outages.saved_below_reserve, (earlier, later))
        self._below_reserve_wh = old.last_wh if old else 0, new.first_wh if new else 0
        self._anchors = {register: each[0] for register, each in earlier.journal.anchors.items()}
        self._bounds_s = earlier.journal.reached_s or end_s, end_s
        self._last, self._first = last, first[0]
        self._after = total_of(slot.entry for slot in first)

    @classmethod
    def between(cls, earlier: SlotEditor, later: SlotEditor) -> "_Seam | None":
        """Return None if the two books overlap."""
        old, new = earlier.starts(*ALL_TIME), later.starts(*ALL_TIME)
        if not (old and new and (last := earlier.get(old[-1]))):
            return None
        first = list(later.between(new[0], new[0] + _FIRST_VALUES_S))
        begun_s = min(new[0] + SLOT_S, later.journal.reached_s or 0) - first[0].booked_ms / 1000
        is_apart = (earlier.journal.reached_s or old[-1] + SLOT_S) <= begun_s + 1
        return cls(earlier, later, last, first, begun_s) if is_apart else None

    def fill(self, target: SlotEditor, bookkeeper: Bookkeeper) -> None:
        """Book it as an outage. The slot at either end may hold a part of it."""
        last, first, left_uwh = self._last, self._first, self._last.entry.stored_uwh
        lead_in = last.entry if last.start_s == first.start_s else EMPTY
        steps = bookkeeper.fill_outage(
            target, self._anchors, self._bounds_s, last.entry, self._after, self._below_reserve_wh
        )
        for start_s, part in by_slot(steps):
            left_uwh = part.stored_uwh
            if start_s == first.start_s:
                lead_in += part
            else:
                bookkeeper.add(target, start_s, part)
        target.put(replace(first, entry=lead_in + first.entry))
        target.journal.handover.shift_stored(left_uwh, outages.stored_before(self._after))


def _better_slots(
    source: SlotEditor, target: SlotEditor, undone: set[int], *, is_apart: bool
) -> Iterator[Slot]:
    """Yield what the target lacks, has only estimated, or has without a correction or closing."""
    settled = _settled_slots(source, target, undone)
    for slot in source.between(*ALL_TIME):
        present = target.get(slot.start_s)
        is_wanted = is_apart or present is None or slot.start_s in settled
        if is_wanted or (present and _measured_ms(slot) > _measured_ms(present)):
            yield slot


def _measured_ms(slot: Slot) -> int:
    """An outage leaves every meter's time estimated."""
    estimates_ms = [count.estimated_ms for count in slot.entry.counts.values()]
    return slot.booked_ms - min(estimates_ms, default=slot.entry.accounts[SITE][ESTIMATED_MS])


def _settled_slots(source: SlotEditor, target: SlotEditor, undone: set[int]) -> set[int]:
    """Return the slots under a correction, an undoing or a closing that only the source has."""

    def rows(query: str) -> set[tuple[int, int]]:
        return set(source.db.execute(query)) - set(target.db.execute(query))

    query = "SELECT made_ms, start_s FROM revisions"
    corrected = {start_s for _, start_s in rows(query)}
    corrected |= {start_s for key, start_s in source.db.execute(query) if key in undone}
    closed = (range(*bounds_s, SLOT_S) for bounds_s in rows("SELECT start_s, end_s FROM closings"))
    return corrected.union(*closed)


def _join_counters(target: SlotEditor, bookkeeper: Bookkeeper) -> Iterator[int]:
    """A card's first values are no new meters, if they follow from the old. Yield their slots."""
    for slot_s, register, count in target.meters.openings(*ALL_TIME):
        anchor = target.meters.anchor(register, slot_s)
        if anchor and count.opening and count.opening.closed_uwh is None:
            anchor.follow(replace(count, booked_uwh=count.opening.before_uwh))
            if can_follow(
                anchor, Reading(count.opening.counter_uwh, 0), bookkeeper.most_w(register)
            ):
                target.edit_count(slot_s, register, partial(replace, opening=None))
                yield slot_s
