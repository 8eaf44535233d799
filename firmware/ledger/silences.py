"""Fitting the estimates for silent flats to the site's measured load and to their own counters.

In each slot the site's balance gives the sum of those estimates, and over each silence a meter's
counter gives its own. A meter that never tells, as it died or has no counter, gets what is left.
The method is iterative proportional fitting.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from firmware.ledger.counts import Count, is_flat, sign_of
from firmware.ledger.days import ALL_TIME
from firmware.ledger.editor import SlotEditor
from firmware.ledger.restate import is_grid_fixed
from firmware.values.flows import UWH_PER_WH
from firmware.values.slots import SLOT_S
from firmware.values.split import apportion

# Rounds of fitting. With more, a meter that was dead for minutes takes the error of a neighbour's
# weeks of silence; with fewer, use that the balance shows to be its own stays common.
_ROUNDS = 60
# Scaling cannot raise an estimate from zero, so none starts below this.
_LEAST_UWH = UWH_PER_WH // 10

Changes = dict[int, dict[str, int]]
"""Energy to add, in uWh, by slot and register."""


class _Silence(Struct):
    """A flat's estimated slots between two values of its counter."""

    register: str
    booked_uwh: dict[int, int]  # by slot
    counted_in_s: int | None  # the slot of the value that tells their sum


def fitted(editor: SlotEditor, planned: Changes) -> Changes:
    """Return the planned changes, with those to silent flats that leave common use as it is."""
    changes_uwh = defaultdict(dict, {slot_s: dict(each) for slot_s, each in planned.items()})
    silences = _fittable(editor, planned) if planned else []
    has_grid_change = any(not is_flat(name) for each in planned.values() for name in each)
    if not silences or (len(silences) == 1 and silences[0].counted_in_s and not has_grid_change):
        return planned

    starts = sorted({slot_s for each in silences for slot_s in each.booked_uwh})
    cells_uwh, sums_uwh = np.zeros((len(silences), len(starts))), list[int | None]()
    slots_uwh = np.array([more_common_uwh(planned.get(slot_s, {})) for slot_s in starts], float)
    places = [np.searchsorted(starts, list(each.booked_uwh)) for each in silences]
    for cells, columns, each in zip(cells_uwh, places, silences, strict=True):
        booked = [uwh + changes_uwh[s].get(each.register, 0) for s, uwh in each.booked_uwh.items()]
        cells[columns] = np.maximum(booked, _LEAST_UWH)
        slots_uwh[columns] += booked
        sums_uwh.append(sum(booked) if each.counted_in_s else None)

    _fit(cells_uwh, np.maximum(slots_uwh, _LEAST_UWH), sums_uwh)
    for cells, columns, each, sum_uwh in zip(cells_uwh, places, silences, sums_uwh, strict=True):
        total_uwh = round(cells.sum()) if sum_uwh is None else sum_uwh
        parts = apportion(total_uwh, (cells[columns] / cells.sum()).tolist())
        for (slot_s, booked_uwh), part in zip(each.booked_uwh.items(), parts, strict=True):
            changes_uwh[slot_s][each.register] = part - booked_uwh
    return changes_uwh


def _fit(
    cells: NDArray[np.float64], column_sums: NDArray[np.float64], row_sums: list[int | None]
) -> None:
    """Scale the cells in place. Where both sums cannot hold, the rows' do."""
    known = [row for row, total in enumerate(row_sums) if total is not None]
    totals = np.array([max(row_sums[row] or 0, 1) for row in known], float)
    for _ in range(_ROUNDS):
        cells *= column_sums / cells.sum(axis=0)
        cells[known] *= (totals / cells[known].sum(axis=1))[:, None]


def more_common_uwh(changes_uwh: Mapping[str, int]) -> int:
    """Return what one slot's changes add to common use, if the grid meter has a say in it."""
    return sum(
        sign_of(name) * (-uwh if is_flat(name) else uwh) for name, uwh in changes_uwh.items()
    )


def _fittable(editor: SlotEditor, planned: Changes) -> list[_Silence]:
    """Return the silences that the changes touch, in the slots whose load is known."""
    span_s = min(planned), max(planned)
    silences = list(_silences(editor, *span_s))
    ends_s = [*span_s]
    for each in silences:  # a counted one can give way here only if it makes up elsewhere
        if each.counted_in_s:
            since_s = editor.meters.marked_slot(each.register, 0, min(each.booked_uwh), last=True)
            ends_s += [since_s or span_s[0], each.counted_in_s]
    if (min(ends_s), max(ends_s)) != span_s:
        silences = list(_silences(editor, min(ends_s), max(ends_s)))

    silent: dict[int, set[str]] = {}
    for slot_s in {slot_s for each in silences for slot_s in each.booked_uwh}:
        slot = editor.get(slot_s)
        if slot and is_grid_fixed(slot.entry, planned.get(slot_s, {})):
            counts = slot.entry.counts.items()
            silent[slot_s] = {name for name, c in counts if 2 * c.estimated_ms > slot.booked_ms}
    for each in silences:
        booked = each.booked_uwh.items()
        each.booked_uwh = {s: uwh for s, uwh in booked if each.register in silent.get(s, ())}
    return [each for each in silences if each.booked_uwh]


def _silences(editor: SlotEditor, first_s: int, last_s: int) -> Iterator[_Silence]:
    going_on: dict[str, dict[int, int]] = defaultdict(dict)
    for slot_s, register, count in editor.meters.between(first_s, last_s + SLOT_S):
        if count.reading or count.opening:
            if register in going_on:
                yield _ended(register, going_on.pop(register), slot_s, count)
        elif count.estimated_ms and is_flat(register) and sign_of(register) > 0:
            going_on[register][slot_s] = count.booked_uwh
    for register, booked_uwh in going_on.items():
        if end_s := editor.meters.marked_slot(register, last_s + SLOT_S, ALL_TIME[1], last=False):
            [(_, _, count)] = editor.meters.between(end_s, end_s + SLOT_S, register)
            yield _ended(register, booked_uwh, end_s, count)
        else:
            yield _Silence(register, booked_uwh, None)


def _ended(register: str, booked_uwh: dict[int, int], slot_s: int, count: Count) -> _Silence:
    if count.opening is None:
        return _Silence(register, booked_uwh, slot_s)
    new_meters_uwh = -count.opening.before_uwh  # what it counted in earlier slots stays
    while booked_uwh and 2 * new_meters_uwh > booked_uwh[next(reversed(booked_uwh))]:
        new_meters_uwh -= booked_uwh.popitem()[1]
    return _Silence(register, booked_uwh, None)
