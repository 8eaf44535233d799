"""Placing in time the energy by which a counter differs from the books."""

from collections import defaultdict
from collections.abc import Collection, Container, Sequence
from operator import mul

from msgspec import Struct
from msgspec.structs import replace

from firmware.ledger.counts import (
    GRID_IN,
    GRID_OUT,
    Count,
    Counts,
    Reading,
    is_array,
    is_flat,
    sign_of,
)
from firmware.ledger.editor import SlotEditor
from firmware.ledger.entries import ESTIMATED_MS, SITE, Slot, site_flows
from firmware.ledger.restate import restate
from firmware.ledger.silences import Changes, fitted, more_common_uwh
from firmware.values.flows import UWH_PER_WH
from firmware.values.slots import SLOT_S
from firmware.values.split import water_fill

# A smaller difference waits for the next value, since it is mostly the counter's rounding.
DEAD_BAND_UWH = UWH_PER_WH
# The weight of measured time against estimated time, which is far likelier to be wrong. At zero a
# second's estimate takes a month's drift; at one an estimate's error spoils measured slots.
_MEASURED_WEIGHT = 0.02
# Added to each slot's weight, so that energy goes by time where nothing at all was booked.
_LEAST_WEIGHT_UWH = UWH_PER_WH // 10
# The error of a measured load against that of a flat's estimate, each as a part of itself. Less
# bills a dead meter's flat for changes in common use; more bills its neighbours for its use.
_MEASURED_ERROR = 0.03


class Unexplained(Struct):
    """What the site's balance leaves for the flats' meters in one slot."""

    load_uwh: int
    estimated_ms: int  # of the site's own readings
    common_uwh: int
    guessed_uwh: int  # booked for flats on an estimate
    is_witnessed: bool  # the grid meter and a flat's both measured


class TrueUp:
    """Plans changes for the flats' registers or else the grid's, then restates each slot once."""

    def __init__(self, editor: SlotEditor) -> None:
        self._editor = editor
        self._changes_uwh: Changes = defaultdict(dict)
        self._after_reading_uwh: Changes = defaultdict(dict)
        self._unexplained: dict[int, Unexplained] = {}

    def plan(self, register: str, first_s: int, last_s: int, change_uwh: int) -> int:
        """Spread a change over these slots, and return how much of it they could take.

        It follows what was booked, which has the meter's power or its usual profile in it.
        """
        rows = list(self._editor.meters.between(first_s, last_s + SLOT_S, register))
        is_more_use = change_uwh > 0 and is_flat(register) and sign_of(register) > 0
        weights = [self._weight(slot_s, count, is_more_use) for slot_s, _, count in rows]
        if not is_flat(register) and len(rows) > 1:
            slots = [self._unexplained_at(slot_s) for slot_s, _, _ in rows]
            weights = list(map(mul, weights, _load_variances(slots)))
        booked_uwh = [count.booked_uwh for _, _, count in rows]
        begins_with = rows[0][2].reading if rows and rows[0][0] == first_s < last_s else None
        if begins_with:  # only what followed the reading is in question
            booked_uwh[0] = min(booked_uwh[0], max(begins_with.ahead_uwh, 0))
            weights[0] *= booked_uwh[0] > 0
        parts = _spread(change_uwh, booked_uwh, weights)
        for (slot_s, _, _), part in zip(rows, parts, strict=True):
            if part:
                changes_uwh = self._changes_uwh[slot_s]
                changes_uwh[register] = changes_uwh.get(register, 0) + part
        if begins_with and parts[0]:
            self._after_reading_uwh[first_s][register] = parts[0]
        return sum(parts)

    def planned_in(self, slot_s: int) -> dict[str, int]:
        return self._changes_uwh.get(slot_s, {})

    def unexplained_in(self, first_s: int, last_s: int) -> list[Unexplained]:
        return list(map(self._unexplained_at, self._editor.starts(first_s, last_s + SLOT_S)))

    def _unexplained_at(self, slot_s: int) -> Unexplained:
        """Return a slot's balance, with the changes planned so far."""
        if slot_s not in self._unexplained:
            self._unexplained[slot_s] = _unexplained(self._editor.get(slot_s))
        found = self._unexplained[slot_s]
        common_uwh = found.common_uwh + more_common_uwh(self.planned_in(slot_s))
        return replace(found, common_uwh=common_uwh)

    def apply(self) -> None:
        editor, moved_grid_s = self._editor, []
        for slot_s, changes_uwh in fitted(editor, self._changes_uwh):
            if slot := editor.get(slot_s):
                entry, planned = restate(slot.entry, changes_uwh), self.planned_in(slot_s)
                for register, after_uwh in self._after_reading_uwh.get(slot_s, {}).items():
                    entry.counts[register] = _further_ahead(entry.counts[register], after_uwh)
                editor.put(replace(slot, entry=entry))
                if self._follow_estimates(slot, entry.counts, planned) & {GRID_IN, GRID_OUT}:
                    moved_grid_s.append(slot_s)
        if moved_grid_s:
            realign(editor, (GRID_IN, GRID_OUT), moved_grid_s[0], moved_grid_s[-1])

    def _follow_estimates(self, before: Slot, counts: Counts, planned: Container[str]) -> set[str]:
        """Return the registers whose estimates moved along, and tell their anchors."""
        moved = set()
        for register, count in counts.items():
            move_uwh = count.booked_uwh - before.entry.counts[register].booked_uwh
            if move_uwh and register not in planned:
                moved.add(register)
                for anchor in self._editor.journal.anchors.get(register, ()):
                    anchor.ahead_uwh += move_uwh * (anchor.slot_s <= before.start_s)
        return moved

    def _weight(self, slot_s: int, count: Count, is_more_use: bool) -> float:
        # What a flat's meter missed has so far been booked as common use.
        missed_uwh = max(self._unexplained_at(slot_s).common_uwh, 0) if is_more_use else 0
        doubt = _MEASURED_WEIGHT + count.estimated_ms / (SLOT_S * 1000)
        return doubt * (count.booked_uwh + missed_uwh + _LEAST_WEIGHT_UWH)


