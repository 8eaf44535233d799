"""Placing a table's rows in UTC."""

import numpy as np

from firmware.traces.arrays import Floats, Ints
from firmware.traces.clock import DAY_S, FileClock
from firmware.traces.context import Context
from firmware.traces.numbers import Numbers
from firmware.traces.timeline import Timeline
from firmware.traces.zones import infer_clock, skipped, to_utc, zone_clock


def find_clock(
    timeline: Timeline, groups: list[Ints], numbers: list[Numbers], context: Context
) -> tuple[FileClock, list[Ints]]:
    """The file's clock, and the groups without rows that only pad an hour which it skips."""
    local_s, zone, ends = timeline.local_s, timeline.zone, timeline.marks_ends
    if timeline.offset_s is not None:
        own = FileClock.from_offsets(local_s - timeline.offset_s, timeline.offset_s)
        return zone_clock(zone, local_s) if zone else own, groups
    filled, used = np.zeros((2, len(local_s)), bool)
    for column in numbers:
        filled |= np.isfinite(column.values)
        used |= np.abs(column.values) > 0
    if zone is None:
        rows = max(groups, key=len)
        clock = infer_clock(local_s[rows[filled[rows]] if filled[rows].any() else rows], ends=ends)
    else:
        clock = zone_clock(zone, local_s)
    never = skipped(local_s, clock, ends=ends)
    if not ((never & used).any() and (local_s % DAY_S).any()):
        return clock, [rows[used[rows] | ~never[rows]] for rows in groups]
    if zone:
        context.note(
            f"There are readings in the hour that {zone} skips in spring, so all times are read "
            "as its standard time. If that is wrong, check --timezone."
        )
    return FileClock(clock.offsets_s.min(keepdims=True), known=clock.known), groups


def place_rows(timeline: Timeline, rows: Ints, clock: FileClock) -> tuple[Floats, Floats | None]:
    """One series' times in UTC, and its ends if the file gives them."""
    local_s = timeline.local_s[rows]
    if timeline.offset_s is None:
        start_s = to_utc(local_s, clock, ends=timeline.marks_ends)
    else:
        start_s = local_s - timeline.offset_s[rows]
    if timeline.length_s is None:
        return start_s, None
    length_s = timeline.length_s[rows]
    # An end of 00:14, or on the last day of a month, means through that minute or day.
    order = np.argsort(local_s, kind="stable")
    short_s = np.diff(local_s[order]) - length_s[order[:-1]]
    for tick_s in (1e-3, 1, 60, DAY_S):
        if 2 * np.count_nonzero(np.abs(short_s - tick_s) < 1e-4) > len(short_s):
            length_s = length_s + tick_s
    usable = length_s >= 1
    if not usable.any():
        return start_s, None
    length_s = np.where(usable, length_s, np.median(length_s[usable]))
    if timeline.offset_s is not None:
        return start_s, start_s + length_s
    by_clock_s = clock.utc_s(local_s + length_s)
    trusted = (length_s >= DAY_S) | (
        (by_clock_s >= start_s + 1) & (by_clock_s < start_s + length_s)
    )
    return start_s, np.where(trusted, by_clock_s, start_s + length_s)
