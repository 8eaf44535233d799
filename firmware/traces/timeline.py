"""Which columns give a row's time, and what they say."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np

from firmware.traces import words
from firmware.traces.arrays import Floats, Ints
from firmware.traces.clock import DAY_S
from firmware.traces.context import Context, quoted
from firmware.traces.dates import date_order, to_days
from firmware.traces.day_times import as_times_of_day, midnight_as_end, slot_times
from firmware.traces.layout import Block
from firmware.traces.sheet import Column
from firmware.traces.stamps import Stamps, has_date, is_stamp, parse_stamps
from firmware.traces.units import find_unit
from firmware.traces.zones import chosen_zone, find_zone

_NAMED_ZONE = re.compile(
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[\w/-]+"
    r"|\b(?:UTC|GMT) ?[-+]\d\d?(?::?\d\d)?\b"
)


@dataclass(frozen=True)
class Timeline:
    """A value for each row of a block."""

    local_s: Floats  # as written
    offset_s: Floats | None  # None if the times carry no offset
    length_s: Floats | None  # to the row's end as written; None without an end column
    zone: tzinfo | None
    marks_ends: bool
    on_change: bool  # a value holds until the next row, however long that is
    positions: set[int]  # of the columns that are about time


@dataclass(frozen=True)
class _Source:
    heading: str
    column: Column
    stamps: Stamps

    @property
    def is_end(self) -> bool:
        return words.END.within(self.heading) and not words.START.within(self.heading)

    @property
    def has_times(self) -> bool:
        return bool((self.stamps.time_s > 0).any())

    def per_row(self, values: Floats) -> Floats:
        return values[self.column.codes]


def read_timeline(block: Block, context: Context) -> Timeline:
    dates, times, positions = _sources(block)
    date, lines = dates[0], block.body.lines
    zone = _zone(block, date.heading, context)
    order = date_order(date.column, date.stamps, date.heading, lines, context)
    days = date.per_row(to_days(date.stamps, order))
    clock = times[0] if times and not date.has_times else date
    time_s = _time_of_day(clock, lines, context)
    slots = _slot_columns(block) - positions
    if slots and not clock.has_times and len(lines) >= 2 * (len(date.column.texts) - 1):
        time_s = slot_times(block.body.columns[min(slots)], days, zone, lines, context)
    elif clock is not date:
        time_s = midnight_as_end(time_s, days)
    local_s = days * DAY_S + time_s
    offset_s = _offsets(clock, date.heading, lines, context)
    end = _end_source(date, clock, dates + times)
    length_s = _lengths(end, order, local_s, offset_s) if end else None
    marks_ends = length_s is None and _marks_ends(clock, time_s, local_s, context)
    durations = {at for at, heading in enumerate(block.headings) if _is_duration(heading)}
    if length_s is None and len(durations) == 1 and not marks_ends:
        length_s = _durations(block.body.columns[min(durations)], local_s)
    on_change = words.CHANGES.within(date.heading)
    positions |= slots | durations | _unix_columns(block, local_s)
    return Timeline(local_s, offset_s, length_s, zone, marks_ends, on_change, positions)


def _slot_columns(block: Block) -> set[int]:
    small = re.compile(r"\d{1,3}").fullmatch
    columns = enumerate(zip(block.headings, block.body.columns, strict=True))
    return {
        at
        for at, (heading, column) in columns
        if words.SLOT.are_all_of(heading) and column.mostly(small)
    }


def _unix_columns(block: Block, local_s: Floats) -> set[int]:
    """Those that give the rows' times once more, as seconds or milliseconds."""
    return {
        at
        for at, column in enumerate(block.body.columns)
        if re.fullmatch(r"\d{10}(?:\d{3})?", column[0])
        and abs(int(column[0][:10]) - local_s[0]) < DAY_S
    }


def _is_duration(heading: str) -> bool:
    return words.DURATION.within(heading) and not find_unit(heading)


def _sources(block: Block) -> tuple[list[_Source], list[_Source], set[int]]:
    """The columns of dates and those of times alone, each with the likeliest start first."""
    dates: list[_Source] = []
    times: list[_Source] = []
    positions = set()
    for position, heading in enumerate(block.headings):
        column = as_times_of_day(block.body.columns[position], heading)
        if column.mostly(has_date) or (column.mostly(is_stamp) and not _is_duration(heading)):
            positions.add(position)
            source = _Source(heading, column, parse_stamps(column))
            (dates if column.mostly(has_date) else times).append(source)
    # When a row was revised, or the report's own dates, are not the readings' times.
    dates = [source for source in dates if not words.BOOKKEEPING.within(source.heading)] or dates
    variety = max(len(source.column.texts) - 1 for source in dates)
    dates = [source for source in dates if 2 * (len(source.column.texts) - 1) >= variety]
    times = [source for source in times if not words.EXTREME.within(source.heading)]
    dates.sort(key=lambda s: (not s.column.codes.all(), s.is_end, not _is_absolute(s)))
    times.sort(key=lambda source: source.is_end)
    return dates, times, positions


