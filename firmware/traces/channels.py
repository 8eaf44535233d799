"""From series to channels: whether each is a counter, and its mean over each interval."""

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
from firmware.traces.units import NO_UNIT


def to_channels(found: list[Series], clock: FileClock, context: Context) -> list[Channel]:
    names = distinct_names([one.name for one in found])
    found = [replace(one, name=name) for one, name in zip(found, names, strict=True)]
    verdicts = [_verdict(one, context) for one in found]
    channels = []
    for one, verdict in zip(found, _in_company(found, verdicts), strict=True):
        is_counter = bool(verdict and _settle(one, verdict, context))
        few_repeats = bool(20 * np.count_nonzero(np.diff(one.time_s) == 0) < len(one.time_s))
        lenient = one.on_change or (is_counter and few_repeats) or _is_other(one)
        one = without_repeats(one, clock, context, lenient=lenient)
        if len(one.time_s) < 2 and one.end_s is None and len(found) > 1:
            context.note("a single row does not show how long it lasts; left out.", one.name)
            continue
        if not _is_other(one):
            check_name(one.name, context)
            _note_empty_ends(one, context)
        channels.append((counter_channel if is_counter else mean_channel)(one, clock, context))
    return [channel for channel in channels if len(channel.values)]


def _note_empty_ends(series: Series, context: Context) -> None:
    known = np.isfinite(series.values)
    if empty := int(known.argmax() + known[::-1].argmax()):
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


def _verdict(series: Series, context: Context) -> Verdict | None:
    """None for what is not energy, and so cannot be a counter."""
    unit, known = series.unit or NO_UNIT, series.known()
    if not unit.summed:
        return None
    if context.options.values:
        return Verdict.COUNTER if context.options.values == "counter" else Verdict.INTERVAL
    # A sensor's state in kWh is nearly always a running total.
    called_counter = series.on_change or words.COUNTER.within(series.name)
    kwh = known.values * unit.scale / JOULES_PER_KWH
    verdict = judge(known.time_s, kwh, called_counter=called_counter)
    if verdict is Verdict.INTERVAL:
        return Verdict.LIKELY_INTERVAL if called_counter else verdict
    if verdict is not Verdict.COUNTER and series.end_s is not None:
        return Verdict.INTERVAL
    if verdict is Verdict.UNCLEAR and words.USAGE.within(series.name):
        return Verdict.LIKELY_INTERVAL
    return verdict


def _in_company(found: list[Series], verdicts: list[Verdict | None]) -> list[Verdict | None]:
    """A column that hardly moves is taken to be like the counters beside it."""
    doubtful = {
        at: found[at].known().values
        for at, verdict in enumerate(verdicts)
        if verdict in (Verdict.LIKELY_INTERVAL, Verdict.UNCLEAR)
    }
    stuck = [at for at, values in doubtful.items() if values.all() and not np.ptp(values)]
    if not (any(v and v.is_counter for v in verdicts) or (stuck and Verdict.UNCLEAR in verdicts)):
        return verdicts
    settled = list(verdicts)
    for at, values in doubtful.items():
        if at in stuck or (Verdict.INTERVAL not in verdicts and (np.diff(values) >= 0).all()):
            settled[at] = Verdict.LIKELY_COUNTER if values.any() else Verdict.COUNTER
    return settled


def _settle(series: Series, verdict: Verdict, context: Context) -> bool:
    """Whether it is a counter. Doubt is noted or refused."""
    if verdict is Verdict.LIKELY_COUNTER:
        context.note(
            "read as a running meter reading. If not, give --values interval.", series.name
        )
    elif verdict is Verdict.UNCLEAR:
        raise context.error(
            f"{quoted(series.name)} mostly rises, so it may be a meter's running reading or each "
            "interval's own energy. Give --values counter or --values interval."
        )
    elif verdict is Verdict.LIKELY_INTERVAL and _could_be_a_reading(series.known().values):
        context.note(
            "read as each interval's own energy. If not, give --values counter.", series.name
        )
    return verdict.is_counter


def _could_be_a_reading(values: Floats) -> bool:
    """A steady round figure is a steady load, but a steady 132.123 may be an idle counter."""
    lit = values[values != 0]
    return bool(len(lit) and (np.ptp(lit) or lit[0] != float(f"{lit[0]:.2g}")))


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
