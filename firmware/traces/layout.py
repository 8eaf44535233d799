"""Finding the table in a sheet: below its preamble, between repeated headings, above its totals."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from firmware.traces import words
from firmware.traces.arrays import Bools, Ints
from firmware.traces.context import Context, NoReadingsError, quoted
from firmware.traces.numbers import is_number
from firmware.traces.reshape import TOP_ROWS, is_dated, reshape
from firmware.traces.sheet import Column, Sheet
from firmware.traces.stamps import has_date, is_stamp, shaped
from firmware.traces.units import is_unit


@dataclass(frozen=True)
class Block:
    """The dated rows that stand under one set of headings."""

    headings: list[str]
    unit_cells: list[str]  # from a row of units, if there is one
    body: Sheet
    preamble: list[list[str]]


def find_blocks(sheet: Sheet, context: Context) -> list[Block]:
    sheet = reshape(sheet, context)
    candidates = [c for c in sheet.columns[:200] if is_dated(c)]
    if not candidates:
        raise NoReadingsError(
            f"{context.source}: no rows with a date were found. "
            "Each reading needs one, such as 2024-01-31 12:00."
        )
    dates = max(candidates, key=lambda column: shaped(column, has_date).sum())
    sheet, dates = _fill_dates_down(sheet, dates)
    dated = _dated_rows(sheet, dates)
    first = _first_data_row(sheet, dates, dated, context)
    dated[:first] = False
    above = [sheet.row(row) for row in range(max(first - TOP_ROWS, 0), first)]
    position = next(at for at, column in enumerate(sheet.columns) if column is dates)
    while above and words.TOTAL.are_all_of(above[-1][position]):
        above.pop()  # a row of totals between the headings and the readings
    if above and _is_broken_row(above[-1], position):
        raise _not_a_date(above[-1], position, int(sheet.lines[first - 1]), context)
    headings, unit_cells = _headings(above, sheet.row(first), position)
    sections = _sections(sheet, dated, first, position, context)
    blocks: dict[tuple[str, ...], list[Ints]] = {}
    for own_headings, rows in sections:
        repeated = not own_headings or own_headings in above
        blocks.setdefault(tuple(headings if repeated else own_headings), []).append(rows)
    preamble = [row for row in above if row != headings]
    return [
        Block(list(names), unit_cells, sheet.take(rows), preamble)
        for names, parts in blocks.items()
        for rows in _by_meter(sheet, parts, context)
    ]


def _by_meter(sheet: Sheet, parts: list[Ints], context: Context) -> list[Ints]:
    """Under equal headings, a section that starts over with other readings is another meter's."""
    if len(parts) == 1:
        return parts
    numeric = [column for column in sheet.columns if column.mostly(is_number)]
    labels = [column for column in sheet.columns if all(column is not c for c in numeric)]
    meters: list[list[Ints]] = []
    by_start: dict[tuple[str, ...], list[Ints]] = {}
    for rows in filter(len, parts):
        rivals = by_start.setdefault(tuple(column[rows[0]] for column in labels), [])
        copies = (at for at, rival in enumerate(rivals) if _mostly_agree(numeric, rows, rival))
        meter = next(copies, len(rivals))
        if meter == len(rivals):
            rivals.append(rows)
        if meter == len(meters):
            meters.append([])
        meters[meter].append(rows)
    if len(meters) > 1:
        context.note(
            "Sections that repeat the times with other readings are channels of their own."
        )
    return [np.concatenate(sections) for sections in meters]


def _mostly_agree(columns: list[Column], rows: Ints, others: Ints) -> bool:
    """As two downloads of one meter do, though a few readings may have been corrected."""
    count = min(len(rows), len(others))
    differing = (
        np.count_nonzero(c.codes[rows[:count]] != c.codes[others[:count]]) for c in columns
    )
    return all(10 * number <= count for number in differing)


def _time_columns(sheet: Sheet, dates: Column) -> list[Column]:
    return [
        column
        for column in sheet.columns[:200]
        if column is not dates and column.mostly(lambda text: is_stamp(text) and not has_date(text))
    ]


def _fill_dates_down(sheet: Sheet, dates: Column) -> tuple[Sheet, Column]:
    """Some sheets give the date only beside each day's first time."""
    times = _time_columns(sheet, dates)
    if not times:
        return sheet, dates
    lacking = (dates.codes == 0) & shaped(times[0], is_stamp)
    source = np.maximum.accumulate(np.where(lacking, 0, np.arange(len(sheet))))
    filled = Column(dates.texts, dates.codes[source])
    return sheet.with_columns([filled if c is dates else c for c in sheet.columns]), filled


def _dated_rows(sheet: Sheet, dates: Column) -> Bools:
    dated = shaped(dates, has_date)
    for times in _time_columns(sheet, dates)[:1]:
        dated &= ~shaped(times, words.TOTAL.within)
        for row in np.flatnonzero(dated & (times.codes == 0)).tolist():
            dated[row] = not any(map(words.TOTAL.within, sheet.row(row)))
    last = sheet.row(len(sheet) - 1)
    for column, cell in zip(sheet.columns, last, strict=True):
        if words.TOTAL.are_all_of(cell) and np.count_nonzero(column.codes == column.codes[-1]) == 1:
            dated[-1] = False
    return dated


