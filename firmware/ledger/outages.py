"""What the books know of a time when the daemon was down, for the site to replay."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from copy import copy
from typing import Protocol

from msgspec import Struct

from firmware.ledger.backlog import Span
from firmware.ledger.balance import stored_change
from firmware.ledger.counts import Anchor, Reading
from firmware.ledger.database import Connection
from firmware.ledger.editor import SlotEditor
from firmware.ledger.entries import SITE, Entry, owner_flows, with_flows
from firmware.ledger.journal import put_value, read_value
from firmware.ledger.plausibility import MostPower, agrees_with_power, can_follow, has_jumped
from firmware.values.flows import UWH_PER_WH
from firmware.values.slots import SLOT_S

DAY_S = 86_400
SOLAR, COMMON = "solar", "common"  # keys of `Outage.usual_w`, beside the registers
_BELOW_RESERVE = "below reserve"  # a key of the saved state
# Days behind a usual profile. Fewer let one odd day shape it; more reach into another season.
_USUAL_DAYS = 14
# Estimated time beside an outage, of up to this or a tenth of its length, is taken as measured.
_BRIEF_S = 60.0
# An unset clock shows no more than this for any outage: the time that it takes to boot.
_BOOT_S = 600.0
# How long the counters wait for the true date. After that, their jumps count as new meters.
_CLOCK_PATIENCE_S = 7 * DAY_S


class Outage(Struct, frozen=True):
    start_s: float  # UTC
    end_s: float
    counted_uwh: dict[str, int]  # by register, for those that tell
    usual_w: dict[str, dict[int, float]]  # mean watts, by the second of the UTC day a slot starts
    stored_uwh: dict[str, int]  # by owner, at its start
    stored_at_end_uwh: int
    below_reserve_wh: tuple[int, int]  # at its start and its end


class BelowReserve(Struct, frozen=True):
    """What the battery lacked of its reserve, which no owner's stored energy shows.

    Stored by these names, for the books' whole time.
    """

    first_wh: int
    last_wh: int


class Plant(Protocol):
    """What the books need to know of a site's hardware and owners."""

    below_reserve: BelowReserve | None  # in this run, once the batteries have been read

    def most_w(self, register: str) -> float: ...

    def replay(self, outage: Outage) -> Iterable[Span]:
        """Yield the outage's likeliest steps, in UTC."""


def saved_below_reserve(editor: SlotEditor) -> BelowReserve | None:
    return read_value(editor.db, editor.journal, _BELOW_RESERVE, BelowReserve)


def save_below_reserve(editor: SlotEditor, run: BelowReserve) -> None:
    whole = BelowReserve((saved_below_reserve(editor) or run).first_wh, run.last_wh)
    put_value(editor.db, editor.journal, _BELOW_RESERVE, whole)


def values_after(
    anchors: Mapping[str, Anchor], length_s: float, after: Entry
) -> dict[str, tuple[Anchor, Reading]]:
    """Return each counter's value since an outage, with its anchor as it would then stand."""
    values = {}
    for register, count in after.counts.items():
        if count.reading and register in anchors:
            anchor = copy(anchors[register])
            anchor.follow(count)
            anchor.estimated_ms += round(length_s * 1000)
            values[register] = anchor, count.reading
    return values


def hides_an_outage(
    anchors: Mapping[str, Anchor], bounds_s: tuple[float, float], after: Entry, most_w: MostPower
) -> bool:
    """Return whether an unset clock went on from where it stopped, while a counter moved far."""
    start_s, end_s = bounds_s
    return end_s - start_s < _BOOT_S and any(
        has_jumped(anchor, reading, most_w(register)) and end_s - anchor.slot_s < _CLOCK_PATIENCE_S
        for register, (anchor, reading) in values_after(anchors, 0.0, after).items()
    )


def counted_uwh(
    values: Mapping[str, tuple[Anchor, Reading]], length_s: float, most_w: MostPower
) -> dict[str, int]:
    """Return each counter's energy in an outage, unless it covers other estimates as well."""
    return {
        register: max(anchor.unbooked_uwh(reading), 0)
        for register, (anchor, reading) in values.items()
        if can_follow(anchor, reading, most_w(register))
        and agrees_with_power(anchor, reading)
        and anchor.estimated_ms / 1000 - length_s <= max(length_s / 10, _BRIEF_S)
    }


def usual_profiles(db: Connection, before_s: float) -> dict[str, dict[int, float]]:
    span = int(before_s) - _USUAL_DAYS * DAY_S, int(before_s)
    within = "start_s >= ? AND start_s < ?"
    queries = (
        "SELECT register, start_s, booked_uwh, booked_ms FROM meter_slots AS meter "
        f"JOIN site_slots USING (start_s) WHERE {within} AND 2 * meter.estimated_ms < booked_ms",
        f"SELECT '{SOLAR}', start_s, solar_uwh, booked_ms FROM site_slots WHERE {within}",
        f"SELECT '{COMMON}', start_s, SUM(common_uwh), MAX(booked_ms) FROM owner_slots "
        f"WHERE {within} GROUP BY start_s",
    )
    sums: dict[str, dict[int, tuple[int, int]]] = defaultdict(dict)
    for query in queries:
        for name, start_s, energy_uwh, time_ms in db.execute(query, span):
            so_far_uwh, so_far_ms = sums[name].get(start_s % DAY_S, (0, 0))
            sums[name][start_s % DAY_S] = so_far_uwh + energy_uwh, so_far_ms + time_ms
    return {
        name: {s: uwh / UWH_PER_WH * 3_600_000 / ms for s, (uwh, ms) in slots.items() if ms}
        for name, slots in sums.items()
    }


def slot_ending(at_s: float) -> int:
    """Return the start of the slot in which something that ends at this time lies."""
    return int((at_s - 0.001) // SLOT_S) * SLOT_S


def first_fit(entry: Entry) -> dict[str, int]:
    """Return how a run fitted the owners' saved energy to the battery's state of charge."""
    owners = {name: row for name, row in entry.accounts.items() if name != SITE}
    return {name: owner_flows(row).adjustment_uwh for name, row in owners.items()}


def stored_before(entry: Entry) -> dict[str, int]:
    """Return what each owner began with, after that first fit."""
    return {
        name: entry.stored_uwh[name] - stored_change(name, entry.accounts) + fit_uwh
        for name, fit_uwh in first_fit(entry).items()
    }


def continuing(entry: Entry, shifts_uwh: Mapping[str, int]) -> Entry:
    """Return a step with the stored energy that an outage left, in place of that first fit."""
    accounts, stored_uwh = {SITE: entry.accounts[SITE]}, {}
    for name, row in entry.accounts.items():
        if name != SITE:
            flows = owner_flows(row)
            flows.adjustment_uwh = 0
            if any(row := with_flows(row, flows)):
                accounts[name] = row
                stored_uwh[name] = entry.stored_uwh[name] + shifts_uwh.get(name, 0)
    return Entry(accounts, {SITE: sum(stored_uwh.values()), **stored_uwh}, entry.counts)