def realign(editor: SlotEditor, registers: Collection[str], first_s: int, last_s: int) -> None:
    """Make the books meet these counters' values, over the stretches that touch these slots."""
    for of_flats in True, False:
        true_up = TrueUp(editor)
        for register in sorted(registers):
            if is_flat(register) == of_flats and not is_array(register):
                for each in editor.meters.stretches(register, first_s, last_s):
                    if abs(each.unbooked_uwh) > DEAD_BAND_UWH:
                        true_up.plan(register, each.anchor.slot_s, each.slot_s, each.unbooked_uwh)
        true_up.apply()


def _spread(change_uwh: int, booked_uwh: list[int], weights: Sequence[float]) -> list[int]:
    """Divide a change by weight, but take nothing below zero."""
    if change_uwh > 0:
        return water_fill(change_uwh, [change_uwh] * len(weights), weights)
    return [-part for part in water_fill(-change_uwh, booked_uwh, weights)]


def _load_variances(slots: Sequence[Unexplained]) -> list[float]:
    """Return how unsure each slot's load is, for each uWh. Each kind of error lasts throughout."""
    loads_uwh = [max(each.load_uwh, each.guessed_uwh, 1) for each in slots]
    measured = _MEASURED_ERROR**2 * sum(loads_uwh)
    guessed_uwh = sum(each.guessed_uwh for each in slots)
    return [
        measured + guessed_uwh * each.guessed_uwh / load_uwh
        for each, load_uwh in zip(slots, loads_uwh, strict=True)
    ]


def _unexplained(slot: Slot | None) -> Unexplained:
    if slot is None:
        return Unexplained(0, 0, 0, 0, False)
    row = slot.entry.accounts[SITE]
    flats = [
        (sign_of(register) * count.booked_uwh, count.estimated_ms)
        for register, count in slot.entry.counts.items()
        if is_flat(register)
    ]
    load_uwh = site_flows(row).load_uwh
    common_uwh = load_uwh - sum(uwh for uwh, _ in flats)
    guessed_uwh = sum(max(uwh, 0) for uwh, estimated_ms in flats if estimated_ms)
    is_witnessed = bool(flats) and 2 * row[ESTIMATED_MS] < slot.booked_ms
    return Unexplained(load_uwh, row[ESTIMATED_MS], common_uwh, guessed_uwh, is_witnessed)


def _further_ahead(count: Count, change_uwh: int) -> Count:
    if (reading := count.reading) is None:
        return count
    return replace(count, reading=Reading(reading.counter_uwh, reading.ahead_uwh + change_uwh))