def _marks_ends(clock: _Source, time_s: Floats, local_s: Floats, context: Context) -> bool:
    if context.options.stamps:
        return context.options.stamps == "end"
    if clock.is_end or (time_s == DAY_S).any():
        return True
    first_s, last_s = local_s.min(), local_s.max()
    if last_s % DAY_S or last_s - first_s < DAY_S / 2 or words.START.within(clock.heading):
        return False
    if 0 < first_s % DAY_S == local_s[local_s > first_s].min() - first_s <= 3600:
        context.note(
            "The times run from just after midnight to midnight, so they are taken as the ends of "
            "intervals. If they are starts, give --stamps start."
        )
        return True
    return False


def _durations(column: Column, local_s: Floats) -> Floats | None:
    """From `15`, `900` or `PT15M`, in whichever unit makes most rows end as the next starts."""
    digits = (re.fullmatch(r"\D*(\d{1,7})\D*", text) for text in column.texts)
    amounts = np.array([float(found[1]) if found else np.nan for found in digits])[column.codes]
    distinct_s, firsts = np.unique(local_s, return_index=True)
    for unit_s in (60, 1, 3600):
        if (
            2 * np.count_nonzero(np.diff(distinct_s) == amounts[firsts[:-1]] * unit_s)
            >= len(firsts) - 1
        ):
            return np.asarray(amounts * unit_s)
    return None


def _says_utc(heading: str) -> bool:
    return bool(re.search(r"\b(?:utc|gmt)\b", words.plain(heading))) and not _NAMED_ZONE.search(
        heading
    )


def _is_absolute(source: _Source) -> bool:
    return _says_utc(source.heading) or bool(np.isfinite(source.stamps.offset_s).any())


def _zone(block: Block, heading: str, context: Context) -> tzinfo | None:
    """The zone in the heading of the times, or the user's, or one named elsewhere in the file."""

    def named_in(cell: str) -> tzinfo | None:
        found = _NAMED_ZONE.search(cell)
        # The zone in "exported at 10:00 GMT+1" is not that of the readings.
        if not found or ("/" not in found[0] and re.search(r"\d:\d\d", cell[: found.start()])):
            return None
        return find_zone(found[0])

    cells = [*block.body.row(0), *(cell for row in block.preamble for cell in row)]
    zones = [named_in(heading), chosen_zone(context.options.timezone), *map(named_in, cells)]
    return next(filter(None, zones), UTC if _says_utc(heading) else None)


def _time_of_day(source: _Source, lines: Ints, context: Context) -> Floats:
    time_s = source.per_row(source.stamps.time_s)
    # Spreadsheets leave midnight off a date, but an empty cell in a column of times is a fault.
    time_s = np.where(np.isnan(time_s) & np.isfinite(source.per_row(source.stamps.year)), 0, time_s)
    if not np.isfinite(time_s).all():
        row = np.isfinite(time_s).argmin()
        raise context.error(
            f"{quoted(source.column[row])} is not a time of day. Mend it.", lines[row]
        )
    return time_s


def _offsets(source: _Source, heading: str, lines: Ints, context: Context) -> Floats | None:
    offset_s = source.per_row(source.stamps.offset_s)
    if np.isnan(offset_s).all():
        return np.zeros(len(lines)) if _says_utc(heading) or _says_utc(source.heading) else None
    usable = np.abs(offset_s) <= 15 * 3600
    if not usable.all():
        row = usable.argmin()
        raise context.error(
            f"{quoted(source.column[row])} lacks a proper offset from UTC, which other rows have. "
            "Mend it.",
            lines[row],
        )
    return offset_s


def _end_source(date: _Source, clock: _Source, sources: list[_Source]) -> _Source | None:
    ends = [s for s in sources if s.is_end and s is not date and s is not clock]
    ends = [end for end in ends if end.has_times or not clock.has_times]
    return ends[0] if ends and not clock.is_end else None


def _lengths(end: _Source, order: str, local_s: Floats, offset_s: Floats | None) -> Floats:
    """NaN where the end cannot be read."""
    time_s = end.per_row(end.stamps.time_s)
    if end.column.mostly(has_date):
        days = end.per_row(to_days(end.stamps, order))
        length_s = days * DAY_S + np.where(np.isnan(time_s), 0, time_s) - local_s
    else:
        length_s = time_s - local_s % DAY_S
        length_s[length_s < -3600] += DAY_S  # less is the clock going back
    if offset_s is not None:
        length_s -= np.nan_to_num(end.per_row(end.stamps.offset_s) - offset_s)
    return np.where(np.isfinite(length_s), length_s, np.nan)
