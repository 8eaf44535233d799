"""Rewriting the rarer ways of giving time into columns of dates and times."""

import re

import numpy as np

from firmware.traces import words
from firmware.traces.arrays import Floats
from firmware.traces.clock import DAY_S
from firmware.traces.context import Context
from firmware.traces.numbers import is_number
from firmware.traces.sheet import MAX_CELLS, Column, Sheet
from firmware.traces.stamps import has_date, is_stamp, parse_stamps, split_range
from firmware.traces.units import find_unit

TOP_ROWS = 60  # headings are looked for this far down
_EXCEL_1970 = 25_569
_NUMBERED = re.compile(r"(?:h|he|hr|hour|hora|p|period|interval|hh)?[ _]?(\d{1,3})", re.I)


def reshape(sheet: Sheet, context: Context) -> Sheet:
    if not _has_dates(sheet):
        sheet = _join_date_parts(sheet)
    if not _has_dates(sheet):
        columns = [_dates_from_numbers(c, index == 0) for index, c in enumerate(sheet.columns)]
        sheet = sheet.with_columns(columns)
    sheet = _unpivot(sheet, context)
    return sheet.with_columns([part for column in sheet.columns for part in _split_ranges(column)])


def is_dated(column: Column) -> bool:
    """Whether dates fill the column, allowing for a preamble as long as a short table."""
    sample = column.sample()
    dated = [has_date((split_range(text) or [text])[0]) for text in sample]
    return any(dated) and (2 * sum(dated) >= len(dated) or any(dated[-2:]))


def _has_dates(sheet: Sheet) -> bool:
    return any(
        is_dated(c) and 4 * np.count_nonzero(c.codes) > len(sheet) for c in sheet.columns[:99]
    )


def _top(column: Column) -> list[str]:
    return [column.texts[code] for code in column.codes[:TOP_ROWS].tolist()]


def _join_date_parts(sheet: Sheet) -> Sheet:
    """Year, month and day in columns of their own, and perhaps hour and minute."""

    def find(names: words.Words) -> Column | None:
        return next((c for c in sheet.columns[:20] if any(map(names.are_all_of, _top(c)))), None)

    def joined(form: str, heading: str, *parts: Column) -> Column:
        rows = zip(
            *([part.texts[code] for code in part.codes.tolist()] for part in parts), strict=True
        )
        return Column.of(
            form.format(*row) if all(map(str.isdigit, row)) else heading if all(row) else row[0]
            for row in rows
        )

    year, month, day = find(words.YEAR), find(words.MONTH), find(words.DAY)
    if not (year and month and day):
        return sheet
    used, made = [year, month, day], [joined("{}-{}-{}", "date", year, month, day)]
    hour, minute = find(words.HOUR), find(words.MINUTE)
    if hour and minute:
        used += [hour, minute]
        made += [joined("{}:{:0>2}", "time", hour, minute)]
    return sheet.with_columns(made + [c for c in sheet.columns if all(c is not u for u in used)])


def as_floats(texts: list[str]) -> Floats:
    bare = re.compile(r"\d{1,20}(?:[.,]\d*)?(?:[eE][-+]?\d\d?)?", re.ASCII).fullmatch
    return np.array([float(text.replace(",", ".")) if bare(text) else np.nan for text in texts])


def _dates_from_numbers(column: Column, is_first: bool) -> Column:
    """Unix times, spreadsheet serial numbers and digits such as 202401311200."""
    titles = [text for text in _top(column) if text and not is_number(text)]
    titled = any(words.TIME.within(title) and not find_unit(title) for title in titles)
    if not (titled or is_first) or not column.mostly(is_number):
        return column
    numbers = as_floats(column.texts)
    usual = np.median(numbers[np.isfinite(numbers)]) if np.isfinite(numbers).any() else 0
    packed = re.compile(r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)(?:(\d\d)(\d\d)?(\d\d)?)?")
    if all(packed.fullmatch(text) for text in column.sample() if text.isdigit()) and usual > 1e7:
        matches = [(packed.fullmatch(text), text) for text in column.texts]
        if any(match for match, _ in matches):
            form = "{}-{}-{} {}:{}:{}"
            return column.rewritten(form.format(*m.groups("00")) if m else t for m, t in matches)
    if titled and 20_000 < usual < 73_000:
        return _as_dates(column, _snapped((numbers - _EXCEL_1970) * DAY_S), "")
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 < usual / per_second < 4e9:
            return _as_dates(column, numbers / per_second, "Z")
    return column


