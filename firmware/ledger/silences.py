"""Fitting the estimates for silent flats to the site's measured load and to their own counters.

In each slot the site's balance gives the sum of those estimates, and over each silence a meter's
counter gives its own. A meter that never tells, as it died or has no counter, gets what is left.
The method is iterative proportional fitting.
"""

import math
from array import array
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import numpy as np
from msgspec import Struct, field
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

_Integers = NDArray[np.int64]


class _Silence(Struct):
    """A flat's estimated slots between two values of its counter. Months of them may be held."""

    register: str
    starts_s: "array[int]" = field(default_factory=partial(array, "q"))
    booked_uwh: "array[int]" = field(default_factory=partial(array, "q"))
    counted_in_s: int | None = None  # the slot of the value that tells their sum


def fitted(editor: SlotEditor, planned: Changes) -> Iterator[tuple[int, dict[str, int]]]:
    """Yield each slot's planned changes, with those to silent flats that keep common use as is."""
    silences = _touched(editor, planned) if planned else []
    has_grid_change = any(not is_flat(name) for each in planned.values() for name in each)
    if not silences or (len(silences) == 1 and silences[0].counted_in_s and not has_grid_change):
        yield from sorted(planned.items())
        return
    starts_s = np.concatenate([each.starts_s for each in silences])
    rows = np.repeat(np.arange(len(silences)), [len(each.starts_s) for each in silences])
    changes_uwh = _fit(silences, planned, starts_s, rows)
    by_time = np.argsort(starts_s)
    slots_s, firsts = np.unique(starts_s[by_time], return_index=True)
    cells = dict(zip(slots_s.tolist(), np.split(by_time, firsts[1:]), strict=True))
    for slot_s in sorted(cells.keys() | planned.keys()):
        own = {
            silences[rows[cell]].register: int(changes_uwh[cell]) for cell in cells.get(slot_s, ())
        }
        yield slot_s, planned.get(slot_s, {}) | own


def more_common_uwh(changes_uwh: Mapping[str, int]) -> int:
    """Return what one slot's changes add to common use, if the grid meter has a say in it."""
    return sum(
        sign_of(name) * (-uwh if is_flat(name) else uwh) for name, uwh in changes_uwh.items()
    )


def _fit(
    silences: list[_Silence], planned: Changes, starts_s: _Integers, rows: _Integers
) -> _Integers:
    """Return the change in each cell: one slot of the silence that `rows` names."""
    before_uwh = np.concatenate([each.booked_uwh for each in silences])
    planned_uwh = (
        planned.get(s, {}).get(each.register, 0) for each in silences for s in each.starts_s
    )
    cells_uwh = before_uwh + np.fromiter(planned_uwh, np.int64)
    slots_s, columns = np.unique(starts_s, return_inverse=True)
    common_uwh = [more_common_uwh(planned.get(slot_s, {})) for slot_s in slots_s.tolist()]
    slots_uwh = np.maximum(np.bincount(columns, cells_uwh) + common_uwh, _LEAST_UWH)
    counted_uwh = np.bincount(rows, cells_uwh)
    is_counted = [each.counted_in_s is not None for each in silences]

    fit_uwh = np.maximum(cells_uwh, float(_LEAST_UWH))
    for _ in range(_ROUNDS):  # the counters come last, so where both sums cannot hold, theirs do
        fit_uwh *= (slots_uwh / np.bincount(columns, fit_uwh))[columns]
        fit_uwh *= np.where(is_counted, np.maximum(counted_uwh, 1) / np.bincount(rows, fit_uwh), 1)[
            rows
        ]

    first = 0
    for each, sum_uwh in zip(
        silences, np.where(is_counted, counted_uwh, np.bincount(rows, fit_uwh)), strict=True
    ):
        own = slice(first, first := first + len(each.starts_s))
        cells_uwh[own] = apportion(round(sum_uwh), (fit_uwh[own] / fit_uwh[own].sum()).tolist())
    return np.asarray(cells_uwh - before_uwh)


def _touched(editor: SlotEditor, planned: Changes) -> list[_Silence]:
    """Return the silences that the changes touch."""

    @cache
    def known_load_ms(slot_s: int) -> int | None:
        slot = editor.get(slot_s)
        return (
            slot.booked_ms if slot and is_grid_fixed(slot.entry, planned.get(slot_s, {})) else None
        )

    span_s = min(planned), max(planned)
    silences, ends_s = _silences(editor, span_s, known_load_ms), [*span_s]
    for each in silences:  # a counted one can give way here only if it makes up elsewhere
        if each.counted_in_s:
            since_s = editor.meters.marked_slot(each.register, 0, each.starts_s[0], last=True)
            ends_s += [since_s or span_s[0], each.counted_in_s]
    wider_s = min(ends_s), max(ends_s)
    return silences if wider_s == span_s else _silences(editor, wider_s, known_load_ms)


def _silences(
    editor: SlotEditor, span_s: tuple[int, int], known_load_ms: Callable[[int], int | None]
) -> list[_Silence]:
    """Return them with only the slots that are mostly estimated, and whose load is known."""
    meters, end_s = editor.meters, span_s[1] + SLOT_S
    silences, going_on = list[_Silence](), dict[str, _Silence]()
    for slot_s, register, count in meters.between(span_s[0], end_s):
        if count.reading or count.opening:
            if register in going_on:
                _end(going_on.pop(register), slot_s, count)
            continue
        is_estimate = count.estimated_ms and is_flat(register) and sign_of(register) > 0
        if is_estimate and 2 * count.estimated_ms > (known_load_ms(slot_s) or math.inf):
            if register not in going_on:
                silences.append(going_on.setdefault(register, _Silence(register)))
            going_on[register].starts_s.append(slot_s)
            going_on[register].booked_uwh.append(count.booked_uwh)
    for register, silence in going_on.items():
        if read_s := meters.marked_slot(register, end_s, ALL_TIME[1], last=False):
            [(_, _, count)] = meters.between(read_s, read_s + SLOT_S, register)
            _end(silence, read_s, count)
    return [each for each in silences if each.starts_s]


def _end(silence: _Silence, slot_s: int, count: Count) -> None:
    """A value ends a silence, and tells its sum unless it is a new meter's."""
    if count.opening is None:
        silence.counted_in_s = slot_s
        return
    new_meters_uwh = -count.opening.before_uwh  # what it counted in earlier slots stays
    while silence.starts_s and 2 * new_meters_uwh > silence.booked_uwh[-1]:
        silence.starts_s.pop()
        new_meters_uwh -= silence.booked_uwh.pop()
