"""NEM12, the Australian market's format: a 200 record names a stream, a 300 record holds a day."""

import re
from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise

import numpy as np

from firmware.traces.arrays import Floats, Ints
from firmware.traces.channels import mean_channel
from firmware.traces.clock import DAY_S, FileClock
from firmware.traces.context import Context, counted, quoted
from firmware.traces.intervals import without_repeats
from firmware.traces.numbers import is_number, read_numbers
from firmware.traces.series import Series
from firmware.traces.sheet import Column, Sheet
from firmware.traces.trace import Channel, Quantity
from firmware.traces.units import NO_UNIT, Unit, cell_unit

MARKET_CLOCK = FileClock(np.array([10 * 3600.0]))  # all year, in every state
_ENERGY_SUFFIXES = "ABCDEFN"


@dataclass
class _Day:
    line: int
    midnight_s: float
    unit: Unit
    cells: list[str]
    quality: list[str]  # a letter for each interval


@dataclass
class _Stream:
    unit: Unit
    step_s: int
    days: list[_Day] = field(default_factory=list)


def is_nem12(sheet: Sheet) -> bool:
    if not sheet.columns:
        return False
    records = [_record(sheet.columns[0][row]) for row in range(min(len(sheet), 40))]
    return len(sheet.columns) > 24 and ("200", "300") in pairwise(records)


def refuse_nem13(sheet: Sheet, context: Context) -> None:
    if len(sheet) and sheet.row(0)[:2] == ["100", "NEM13"]:
        raise context.error("NEM13 holds only a bill's meter readings. Ask for NEM12 instead.")


def _record(cell: str) -> str:
    return str(_whole(cell)) if re.fullmatch(r"\d00\.0|\d(\.0+)?[eE]\+?0?2", cell) else cell


def read_nem12(sheet: Sheet, context: Context) -> list[Channel]:
    streams: dict[tuple[str, str], list[_Day]] = {}
    stream = None
    for row, line in enumerate(sheet.lines.tolist()):
        cells = sheet.row(row)
        record = _record(cells[0])
        if record == "200":
            stream = _read_stream(cells, line, context)
            stream.days = streams.setdefault((cells[1], cells[4]), [])
        elif record == "300" and stream:
            stream.days.append(_read_day(cells, line, stream, context))
        elif record == "400" and stream and stream.days:
            _read_quality(cells, stream.days[-1], line, context)
        elif record not in ("100", "500", "900") and len(list(filter(None, cells))) > 24:
            raise context.error(f"{quoted(cells[0])} is not a NEM12 record here. Mend it.", line)
    several = len({meter for meter, _ in streams}) > 1
    channels = [
        _to_channel(f"{meter} {suffix}" if several else suffix, days, sheet.separator, context)
        for (meter, suffix), days in streams.items()
        if days
    ]
    return [channel for channel in channels if len(channel.values)]


def _whole(text: str) -> int:
    """Also as a spreadsheet may have rewritten it: 20,230,301 or 5.0."""
    if "e" in text.lower():
        return round(float(text))
    return int(text.removesuffix(".0").translate(dict.fromkeys(b",. ")))


def _read_stream(cells: list[str], line: int, context: Context) -> _Stream:
    try:
        symbol, minutes = cells[7], _whole(cells[8])
    except (IndexError, ValueError, OverflowError):
        symbol, minutes = "", 0
    unit = cell_unit(symbol)
    if cells[4][:1].upper() not in _ENERGY_SUFFIXES:
        unit = unit or NO_UNIT  # volts or the like, which often come without one
    unit = unit or cell_unit(context.options.unit or "")
    if minutes <= 0 or 1440 % minutes or not unit:
        raise context.error(
            "a NEM12 200 record needs a unit in its 8th field and the interval's minutes in its "
            "9th. Download the file again.",
            line,
        )
    return _Stream(unit, minutes * 60)


def _read_day(cells: list[str], line: int, stream: _Stream, context: Context) -> _Day:
    count = DAY_S // stream.step_s
    try:
        midnight_s = (date.fromisoformat(str(_whole(cells[1]))) - date(1970, 1, 1)).days * DAY_S
    except (ValueError, OverflowError):
        midnight_s = -1
    if not 0 <= midnight_s < 4e9:
        raise context.error(f"{quoted(cells[1])} is not a date like 20240131. Mend it.", line)
    values, flag = cells[2 : 2 + count], "".join(cells[2 + count : 3 + count])
    # The quality flag follows the last value, so it shows a wrong count.
    if len(values) < count or not (flag[:1].isalpha() or (not flag and is_number(values[-1]))):
        raise context.error(
            f"a day of {stream.step_s // 60}-minute intervals needs {count} values and then a "
            "quality flag. Download the file again.",
            line,
        )
    return _Day(line, midnight_s, stream.unit, values, [flag[:1]] * count)


def _read_quality(cells: list[str], day: _Day, line: int, context: Context) -> None:
    try:
        for index in range(_whole(cells[1]) - 1, _whole(cells[2])):
            day.quality[index] = cells[3][:1]
    except (IndexError, ValueError, OverflowError):
        raise context.error(
            "this 400 record names intervals outside its day. Mend it.", line
        ) from None


def _to_channel(name: str, days: list[_Day], separator: str, context: Context) -> Channel:
    counts = [len(day.cells) for day in days]
    lines: Ints = np.repeat([day.line for day in days], counts)
    column = Column.of(cell for day in days for cell in day.cells)
    numbers = read_numbers(Sheet([column], lines, separator), 0, context)
    if numbers.garbled.any():
        row = numbers.garbled.argmax()
        raise context.error(f"{quoted(column[row])} is not a number. Mend it.", lines[row])
    unit = days[0].unit
    scales = np.repeat([day.unit.scale / unit.scale for day in days], counts)
    quality = np.array([letter for day in days for letter in day.quality])
    values = np.where(quality == "N", np.nan, numbers.values * scales)  # null data is written as 0
    if guessed := np.isin(quality, ["E", "S", "F"]).sum() * (unit.quantity is Quantity.POWER):
        context.note(f"{counted(guessed, 'reading')} estimated by the meter's provider.", name)
    edges_s: list[Floats] = [
        MARKET_CLOCK.utc_s(day.midnight_s + np.linspace(0, DAY_S, len(day.cells) + 1))
        for day in days
    ]
    start_s, end_s = (
        np.concatenate([e[:-1] for e in edges_s]),
        np.concatenate([e[1:] for e in edges_s]),
    )
    series = Series(name, unit, start_s, end_s, values, lines).in_order()
    # A day that is sent again is a correction.
    series = without_repeats(series, MARKET_CLOCK, context, lenient=True)
    return mean_channel(series, MARKET_CLOCK, context)