def _first_data_row(sheet: Sheet, dates: Column, dated: Bools, context: Context) -> int:
    """A preamble may hold dates too, but seldom with numbers beside them."""
    rows = np.flatnonzero(dated)
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1)[:TOP_ROWS] + 1):
        if 0 < len(run) <= 2 and _precedes_headings(dates, dated, run):
            continue
        probes = np.unique(np.concatenate([run[:20], run[:: max(len(run) // 200, 1)]]))
        if any(is_number(c[row]) for row in probes for c in sheet.columns if c is not dates):
            return int(run[0])
    raise NoReadingsError(
        f"{context.source}: no row has both a date and a number. Check that the export holds data."
    )


def _precedes_headings(dates: Column, dated: Bools, run: Ints) -> bool:
    """Whether the column's title comes after these rows, and not before them."""
    if not dated[run[-1] + 1 :].any():
        return False
    title = dates[run[-1] + dated[run[-1] + 1 :].argmax()]
    return words.TIME.within(title) and not (run[0] and words.TIME.within(dates[run[0] - 1]))


def _is_broken_row(cells: list[str], position: int) -> bool:
    """Whether a row without a readable date was meant to be data."""
    others = cells[:position] + cells[position + 1 :]
    digits, letters = (len(re.findall(kind, cells[position])) for kind in (r"\d", r"[^\W\d]"))
    return digits > letters and any(map(is_number, others))


def _not_a_date(cells: list[str], position: int, line: int, context: Context) -> Exception:
    problem = f"{quoted(cells[position])} is not a date" if cells[position] else "no date"
    return context.error(f"{problem}, but the row holds readings. Mend or remove it.", line)


def _headings(
    above: list[list[str]], first: list[str], position: int
) -> tuple[list[str], list[str]]:
    """The names of the columns and their units, from the rows just above the data."""
    numeric = [at for at, cell in enumerate(first) if at != position and is_number(cell)]
    numeric = numeric or [at for at in range(len(first)) if at != position]
    rows = [row for row in above if not row[0].startswith("#") or any(row[at] for at in numeric)]
    names = units = [""] * len(first)
    if len(rows) > 1 and _is_unit_row(rows[-1], rows[-2], numeric, position):
        units = rows.pop()
    if len(rows) > 1 and any(units) and all(words.SIGNAL_KIND.are_all_of(c) for c in rows[-1][1:]):
        rows.pop()
    if rows and any(rows[-1][at] for at in numeric):
        names = rows.pop()
    # Equal names may be told apart by a row of groups above them.
    for row in reversed(rows[-4:]):
        groups = accumulate(row, _own_or_left)
        longer = [f"{group} {name}".strip() for group, name in zip(groups, names, strict=True)]
        repeated = {name for name, count in Counter(names).items() if count > 1}
        if len({longer[at] for at in numeric}) > len({names[at] for at in numeric}):
            names = [
                new if old in repeated else old for new, old in zip(longer, names, strict=True)
            ]
    return names, units


def _own_or_left(left: str, cell: str) -> str:
    """A merged cell's text is saved only in its first column."""
    return cell or left


def _is_unit_row(row: list[str], upper: list[str], numeric: list[int], position: int) -> bool:
    cells = [row[at] for at in numeric if row[at]]
    unit_like = [is_unit(cell) or bool(re.fullmatch(r"[(\[].*[)\]]|-", cell)) for cell in cells]
    if not cells or not all(upper[at] for at in numeric):
        return False
    if not row[position] and words.TIME.within(upper[position]):
        return True
    # `Time, kWh` under `Account, 1234` is the heading row itself.
    named_above = words.TIME.within(upper[position]) and not any(map(is_stamp, upper))
    return 2 * sum(unit_like) > len(cells) and (named_above or not words.TIME.within(row[position]))


def _sections(
    sheet: Sheet, dated: Bools, first: int, position: int, context: Context
) -> list[tuple[list[str], Ints]]:
    """Runs of data rows, each with the heading row last seen among the data, if any."""
    rows = np.flatnonzero(dated)
    numeric = [at for at, c in enumerate(sheet.columns) if at != position and c.mostly(is_number)]
    starts: list[tuple[list[str], int]] = [([], first)]
    for row in (first + np.flatnonzero(~dated[first:])).tolist():
        cells = sheet.row(row)
        values = [cells[at] for at in numeric]
        if not any(map(is_number, values)):
            is_heading = words.TIME.within(cells[position]) and values and all(values)
            if is_heading and row < rows[-1] and dated[row + 1]:
                starts.append((cells, row))
        elif not any(map(words.TOTAL.within, cells)) and (
            _is_broken_row(cells, position) or (row < rows[-1] and not cells[position])
        ):
            raise _not_a_date(cells, position, int(sheet.lines[row]), context)
        elif row < rows[-1] and not any(map(words.TOTAL.within, cells)):
            context.note("rows that start so have no date and are left out.", cells[position])
    cuts = np.searchsorted(rows, [row for _, row in starts[1:]])
    return [(cells, part) for (cells, _), part in zip(starts, np.split(rows, cuts), strict=True)]
