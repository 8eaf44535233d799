"""Holding the booked energy against the counters that were stored with it."""

from bisect import bisect_right
from collections.abc import Iterator
from datetime import tzinfo

from msgspec import Struct

from firmware.ledger.counts import Anchor, Stretch, is_array, meter_of, stretches
from firmware.ledger.database import Connection
from firmware.ledger.days import ALL_TIME, in_words
from firmware.ledger.entries import BOOKED_MS
from firmware.ledger.journal import Journal
from firmware.ledger.meter_rows import CountRow, MeterRows
from firmware.ledger.tables import sum_slots
from firmware.values.flows import UWH_PER_KWH, UWH_PER_WH
from firmware.values.slots import SLOT_S

# A clock that is set back by a second moves that much energy past a reading.
_TOLERANCE_UWH = 20 * UWH_PER_WH
# More than this, booked beyond a counter's last value, is no longer the counter's rounding.
_UNCONFIRMED_UWH = 2 * UWH_PER_KWH
# By this much the times of a slot's accounts may differ, from dividing steps between slots.
_ROUNDING_MS = 10


class MeterTotal(Struct):
    register: str
    booked_kwh: float = 0.0
    counted_kwh: float = 0.0  # the rest was booked with no counter to go by


class Audit(Struct):
    problems: list[str] = []
    warnings: list[str] = []
    meters: dict[str, MeterTotal] = {}


def audit_counters(db: Connection, journal: Journal, zone: tzinfo) -> Audit:
    audit, anchors = Audit(list(_unlike_their_meters(db, journal, zone))), dict[str, Anchor]()
    irregular = _irregular_slots(db, journal)

    def rows() -> Iterator[CountRow]:
        for slot_s, register, count in MeterRows(db, journal.slots).between(*ALL_TIME):
            if is_array(register):
                continue
            opening, old = count.opening, anchors.get(register)
            if opening and (old or opening.closed_uwh is not None) and not opening.is_renaming:
                closed_uwh = old.counter_uwh if old else opening.closed_uwh or 0
                audit.warnings.append(
                    f"{in_words(slot_s, zone)}: {register} went from {_kwh(closed_uwh)} to "
                    f"{_kwh(opening.counter_uwh)}, which was not booked as use."
                )
            total = audit.meters.setdefault(register, MeterTotal(register))
            total.booked_kwh += count.booked_uwh / UWH_PER_KWH
            yield slot_s, register, count

    for stretch in stretches(rows(), anchors):
        audit.meters[stretch.register].counted_kwh += stretch.counted_uwh / UWH_PER_KWH
        if abs(stretch.unbooked_uwh) > _TOLERANCE_UWH:
            first = bisect_right(irregular, stretch.anchor.slot_s - 1)
            if bisect_right(irregular, stretch.slot_s) > first:
                audit.warnings.append(f"{_difference(stretch, zone)} The clock jumped meanwhile.")
            else:
                audit.problems.append(_difference(stretch, zone))
    audit.warnings += [
        f"{register}: {_kwh(anchor.ahead_uwh)} booked since {in_words(anchor.slot_s, zone)} "
        "await its counter."
        for register, anchor in anchors.items()
        if abs(anchor.ahead_uwh) > _UNCONFIRMED_UWH and register in journal.anchors
    ]
    for total in audit.meters.values():
        total.booked_kwh, total.counted_kwh = (
            round(total.booked_kwh, 3),
            round(total.counted_kwh, 3),
        )
    return audit


def _unlike_their_meters(db: Connection, journal: Journal, zone: tzinfo) -> Iterator[str]:
    """Statements are made from the flows, so those must be what the meters' rows say."""
    query = f"""
        SELECT start_s, account, uwh - (
            SELECT SUM(IIF(register LIKE '% out', -booked_uwh, booked_uwh)) FROM meter_slots
            WHERE start_s = flows.start_s AND account = flows.account
            AND register NOT LIKE 'array %'
        ) AS surplus_uwh
        FROM (
            SELECT start_s, account, import_uwh - export_uwh AS uwh FROM site_slots
            UNION ALL SELECT start_s, account, demand_uwh - common_uwh FROM owner_slots
        ) AS flows
        WHERE ABS(surplus_uwh) > {UWH_PER_WH}
    """
    meters = MeterRows(db, journal.slots)
    for start_s, account, surplus_uwh in db.execute(query):
        if not _changed_hands(db, meters, start_s):
            whose, when = account or "the site", in_words(start_s, zone)
            yield f"{when}: the flows of {whose} differ from its meters by {_kwh(surplus_uwh)}."


def _changed_hands(db: Connection, meters: MeterRows, start_s: int) -> bool:
    """Return whether owners or meters came or went in a slot, whose rows name only the last."""
    before, within, after = (
        {(meter_of(name), count.account) for _, name, count in meters.between(s, s + SLOT_S)}
        for s in (start_s - SLOT_S, start_s, start_s + SLOT_S)
    )
    times_ms = {row[BOOKED_MS] for row in sum_slots(db, start_s, start_s + 1).accounts.values()}
    is_shared = max(times_ms) - min(times_ms) > _ROUNDING_MS
    return is_shared or before != within or bool(after and within - after)


def _irregular_slots(db: Connection, journal: Journal) -> list[int]:
    """Return the slots that the clock passed twice, left early, or left for a later one."""
    booked_ms = dict(db.execute("SELECT start_s, booked_ms FROM site_slots"))
    booked_ms |= {start_s: slot.booked_ms for start_s, slot in journal.slots.items()}
    starts = sorted(booked_ms)
    return [
        start_s
        for start_s in starts
        if booked_ms[start_s] > (SLOT_S + 1) * 1000
        or (start_s != starts[-1] and start_s + SLOT_S not in booked_ms)
        or (start_s not in (starts[0], starts[-1]) and booked_ms[start_s] < (SLOT_S - 1) * 1000)
    ]


def _difference(stretch: Stretch, zone: tzinfo) -> str:
    booked_uwh = stretch.counted_uwh - stretch.unbooked_uwh
    return (
        f"{in_words(stretch.anchor.slot_s, zone)} to {in_words(stretch.slot_s + SLOT_S, zone)}: "
        f"{stretch.register} counted {_kwh(stretch.counted_uwh)}, but {_kwh(booked_uwh)} is booked."
    )


def _kwh(energy_uwh: int) -> str:
    return f"{energy_uwh / UWH_PER_KWH:,.3f} kWh"
