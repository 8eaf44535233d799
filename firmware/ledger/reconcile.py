"""Holding the books to the meters' counters, as each new value comes in.

Each register has an anchor: its last accepted value. A value that cannot follow from it becomes a
second anchor. If the next follows from the first, it was a glitch; if from the second, the meter is
a new one, and the step between them is never booked.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from firmware.ledger.counts import (
    Anchor,
    Count,
    Counts,
    Opening,
    Reading,
    anchor_at,
    is_array,
    is_flat,
    meter_of,
    sign_of,
)
from firmware.ledger.editor import SlotEditor
from firmware.ledger.plausibility import (
    COARSEST_UWH,
    MostPower,
    agrees_with_power,
    can_follow,
    fits_the_site,
    is_borne_out,
)
from firmware.ledger.true_up import DEAD_BAND_UWH, TrueUp
from firmware.values.flows import UWH_PER_WH

# Drift up to this goes into the present slot, which spares the disk a rewrite of earlier ones.
_DRIFT_UWH = 100 * UWH_PER_WH


class _Value(NamedTuple):
    slot_s: int
    register: str
    reading: Reading
    net_uwh: int  # what its meter has counted beyond the books: import less export


class Reconciler:
    def __init__(self, editor: SlotEditor, most_w: MostPower) -> None:
        self._editor = editor
        self._anchors = editor.journal.anchors
        self._most_w = most_w

    def follow(self, slot_s: int, counts: Counts) -> None:
        """Note what has just been booked in a slot."""
        meters = set(map(meter_of, counts))
        for register in [each for each in self._anchors if meter_of(each) not in meters]:
            del self._anchors[register]
        for register, count in counts.items():
            if register not in self._anchors and (first := _first_value(count)):
                self._anchors[register] = [anchor_at(slot_s, first)]
                opened = partial(
                    _opened, first.counter_uwh, count.booked_uwh - first.before_uwh, None
                )
                self._editor.edit_count(slot_s, register, opened)
            for anchor in self._anchors.get(register, ()):
                anchor.follow(count)

    def settle(self, slot_s: int, counts: Counts) -> None:
        """Book what the counters say, up to their values in the counts last followed."""
        readings = {register: count.reading for register, count in counts.items() if count.reading}
        for of_flats in True, False:  # an estimate of the grid's flow moves with the flats'
            true_up, marks = TrueUp(self._editor), {}
            unbooked_uwh = {
                register: self._anchors[register][0].unbooked_uwh(reading)
                for register, reading in readings.items()
                if is_flat(register) == of_flats
            }
            net_uwh = Counter[str]()
            for register, uwh in unbooked_uwh.items():
                net_uwh[meter_of(register)] += sign_of(register) * uwh
            # Falls come first, as they make the room for the rest.
            for register in sorted(unbooked_uwh, key=unbooked_uwh.__getitem__):
                value = _Value(slot_s, register, readings[register], net_uwh[meter_of(register)])
                if mark := self._take(true_up, value):
                    marks[register] = mark
            # The marks come first, as they tell which silences a counter has ended.
            if marks and (slot := self._editor.get(slot_s)):
                marked = {name: mark(slot.entry.counts[name]) for name, mark in marks.items()}
                entry = replace(slot.entry, counts=slot.entry.counts | marked)
                self._editor.put(replace(slot, entry=entry))
            true_up.apply()

    def _take(self, true_up: TrueUp, value: _Value) -> Callable[[Count], Count] | None:
        """Plan a value's true-up, and return what marks its slot; None if it is not accepted."""
        slot_s, register, reading, _ = value
        anchors = self._anchors[register]
        if (base := self._base(true_up, value)) is None:
            anchors[0].refusals += reading.counter_uwh != anchors[-1].counter_uwh
            anchors[1:] = [replace(anchor_at(slot_s, reading), refusals=anchors[0].refusals)]
            return None
        change_uwh = base.unbooked_uwh(reading)
        if is_array(register):
            change_uwh = 0
        elif abs(change_uwh) > DEAD_BAND_UWH:
            is_drift = not base.estimated_ms and abs(change_uwh) <= _DRIFT_UWH
            first_s = slot_s if is_drift else min(base.slot_s, slot_s)
            change_uwh -= true_up.plan(register, first_s, slot_s, change_uwh)
        accepted = Reading(reading.counter_uwh, reading.ahead_uwh - change_uwh)
        closed_uwh = None if base is anchors[0] else anchors[0].expected_uwh - base.ahead_uwh
        anchors[:] = [anchor_at(slot_s, accepted)]
        since_uwh = anchors[0].expected_uwh - base.counter_uwh
        since_uwh -= true_up.planned_in(slot_s).get(register, 0)  # not yet in the slot's count

        def mark(count: Count) -> Count:
            if closed_uwh is not None:
                count = _opened(base.counter_uwh, since_uwh, closed_uwh, count)
            return replace(count, reading=accepted)

        return mark

    def _base(self, true_up: TrueUp, value: _Value) -> Anchor | None:
        """Return the anchor that a value follows from: the old, unless a new fits far better."""
        reading, (old, *others) = value.reading, self._anchors[value.register]
        misfit_uwh = abs(old.unbooked_uwh(reading))
        has_fallen = reading.counter_uwh < old.counter_uwh
        is_accepted = self._accepts(true_up, value, old)
        for new in others:
            is_better = misfit_uwh > COARSEST_UWH + abs(new.unbooked_uwh(reading))
            may_be_new = is_better or (not is_accepted and (has_fallen or old.estimated_ms > 0))
            if may_be_new and reading.counter_uwh > new.counter_uwh:
                own = value._replace(net_uwh=sign_of(value.register) * new.unbooked_uwh(reading))
                if self._accepts(true_up, own, new):
                    return new
        return old if is_accepted else None

    def _accepts(self, true_up: TrueUp, value: _Value, anchor: Anchor) -> bool:
        slot_s, register, reading, net_uwh = value
        most_w, change_uwh = self._most_w(register), anchor.unbooked_uwh(reading)
        slots = partial(true_up.unexplained_in, min(anchor.slot_s, slot_s), slot_s)
        return (
            can_follow(anchor, reading, most_w)
            and fits_the_site(register, change_uwh, most_w, slots)
            and (
                is_array(register)
                or agrees_with_power(anchor, reading)
                or is_borne_out(register, change_uwh, net_uwh, slots())
            )
        )


def _first_value(count: Count) -> Opening | None:
    if count.opening or (reading := count.reading) is None:
        return count.opening
    return Opening(reading.counter_uwh, count.booked_uwh - reading.ahead_uwh)


def _opened(counter_uwh: int, since_uwh: int, closed_uwh: int | None, count: Count) -> Count:
    """Return the count with an opening value, after which `since_uwh` has been booked."""
    return replace(count, opening=Opening(counter_uwh, count.booked_uwh - since_uwh, closed_uwh))
