"""From series to channels: settling each one's unit and kind, then its mean over each interval."""

from collections import Counter
from dataclasses import replace

import numpy as np

from firmware.traces import words
from firmware.traces.arrays import Floats
from firmware.traces.clock import FileClock
from firmware.traces.context import Context, counted, quoted
from firmware.traces.counters import Verdict, judge, mend
from firmware.traces.delimited import check_name
from firmware.traces.intervals import intervals, without_repeats
from firmware.traces.series import Series
from firmware.traces.trace import JOULES_PER_KWH, Channel, Quantity
from firmware.traces.units import NO_UNIT, Unit, find_unit, implied_unit


def to_channels(
    found: list[Series], clock: FileClock, context: Context, *, stated: Unit | None, file_name: str
) -> list[Channel]:
    """`stated` is a unit that the file gives for all of its columns."""
    found = [
        replace(one, name=name)
        for one, name in zip(found, distinct_names([one.name for one in found]), strict=True)
    ]
    found = [
        replace(one, unit=one.unit or _supply_unit(one, stated, file_name, context))
        for one in found
    ]
    verdicts = [_verdict(one, context) for one in found]
    beside_counters = Verdict.COUNTER in verdicts and Verdict.INTERVAL not in verdicts
    channels = []
    for one, verdict in zip(found, verdicts, strict=True):
        is_counter = _settle(one, verdict, beside_counters, context)
        few_repeats = 20 * np.count_nonzero(np.diff(one.time_s) == 0) < len(one.time_s)
        lenient = one.on_change or (is_counter and few_repeats) or _is_other(one)
        one = without_repeats(one, clock, context, lenient=lenient)
        if _is_other(one) or (one.on_change and len(found) > 1):
            if len(one.time_s) < 2:
                continue
        else:
            check_name(one.name, context)
        _note_empty_ends(one, context)
        channels.append((counter_channel if is_counter else mean_channel)(one, clock, context))
    return [channel for channel in channels if len(channel.values)]


def _note_empty_ends(series: Series, context: Context) -> None:
    known = np.isfinite(series.values)
    if (empty := int(known.argmax() + known[::-1].argmax())) and not _is_other(series):
        context.note(f"a gap of {counted(empty, 'row')} at the start or end.", series.name)


def distinct_names(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return result


def _is_other(series: Series) -> bool:
    return (series.unit or NO_UNIT).quantity is Quantity.OTHER


def _supply_unit(
    series: Series, stated: Unit | None, file_name: str, context: Context
) -> Unit | None:
    """A unit for a column that names none: given, customary, or assumed and noted."""
    given, default = find_unit(context.options.unit or ""), find_unit(context.default_unit)
    implied = implied_unit(series.name)
    if implied and not (given and given.quantity is implied.quantity):
        if implied.quantity is not Quantity.OTHER:
            context.note(f"no unit named; read as {implied.symbol}, or give --unit.", series.name)
        return implied
    if unit := given or stated:
        return unit
    if default and not series.on_change:
        return default
    from_name = find_unit(file_name)
    if from_name and from_name.quantity is not Quantity.OTHER:
        unit, reason = from_name, "as in the file's name"
    else:
        unit, reason = find_unit(_likely_symbol(series)), "from its name and size"
    if unit:
        remark = f"no unit named; read as {unit.symbol}, {reason}. If that is wrong, give --unit."
        context.note(remark, series.name)
    return unit or default


def _likely_symbol(series: Series) -> str:
    known = series.known()
    hours = (known.time_s[-1] - known.time_s[0]) / 3600
    if not hours:
        return ""
    about_energy = words.ENERGY.within(series.name) or words.COUNTER.within(series.name)
    if words.POWER.within(series.name):
        return ("W" if np.abs(known.values).max() > 50 else "kW") if series.on_change else ""
    if not about_energy and not series.on_change:
        return ""
    name = "counter" if about_energy and series.on_change else series.name
    if judge(name, known.time_s, known.values) is Verdict.COUNTER:
        moves = np.diff(known.values)
        per_hour = (
            np.median(moves[moves > 0]) * np.mean(moves > 0) * len(moves) / hours
            if (moves > 0).any()
            else 0
        )
        return "kWh" if per_hour < 50 else "Wh"
    homely = about_energy and not series.on_change and np.abs(known.values).sum() / hours < 20
    return "kWh" if homely else ""


def _verdict(series: Series, context: Context) -> Verdict | None:
    """None for what is not energy, and so cannot be a counter."""
    unit, known = series.unit or NO_UNIT, series.known()
    if not unit.summed:
        return None
    if context.options.values:
        return Verdict.COUNTER if context.options.values == "counter" else Verdict.INTERVAL
    verdict = judge(series.name, known.time_s, known.values * unit.scale / JOULES_PER_KWH)
    if series.on_change:  # a sensor's state in kWh is always a running total
        return Verdict.COUNTER
    doubtful = verdict in (Verdict.LIKELY_INTERVAL, Verdict.UNCLEAR)
    return Verdict.INTERVAL if doubtful and series.end_s is not None else verdict


def _settle(
    series: Series, verdict: Verdict | None, beside_counters: bool, context: Context
) -> bool:
    """Whether it is a counter."""
    if verdict not in (Verdict.LIKELY_INTERVAL, Verdict.UNCLEAR) or beside_counters:
        return verdict not in (None, Verdict.INTERVAL)
    if verdict is Verdict.UNCLEAR:
        raise context.error(
            f"{quoted(series.name)} never falls, so it may be a meter's running reading or each "
            "interval's own energy. Give --values counter or --values interval."
        )
    if np.nanmax(series.values) > np.nanmin(series.values):
        context.note(
            "read as each interval's own energy. If it is a running reading, give --values counter.",
            series.name,
        )
    return False


def mean_channel(series: Series, clock: FileClock, context: Context) -> Channel:
    unit = series.unit or NO_UNIT
    start_s, end_s, values = intervals(series, clock, context)
    values = values * unit.scale / (end_s - start_s if unit.summed else 1) + unit.zero
    read_as = "interval energy" if unit.summed else "mean"
    return Channel(series.name, unit.quantity, start_s, end_s, values, unit.symbol, read_as)


def counter_channel(series: Series, clock: FileClock, context: Context) -> Channel:
    unit, known = series.unit or NO_UNIT, series.known()
    mended = mend(known.time_s, known.values * unit.scale / JOULES_PER_KWH)
    start_s, end_s = mended.time_s[:-1], mended.time_s[1:]
    lost = np.isnan(mended.rises)

    def note(times_s: Floats, noun: str, outcome: str) -> None:
        if len(times_s):
            first = f"{'the first ' if len(times_s) > 1 else ''}at {clock.text(times_s[0])}"
            context.note(f"{counted(len(times_s), noun)}, {first}: {outcome}.", series.name)

    note(mended.glitches_s, "stray reading", "left out, as the counter returns to its course")
    note(mended.resets_s, "reset", "counting goes on from zero")
    note(end_s[lost], "leap", "taken as a change of meter, and left as a gap")
    if len(start_s):
        silent = end_s - start_s > (24 if series.on_change else 1.5) * np.median(end_s - start_s)
        note(start_s[silent & ~lost], "gap", "the counter's rise across a gap is spread evenly")
    else:
        context.note("a single reading of a counter gives no energy.", series.name)
    power_w = mended.rises * JOULES_PER_KWH / (end_s - start_s)
    return Channel(
        series.name,
        unit.quantity,
        start_s[~lost],
        end_s[~lost],
        power_w[~lost],
        unit.symbol,
        "counter",
    )
