"""How long each reading lasts, where rows repeat, go missing or change their pace."""

import numpy as np

from firmware.traces.arrays import Floats
from firmware.traces.clock import DAY_S, FileClock
from firmware.traces.context import Context, counted, quoted
from firmware.traces.dates import month_of_day, month_start_day
from firmware.traces.series import Series

_ALIKE = 0.12  # steps this close are one pace: loggers jitter, and February is short
_LONGEST_HOLD = 10  # usual steps, for a logger with no steady pace


def without_repeats(series: Series, clock: FileClock, context: Context, *, lenient: bool) -> Series:
    """One row for each time. With `lenient`, the later of two differing rows may stand."""
    series = _without_summaries(series, context)
    if np.diff(series.time_s).all():
        return series
    # Of rows at one time, those with a reading go last, and the last is kept.
    series = series.take(np.lexsort((np.isfinite(series.values), series.time_s)))
    repeated = np.diff(series.time_s) == 0
    differing = repeated & (np.abs(np.diff(series.values)) > 1e-9)
    if differing.any() and not lenient:
        row = int(differing.argmax())
        raise context.error(
            f"{quoted(series.name)} has two different readings for {clock.text(series.time_s[row])}"
            f"; the other is on line {series.lines[row]}. If the clocks went back, give "
            "--timezone. If the rows are of different meters, add a column that names them.",
            series.lines[row + 1],
        )
    kept = ", keeping the later reading" if differing.any() else ""
    context.note(f"{counted(repeated.sum(), 'repeated time')} counted once{kept}.", series.name)
    return series.take(np.append(~repeated, True))


def _without_summaries(series: Series, context: Context) -> Series:
    """Drop a day's or a month's total that lies over its own finer readings."""
    if series.end_s is None or (series.end_s[:-1] <= series.time_s[1:]).all():
        return series
    lengths_s = series.end_s - series.time_s
    inside = np.searchsorted(series.time_s, [series.time_s, series.end_s])
    shorter = np.append(0, np.cumsum(lengths_s <= np.median(lengths_s)))
    summary = (lengths_s >= 2 * np.median(lengths_s)) & (
        shorter[inside[1]] - shorter[inside[0]] > 1
    )
    if summary.any():
        context.note(f"{counted(summary.sum(), 'row')} that sum up others left out.", series.name)
    return series.take(~summary)


def intervals(series: Series, clock: FileClock, context: Context) -> tuple[Floats, Floats, Floats]:
    """The start, end and value of each reading."""
    known = series.known()
    if known.end_s is not None:
        return (
            known.time_s,
            np.minimum(known.end_s, np.append(known.time_s[1:], np.inf)),
            known.values,
        )
    if len(series.time_s) < 2:
        raise context.error(
            f"{quoted(series.name)} has a single row, which does not show how long it lasts. "
            "Export a longer period.",
            series.lines[0],
        )
    usual_s = float(np.quantile(np.diff(series.time_s), 0.5, method="lower"))
    if series.on_change:
        end_s = np.append(series.time_s[1:], series.time_s[-1] + min(usual_s, 3600))
        return known.time_s, end_s[np.isfinite(series.values)], known.values
    if series.marks_ends:
        return -_ends(-known.time_s[::-1], usual_s)[::-1], known.time_s, known.values
    end_s = _ends(known.time_s, usual_s)
    return known.time_s, _to_whole_days(known.time_s, end_s, clock), known.values


def _ends(start_s: Floats, usual_s: float) -> Floats:
    """A reading lasts until the next, unless that is much later than the pace around it."""
    steps_s = np.diff(start_s)
    alike = np.abs(np.diff(steps_s)) <= _ALIKE * steps_s[1:]
    run = np.append(0, np.cumsum(~alike))[: len(steps_s)]
    steady = np.bincount(run)[run] >= 3
    if steady.any():
        latest = np.maximum.accumulate(np.where(steady, np.arange(len(steady)), steady.argmax()))
        pace_s = np.append(steps_s[latest], steps_s[latest[-1]])
    else:
        pace_s = np.full(len(start_s), usual_s)
    multiples = steps_s / pace_s[:-1]
    on_grid = np.abs(multiples - np.maximum(np.round(multiples), 1)) <= _ALIKE
    reach = 1.5
    if 5 * np.count_nonzero(~on_grid) > len(steps_s) and not (steps_s % 300 == 0).all():
        pace_s, reach = np.full(len(start_s), usual_s), _LONGEST_HOLD
    joined = np.append(steps_s <= reach * pace_s[:-1], False)
    return np.where(joined, np.append(start_s[1:], 0), start_s + pace_s)


def _to_whole_days(start_s: Floats, end_s: Floats, clock: FileClock) -> Floats:
    """Days and months differ in length, so before a gap the calendar gives their end."""
    if (end_s - start_s).min() < 0.9 * DAY_S:
        return end_s
    days = clock.local_s(start_s) / DAY_S
    months = month_of_day(days)
    lengths = np.round((end_s - start_s) / DAY_S)
    monthly = (days == month_start_day(months)) & (lengths >= 28) & (lengths <= 31)
    calendar_s = clock.utc_s(np.where(monthly, month_start_day(months + 1), days + lengths) * DAY_S)
    next_s = np.append(start_s[1:], np.inf)
    return np.where(end_s < next_s, np.minimum(np.round(calendar_s, 3), next_s), end_s)
