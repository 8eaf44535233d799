"""Each meter's opening and closing reading, for whoever paid for it in a period."""

from collections import defaultdict
from datetime import datetime

from msgspec.structs import replace

from firmware.billing.statement_values import MeterReadings
from firmware.ledger.books import Books
from firmware.ledger.counts import GRID_METER, Anchor, is_array, is_flat, sign_of
from firmware.ledger.journal import read_journal
from firmware.ledger.meter_rows import CountRow, MeterRows
from firmware.values.flows import UWH_PER_KWH
from firmware.values.slots import SLOT_S

_Value = tuple[int, int, bool]  # when, the counter's value in uWh, and whether that is estimated


def meter_readings(books: Books, start_s: int, end_s: int) -> dict[str, list[MeterReadings]]:
    """Return them by account. A counter that began afresh has a further pair."""
    found: dict[str, list[MeterReadings]] = defaultdict(list)
    with books.reading() as db:
        meters = MeterRows(db, read_journal(db).slots)
        openings = meters.openings(start_s, end_s)
        for (register, account, label), (first_s, last_s) in sorted(
            meters.spans(start_s, end_s).items()
        ):
            if is_array(register):
                continue
            own = [row for row in openings if row[1] == register and first_s <= row[0] <= last_s]
            pairs = _pairs(meters, register, first_s, last_s + SLOT_S, own)
            found[account] += [
                MeterReadings(
                    meter=(label or "meter") if is_flat(register) else GRID_METER,
                    direction="import" if sign_of(register) > 0 else "export",
                    opened=datetime.fromtimestamp(opening[0], books.zone),
                    opening_kwh=round(opening[1] / UWH_PER_KWH, 3),
                    closed=datetime.fromtimestamp(closing[0], books.zone),
                    closing_kwh=round(closing[1] / UWH_PER_KWH, 3),
                    opening_is_estimate=opening[2],
                    closing_is_estimate=closing[2],
                    is_new_counter=number > 0,
                )
                for number, (opening, closing) in enumerate(pairs)
                if sign_of(register) > 0 or opening[1] != closing[1] or not is_flat(register)
            ]
    for readings in found.values():
        _join_renamed(readings)
    return found


def _join_renamed(readings: list[MeterReadings]) -> None:
    """A meter whose register got another name has a pair under each, which follow on."""
    for later in sorted(readings, key=lambda each: each.opened):
        joint = later.meter, later.direction, later.opening_kwh
        for index, earlier in enumerate(readings):
            is_before = earlier.opened < later.opened
            if is_before and joint == (earlier.meter, earlier.direction, earlier.closing_kwh):
                readings[index] = replace(
                    earlier,
                    closed=later.closed,
                    closing_kwh=later.closing_kwh,
                    closing_is_estimate=later.closing_is_estimate,
                )
                readings.remove(later)
                break


def _pairs(
    meters: MeterRows, register: str, start_s: int, end_s: int, openings: list[CountRow]
) -> list[tuple[_Value, _Value]]:
    pairs = []
    opening = _value(start_s, meters.anchor(register, start_s))
    for slot_s, _, count in openings:
        assert count.opening is not None
        first_uwh, before_uwh = count.opening.counter_uwh, count.opening.before_uwh
        if count.opening.is_renaming:  # it may have had this name before
            if slot_s > start_s and (closing := _value(slot_s, meters.anchor(register, slot_s))):
                pairs.append((opening, closing))
            opening = slot_s, first_uwh - before_uwh, False
            continue
        closing = _value(slot_s, meters.anchor(register, slot_s), before_uwh)
        if closing is None and (closed_uwh := count.opening.closed_uwh) is not None:
            opening, closing = (slot_s, closed_uwh - before_uwh, False), (slot_s, closed_uwh, True)
        if closing:
            pairs.append((opening, closing))
        # With no earlier counter, the first value is taken back to the start of its slot.
        opening = slot_s, first_uwh if closing else max(first_uwh - before_uwh, 0), False
    if closing := _value(end_s, meters.anchor(register, end_s)):
        pairs.append((opening, closing))
    return [
        (opening or _worked_back(meters, register, start_s, closing), closing)
        for opening, closing in pairs
    ]


def _value(at_s: int, anchor: Anchor | None, more_uwh: int = 0) -> _Value | None:
    return (at_s, anchor.expected_uwh + more_uwh, anchor.estimated_ms > 0) if anchor else None


def _worked_back(meters: MeterRows, register: str, start_s: int, closing: _Value) -> _Value:
    """Books from format 1 carry on from a counter's value that is in no slot."""
    booked_uwh = sum(
        count.booked_uwh for _, _, count in meters.between(start_s, closing[0], register)
    )
    return start_s, closing[1] - booked_uwh, False
