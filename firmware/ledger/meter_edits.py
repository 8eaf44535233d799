"""Corrections of what a counter read: a reading taken by eye, or a meter that was replaced."""

from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from drivers.errors import FairsunError
from firmware.ledger.counts import (
    Count,
    Opening,
    Reading,
    Stretch,
    meter_of,
    registers_of,
)
from firmware.ledger.days import ALL_TIME, in_words
from firmware.ledger.editor import SlotEditor
from firmware.ledger.plausibility import fits_the_site
from firmware.ledger.true_up import TrueUp, realign
from firmware.values.flows import UWH_PER_KWH
from firmware.values.slots import SLOT_S


def enter_reading(
    editor: SlotEditor, register: str, at_s: int, closing_uwh: int, opening_uwh: int, most_w: float
) -> None:
    """Bring the books into line with a counter's value at a slot's start.

    The two values differ if the meter was replaced at that moment.
    """
    is_replaced, last_s = closing_uwh != opening_uwh, at_s - SLOT_S
    _require_count(editor, register, last_s)
    if is_replaced:
        _require_count(editor, register, at_s)
        _forget_detected_change(editor, register, at_s, opening_uwh)
    editor.edit_count(last_s, register, partial(replace, reading=Reading(closing_uwh, 0)))
    if is_replaced:
        editor.edit_count(
            at_s, register, partial(replace, opening=Opening(opening_uwh, 0, closing_uwh))
        )
    for stretch in editor.meters.stretches(register, last_s, at_s):
        _check(editor, stretch, most_w)
    realign(editor, [register], last_s, at_s)
    renew_anchors(editor, [register])


def renew_anchors(editor: SlotEditor, registers: Iterable[str]) -> None:
    """Have the daemon go on from the last values in the tables."""
    for register in registers:
        editor.journal.anchors.pop(register, None)
        if anchor := editor.meters.anchor(register, ALL_TIME[1]):
            editor.journal.anchors[register] = [anchor]


def _require_count(editor: SlotEditor, register: str, slot_s: int) -> None:
    """An idle export register has no rows, so it is given one."""
    slot = editor.get(slot_s)
    counts = slot.entry.counts if slot else {}
    sibling = counts.get(registers_of(meter_of(register))[0])
    if slot is None or sibling is None:
        raise FairsunError(
            f"The books have no row for that meter at {in_words(slot_s, editor.zone)}. "
            "Give a time at which the site ran with it, in this release."
        )
    counts = {register: Count(sibling.account, sibling.label, 0)} | counts
    editor.put(replace(slot, entry=replace(slot.entry, counts=counts)))


def _forget_detected_change(editor: SlotEditor, register: str, at_s: int, first_uwh: int) -> None:
    """The daemon notices a new meter only at its second value, and guesses at the step."""
    slot_s = editor.meters.marked_slot(register, at_s, ALL_TIME[1], last=False)
    if slot_s is not None:
        editor.edit_count(slot_s, register, partial(_without_opening_from, first_uwh))


def _without_opening_from(first_uwh: int, count: Count) -> Count:
    is_that_meter = count.opening is not None and count.opening.counter_uwh >= first_uwh
    return replace(count, opening=None) if is_that_meter else count


def _check(editor: SlotEditor, stretch: Stretch, most_w: float) -> None:
    anchor, hours = stretch.anchor, (stretch.slot_s + SLOT_S - stretch.anchor.slot_s) / 3600
    slots = partial(TrueUp(editor).unexplained_in, anchor.slot_s, stretch.slot_s)
    is_within_rating = 0 <= stretch.counted_uwh <= most_w * hours * UWH_PER_KWH / 1000
    if is_within_rating and fits_the_site(stretch.register, stretch.unbooked_uwh, most_w, slots):
        return
    values = [
        f"{counter_uwh / UWH_PER_KWH:,.3f} kWh by {in_words(slot_s + SLOT_S, editor.zone)}"
        for counter_uwh, slot_s in (
            (anchor.counter_uwh, anchor.slot_s),
            (stretch.reading.counter_uwh, stretch.slot_s),
        )
    ]
    raise FairsunError(
        f"At this site, one meter cannot have read {values[0]} and {values[1]}. "
        "Check the figures and the time; for a new meter, use `fairsun correct meter`."
    )
