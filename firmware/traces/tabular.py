"""From a sheet to series: each row's time in UTC, each column's numbers, units and owner."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from firmware.traces import words
from firmware.traces.arrays import Floats, Ints
from firmware.traces.clock import FileClock
from firmware.traces.context import Context, NoReadingsError, counted, quoted
from firmware.traces.grouping import find_keys, group_rows
from firmware.traces.layout import Block, find_blocks
from firmware.traces.numbers import Numbers, is_number, read_numbers
from firmware.traces.placing import find_clock, place_rows
from firmware.traces.series import Series
from firmware.traces.sheet import Column, Sheet
from firmware.traces.timeline import Timeline, read_timeline
from firmware.traces.trace import Quantity
from firmware.traces.units import Unit, cell_unit, find_unit, implied_unit, is_unit
from firmware.traces.unnamed import preamble_unit, supply_unit

_NO_READING = (-9999, -9999.9, -99999)  # loggers' marks for one


def read_series(sheet: Sheet, file_name: str, context: Context) -> tuple[list[Series], FileClock]:
    blocks = find_blocks(sheet, context)
    results = [_read_block(block, context) for block in blocks]
    stated = preamble_unit(blocks[0].preamble)
    series = [
        replace(one, unit=one.unit or supply_unit(one, stated, file_name, context))
        for found, _ in results
        for one in found
    ]
    if not series:
        raise NoReadingsError(
            f"{context.source}: no column of readings was found beside the times. "
            "Check that the export holds data."
        )
    return series, results[0][1]


def _read_block(block: Block, context: Context) -> tuple[list[Series], FileClock]:
    timeline = read_timeline(block, context)
    labels, numeric = _roles(block, timeline, context)
    time_s = timeline.local_s - (0 if timeline.offset_s is None else timeline.offset_s)
    whole = [at for at in numeric if _is_bare_whole(block, at)] if len(numeric) > 1 else []
    keys = find_keys(block, labels, whole, time_s)
    numbers = {at: _read_column(block, at, context) for at in numeric if at not in keys}
    groups = group_rows(block, keys, time_s, context)
    clock, groups = find_clock(timeline, groups, list(numbers.values()), context)
    series: list[Series] = []
    for rows in filter(len, groups):
        start_s, end_s = place_rows(timeline, rows, clock)
        lines = block.body.lines[rows]
        frame = Series(
            "", None, start_s, end_s, start_s, lines, timeline.marks_ends, timeline.on_change
        )
        for position, column in numbers.items():
            name = _name(block, position, int(rows[0]), keys, labels, len(numbers) > 1)
            values = _values(column, block.body.columns[position], rows, name, lines, context)
            unit = _named_unit(block, position, int(rows[0]), labels)
            beside = column.units or _unit_column(block, position, labels)
            one = replace(frame, name=name, unit=unit, values=values)
            parts = _with_units(one, beside.take(rows)) if beside else [one]
            series += (_unless_misleading(part, block.headings[position]) for part in parts)
    return [one.in_order() for one in series if np.isfinite(one.values).any()], clock


def _read_column(block: Block, position: int, context: Context) -> Numbers:
    """A flaw in a column of costs or voltages is no reason to refuse the file."""
    heading = block.headings[position]
    unit = find_unit(heading) or implied_unit(heading)
    if not unit or unit.quantity is not Quantity.OTHER:
        small = bool(unit and unit.symbol in ("W", "Wh"))
        return read_numbers(block.body, position, context, whole_units=small)
    numbers = read_numbers(block.body, position, context, strict=False)
    return replace(numbers, garbled=np.zeros_like(numbers.garbled))


def _roles(block: Block, timeline: Timeline, context: Context) -> tuple[list[int], list[int]]:
    """The positions of the columns of labels, and of those of numbers."""
    columns, headings = block.body.columns, block.headings
    rest = [at for at, c in enumerate(columns) if at not in timeline.positions and len(c.texts) > 1]
    numeric = [at for at in rest if _holds_numbers(columns[at], headings[at])]
    for at in sorted(set(range(len(columns))) - set(numeric) - timeline.positions):
        expected = find_unit(headings[at]) or (context.default_unit and len(columns[at].texts) == 1)
        if expected and headings[at] and not words.REMARK.within(headings[at]):
            context.note("no readings.", headings[at])
    ids = [at for at in numeric if _is_identity(block, at, timeline.local_s)]
    if len(ids) < len(numeric):
        numeric = [at for at in numeric if at not in ids]
    last_named = max((at for at, heading in enumerate(headings) if heading), default=len(headings))
    if spilled := [at for at in numeric if at > last_named and last_named in numeric]:
        raise context.error(
            "this row has more cells than there are headings. If its numbers have decimal commas, "
            "save the file with semicolons between the cells; otherwise name every column.",
            block.body.lines[(columns[spilled[0]].codes > 0).argmax()],
        )
    if any(headings[at] for at in numeric):  # a nameless column then only numbers the rows
        rest = [at for at in rest if headings[at] or at > 0]
    return [at for at in rest if at not in numeric], [at for at in rest if at in numeric]


def _holds_numbers(column: Column, heading: str) -> bool:
    if words.REMARK.are_all_of(heading):
        return False
    some = [text for text in column.texts[1:200] if any(map(str.isdigit, text))]
    numbers = sum(map(is_number, some))
    if find_unit(heading) or words.VALUE.are_all_of(heading):
        return bool(some) and (numbers > 0 or not words.UNIT.are_all_of(heading))
    return 2 * numbers > len(some) and numbers >= len(column.texts[1:200]) - len(some) - 3


def _is_identity(block: Block, position: int, time_s: Floats) -> bool:
    """Whole numbers under `meter id` are names. Others may be if there is one for each series."""
    heading, texts = block.headings[position], block.body.columns[position].texts[1:]
    if not _is_bare_whole(block, position):
        return False
    if words.SERIAL.within(words.plain(heading).rpartition(" ")[2]):
        return True
    measured = any(kind.within(heading) for kind in (words.ENERGY, words.VALUE, words.COUNTER))
    long = min(map(len, texts)) >= 5 or re.search(r"\w{3}id$", words.plain(heading))
    if not (words.IDENTITY.are_all_of(heading) or (long and not measured)):
        return False
    return len(texts) <= 1.5 * len(time_s) / len(np.unique(time_s))


def _is_bare_whole(block: Block, position: int) -> bool:
    texts = block.body.columns[position].texts[1:500]
    whole = re.compile(r"\d+|\d\.\d+E\+\d\d").fullmatch  # Excel rounds long serial numbers
    return not find_unit(block.headings[position]) and all(map(whole, texts))


def _name(
    block: Block, position: int, row: int, keys: list[int], labels: list[int], several: bool
) -> str:
    heading = block.headings[position] or f"column {position + 1}"
    generic = words.VALUE.are_all_of(heading)
    if generic and not keys:
        named = [at for at in labels if words.IDENTITY.are_all_of(block.headings[at])]
        keys = [at for at in named if not block.body.columns[at][row].isdigit()][:1]
    parts = [block.body.columns[at][row] for at in keys]
    return " ".join(filter(None, [*parts, heading] if several else parts)) or heading


def _values(
    numbers: Numbers, column: Column, rows: Ints, name: str, lines: Ints, context: Context
) -> Floats:
    values, garbled = numbers.values[rows], numbers.garbled[rows]
    known = np.isfinite(values)
    if garbled.any() and (known.any() or len(rows) == len(column.codes)):
        raise context.error(
            f"{quoted(column[rows[garbled.argmax()]])} in {quoted(name)} is not a number like the "
            "others. Mend it, empty it to leave a gap, or check --decimal.",
            lines[garbled.argmax()],
        )
    marks = np.isin(values, _NO_READING)
    if marks.any():
        context.note(f"{counted(marks.sum(), 'value')} such as -9999 taken as missing.", name)
    if not known.any():
        context.note("no readings.", name)
    return np.where(marks, np.nan, values)


def _named_unit(block: Block, position: int, row: int, labels: list[int]) -> Unit | None:
    heading = block.headings[position]
    if _is_lettered(heading, block.headings):
        return cell_unit(block.unit_cells[position])
    unit = cell_unit(block.unit_cells[position]) or find_unit(heading)
    if not unit and words.VALUE.are_all_of(heading):  # a label such as "Import (kW)" may say it
        telling = [at for at in labels if not words.REMARK.within(block.headings[at])]
        cells = [block.body.columns[at][row] for at in telling]
        unit = next(filter(None, (find_unit(cell) for cell in cells if len(cell) > 2)), None)
    return unit


def _unless_misleading(series: Series, heading: str) -> Series:
    """Gas in kWh and peaks in kW are not the energy that their units suggest."""
    unit = series.unit
    if unit and unit.quantity is Quantity.POWER:
        misleading = words.OTHER_ENERGY if unit.summed else words.EXTREME
        if misleading.within(heading):
            return replace(series, unit=Unit(unit.symbol, Quantity.OTHER))
    return series


def _is_lettered(heading: str, headings: list[str]) -> bool:
    """Whether it is flat W among lettered flats, and not watts beside volts and amps."""
    if not re.search(r"(?:^|[ _-])w$", heading, re.I):
        return False
    letters = {other[-1:].lower() for other in headings if other[:-1] == heading[:-1]}
    return len(letters - {"v", "a", "w", ""}) > 1


def _unit_column(block: Block, position: int, labels: list[int]) -> Column | None:
    """The nearest column of units, for values whose heading says nothing of its own."""
    heading = block.headings[position]
    if find_unit(heading) or implied_unit(heading):
        return None
    columns, headings = block.body.columns, block.headings
    found = [
        at
        for at in labels
        if any(map(is_unit, columns[at].texts[:20]))
        and (
            words.UNIT.are_all_of(headings[at])
            or all(len(t) > 1 and is_unit(t) for t in columns[at].texts[1:20])
        )
    ]
    return columns[min(found, key=lambda at: abs(at - position - 0.1))] if found else None


def _with_units(series: Series, written: Column) -> Iterator[Series]:
    """Bring rows in W and in kW to one unit, and part those of different quantities."""
    units = [cell_unit(text) or series.unit for text in written.texts]
    used = np.unique(written.codes[np.isfinite(series.values)]).tolist()
    kinds: dict[tuple[Quantity, bool] | None, list[int]] = {}
    for code in used:
        unit = units[code]
        kinds.setdefault(unit and unit.kind, []).append(code)
    if len(kinds) == 2 and None in kinds:  # a bare 0 among 1.2 kWh
        bare = kinds.pop(None)
        next(iter(kinds.values())).extend(bare)
    for codes in kinds.values():
        common = units[codes[0]]
        scales = np.array([unit.scale / common.scale if unit and common else 1 for unit in units])
        mine = np.isin(written.codes, codes)
        name = f"{series.name} {common.symbol}" if len(kinds) > 1 and common else series.name
        one = replace(series, name=name, unit=common, values=series.values * scales[written.codes])
        yield one.take(mine) if len(kinds) > 1 else one