def _snapped(times_s: Floats) -> Floats:
    """Fractions of a day are rounded, so 00:15 may come as 00:14:59."""
    minutes_s = np.round(times_s / 60) * 60
    return minutes_s if np.nanmedian(np.abs(times_s - minutes_s)) < 4 else np.round(times_s)


def _as_dates(column: Column, times_s: Floats, zone: str) -> Column:
    valid = np.abs(times_s) < 5e9
    moments = np.round(np.where(valid, times_s, 0) * 1000).astype("datetime64[ms]")
    cells = zip(np.datetime_as_string(moments).tolist(), valid, column.texts, strict=True)
    return column.rewritten(date + zone if is_valid else text for date, is_valid, text in cells)


def _split_ranges(column: Column) -> list[Column]:
    """A column of `start - end` becomes two."""
    if not (column.mostly(split_range) or split_range(column[-1])):
        return [column]
    ends = {halves[1] for text in column.texts[:50] if (halves := split_range(text))}
    if column.mostly(has_date) and len(ends) <= 2:
        return [column]  # the "end" is an offset from UTC
    halves_of = [split_range(text) or (text, text and "end") for text in column.texts]
    starts = (start if is_stamp(start) or not start else f"start {start}" for start, _ in halves_of)
    return [column.rewritten(starts), column.rewritten(end for _, end in halves_of)]


def _unpivot(sheet: Sheet, context: Context) -> Sheet:
    """A sheet with times along its heading row, rewritten with a row for each value."""
    for top in range(min(len(sheet) - 1, TOP_ROWS) if len(sheet.columns) > 2 else 0):
        headings, below = sheet.row(top), sheet.row(top + 1)
        labels = _time_labels(headings)
        cells = [below[position] for position in labels]
        if len(labels) < 2 or any(map(is_stamp, cells)) or not any(map(is_number, cells)):
            continue
        body = sheet.take(np.arange(top + 1, len(sheet)))
        rest = body.with_columns([c for at, c in enumerate(body.columns) if at not in labels])
        if has_date(next(iter(labels.values()))) == _has_dates(rest):
            continue  # the date comes from one side, not from both or neither
        if not has_date(next(iter(labels.values()))) and any(map(_tells_time, rest.columns)):
            continue  # the rows have times of their own, so these are homes h1, h2 and so on
        if len(body) * len(labels) * (len(rest.columns) + 2) > MAX_CELLS:
            raise context.error(f"beyond the limit of {MAX_CELLS:,} cells. Split the file.")
        return _one_value_a_row(sheet, top, labels)
    return sheet


def _tells_time(column: Column) -> bool:
    return column.mostly(is_stamp) and bool((parse_stamps(column).time_s > 0).any())


def _time_labels(headings: list[str]) -> dict[int, str]:
    """The headings that are times, or the numbers of a day's hours or slots, by position."""
    labels = {position: text for position, text in enumerate(headings) if is_stamp(text)}
    if len(labels) > 1:
        last = max(labels)
        if re.fullmatch("0?0:00(:00)?|12:00 ?am", labels[last], re.I) and len(labels) > 2:
            falling = re.match("23|11", labels[min(labels)])
            labels[last] = labels[last] if falling else "24:00"
        return labels
    numbered = {
        at: int(m[1]) for at, text in enumerate(headings) if (m := _NUMBERED.fullmatch(text))
    }
    numbers = list(numbered.values())
    counting = numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
    whole_day = len(numbers) in (24, 25, 48, 50, 96, 100, 288)
    return {at: str(n) for at, n in numbered.items()} if counting and whole_day else {}


def _one_value_a_row(sheet: Sheet, top: int, labels: dict[int, str]) -> Sheet:
    body = np.arange(top + 1, len(sheet))
    rows = np.concatenate([np.arange(top + 1), np.repeat(body, len(labels))])
    kept = [
        column.take(rows)
        for position, column in enumerate(sheet.columns)
        if position not in labels
        and (words.IDENTITY.are_all_of(column[top]) or not column.take(body).mostly(is_number))
    ]
    above = [""] * top
    heading = "time" if is_stamp(next(iter(labels.values()))) else "slot"
    times = Column.of([*above, heading, *list(labels.values()) * len(body)])
    cells = (sheet.columns[position][row] for row in body for position in labels)
    preamble = [
        " ".join(filter(None, (sheet.columns[at][row] for at in labels))) for row in range(top)
    ]
    values = Column.of([*preamble, "value", *cells])
    return Sheet([*kept, times, values], sheet.lines[rows], sheet.separator)
