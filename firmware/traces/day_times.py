"""The less usual ways of giving the time of day beside a column of dates."""

import re
from datetime import tzinfo

import numpy as np

from firmware.traces import words
from firmware.traces.arrays import Floats, Ints
from firmware.traces.clock import DAY_S
from firmware.traces.context import Context, quoted
from firmware.traces.reshape import as_floats
from firmware.traces.sheet import Column
from firmware.traces.units import find_unit
from firmware.traces.zones import common_clocks, zone_clock

_FORMS = [
    re.compile(r"([01]?\d|2[0-4])\.([0-5]\d)"),
    re.compile(r"([01]?\d|2[0-3])() ?- ?\d\d?"),
    re.compile(r"([01]\d|2[0-4])([0-5]\d)"),
]


def as_times_of_day(column: Column, heading: str) -> Column:
    """Under a heading of time, 13.30, 13-14, 1330 and 0.5625 are rewritten with a colon."""
    texts = column.texts[1:]
    titled = words.TIME.within(heading) or words.HOUR.are_all_of(heading)
    if not titled or find_unit(heading) or not 2 <= len(texts) <= 1441:
        return column
    for form in _FORMS:
        matches = [
            match
            for text in texts
            if (match := form.fullmatch(text.zfill(4) if text.isdigit() else text))
        ]
        if len(matches) == len(texts) and any(int(match[1]) for match in matches):
            return column.rewritten(["", *(f"{m[1]:0>2}:{m[2]:0>2}" for m in matches)])
    fractions = as_floats(texts)
    if (fractions <= 1).all() and (fractions % 1).any():
        minutes = np.round(fractions * 1440).astype(int).tolist()
        return column.rewritten(["", *(f"{minute // 60}:{minute % 60:02}" for minute in minutes)])
    return column


def midnight_as_end(time_s: Floats, days: Floats) -> Floats:
    """A day that runs from 00:15 to 00:00 ends at 24:00."""
    late_before = np.append(False, (time_s[:-1] >= DAY_S / 2) & (days[:-1] == days[1:]))
    closes_day = (time_s == 0) & late_before & np.append(days[1:] > days[:-1], True)
    opens_day = (time_s == 0) & ~closes_day
    return np.where(closes_day, DAY_S, time_s) if closes_day.sum() > opens_day.sum() else time_s


def slot_times(
    column: Column, days: Floats, zone: tzinfo | None, lines: Ints, context: Context
) -> Floats:
    """Start times from the numbers of a day's hours, half hours or quarters."""
    slots = as_floats(column.texts)[column.codes]
    if not (slots <= 300).all():
        row = (slots <= 300).argmin()
        raise context.error(f"{quoted(column[row])} is not an hour's number. Mend it.", lines[row])
    slots = slots - min(slots.min(), 1)
    step_s = next(s for s in (3600, 1800, 900, 300) if slots.max() * s < 25 * 3600 or s == 300)
    elapsed_s = slots * step_s
    # On a day with an hour more or less they count the time since midnight, not the clock.
    distinct, which = np.unique(days, return_inverse=True)
    lengths_s = np.zeros(len(distinct))
    np.maximum.at(lengths_s, which, elapsed_s + step_s)
    midnights_s = distinct * DAY_S
    for clock in [zone_clock(zone, midnights_s)] if zone else common_clocks(midnights_s):
        true_s = clock.utc_s(midnights_s + DAY_S) - clock.utc_s(midnights_s)
        odd = ((true_s != DAY_S) & (true_s == lengths_s))[which]
        if odd.any():
            shown_s = clock.local_s(clock.utc_s(days * DAY_S) + elapsed_s) - days * DAY_S
            return np.where(odd, shown_s, elapsed_s)
    return elapsed_s
