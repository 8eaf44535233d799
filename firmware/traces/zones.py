"""From what a wall clock read to UTC, through the hours that it skips and repeats."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from drivers.errors import FairsunError, suggestion
from firmware.traces.arrays import Bools, Floats
from firmware.traces.clock import DAY_S, FileClock
from firmware.traces.context import quoted

_YEAR_S = 366 * DAY_S
# One zone for each common rule of daylight saving.
_RULES = [
    "Europe/Berlin",
    "America/New_York",
    "Europe/London",
    "Europe/Helsinki",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
    "Asia/Jerusalem",
]
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", re.I)


@lru_cache(maxsize=64)
def find_zone(name: str) -> tzinfo | None:
    if fixed := _OFFSET.fullmatch(name):
        east = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-east if fixed[1] == "-" else east)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        spelled = [zone for zone in available_timezones() if zone.lower() == name.lower()]
        return ZoneInfo(spelled[0]) if spelled else None


def chosen_zone(name: str | None) -> tzinfo | None:
    """The zone of the --timezone option."""
    if not name:
        return None
    if zone := find_zone(name):
        return zone
    advice = suggestion(name, available_timezones())
    if not advice.startswith("Did"):
        advice = "Give a name such as Europe/Paris, or an offset such as UTC+1."
    raise FairsunError(f"--timezone: unknown time zone {quoted(name)}. {advice}")


def zone_clock(zone: tzinfo, times_s: Floats) -> FileClock:
    """The zone's clock from before the first of the times until after the last."""
    first, last = (times_s.min() - 2 * DAY_S) // _YEAR_S, (times_s.max() + 40 * DAY_S) // _YEAR_S
    changes_s = [s for year in range(int(first), int(last) + 1) for s in _changes_s(zone, year)]
    offsets_s = [_offset_s(zone, utc_s) for utc_s in [first * _YEAR_S, *changes_s]]
    return FileClock(np.array(offsets_s), np.array(changes_s, float))


def _offset_s(zone: tzinfo, utc_s: float) -> float:
    return (datetime.fromtimestamp(utc_s, zone).utcoffset() or timedelta()).total_seconds()


@lru_cache(maxsize=2048)
def _changes_s(zone: tzinfo, year: int) -> list[int]:
    def has_changed(utc_s: int) -> bool:
        return _offset_s(zone, utc_s) != before_s

    changes_s = []
    for start_s in range(year * _YEAR_S, (year + 1) * _YEAR_S, 6 * DAY_S):
        days = range(start_s, start_s + 6 * DAY_S + 1)
        before_s = _offset_s(zone, start_s)
        if has_changed(days[-1]):
            changes_s.append(days[bisect_left(days, True, key=has_changed)])
    return changes_s


def common_clocks(local_s: Floats) -> Iterator[FileClock]:
    """Clocks that change on the usual dates, for a file that names no zone."""
    for name in _RULES:
        clock = zone_clock(ZoneInfo(name), local_s)
        standard_s = clock.offsets_s.min()
        yield FileClock(clock.offsets_s - standard_s, clock.changes_s + standard_s, known=False)


def infer_clock(local_s: Floats, *, ends: bool) -> FileClock:
    """The clock whose changes a series shows, as a missing or repeated hour; else a steady one."""
    ordered_s = np.sort(local_s)
    steps_back_s = local_s[1:][np.diff(local_s) < 0]
    if len(steps_back_s) > 2 + len(local_s) // 100:
        steps_back_s = steps_back_s[:0]  # the rows are in no order

    def evidence(clock: FileClock) -> int:
        total = 0
        for change_s, before_s, after_s in zip(
            clock.changes_s, clock.offsets_s, clock.offsets_s[1:], strict=False
        ):
            edges_s = change_s + min(before_s, after_s) + 3600 * np.arange(-1, 3)
            earlier, during, later = np.diff(np.searchsorted(ordered_s, edges_s))
            if ends:  # a repeated hour may run from 02:00 or to 03:00
                during = max(during, *np.diff(np.searchsorted(ordered_s, edges_s[1:3] + 1)))
            if after_s < before_s:
                went_back = ((steps_back_s >= edges_s[1]) & (steps_back_s < edges_s[2])).any()
                total += 2 * bool(during >= 2 * min(earlier, later) > 0 or (went_back and later))
            elif during > ends:
                return 0
            else:
                total += bool(earlier and later)
        return total

    best = max(common_clocks(local_s), key=evidence)
    return best if evidence(best) else FileClock(known=False)


def skipped(local_s: Floats, clock: FileClock, *, ends: bool) -> Bools:
    """Times that the clock never shows. An interval may end just as it jumps."""

    def is_never_shown(times_s: Floats) -> Bools:
        return np.asarray(np.abs(clock.local_s(clock.utc_s(times_s)) - times_s) > 1)

    never = is_never_shown(local_s)
    return never & is_never_shown(local_s - 1e-3) if ends else never


def to_utc(local_s: Floats, clock: FileClock, *, ends: bool) -> Floats:
    """One series, oldest row first. Its order tells the two passes of a repeated hour apart."""
    first_s, second_s = clock.utc_s(local_s), clock.utc_s(local_s, second_pass=True)
    if ends:  # the last interval before the clock goes back may be said to end at 03:00
        first_s = np.minimum(first_s, clock.utc_s(local_s - 1) + 1)
    twice = np.flatnonzero(second_s > first_s + 1)
    nights = np.round(np.diff(local_s[twice], prepend=np.nan) / DAY_S) != 0
    for rows in np.split(twice, np.flatnonzero(nights)[1:]) if len(twice) else []:
        times_s = local_s[rows]
        _, firsts, which, counts = np.unique(times_s, True, True, True)
        gone_back = np.cumsum(np.diff(times_s, prepend=-np.inf) <= 0) > 0
        later = np.where(counts[which] > 1, firsts[which] != np.arange(len(rows)), gone_back)
        first_s[rows[later]] = second_s[rows[later]]
    return first_s
