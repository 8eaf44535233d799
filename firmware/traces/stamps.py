"""Dates and times as text. Cells of one shape, such as `00/00/0000 00:00`, are parsed together."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from firmware.traces.arrays import Bools, Floats, Ints
from firmware.traces.sheet import SHAPE, Column

_LONGEST = 80
_MONTHS = [
    re.compile(rf"(?:{names})[^\W\d]{{0,7}}", re.I)
    for names in [
        "jan|jän|ene|gen",
        "feb|fév|fev",
        "mar|mär|maa|mrt|mrz",
        "apr|avr|abr",
        "may|mai|mei|maj|mag",
        "jun|juin|giu",
        "jul|juil|lug",
        "aug|aoû|aou|ago",
        "sep|set",
        "oct|okt|ott|out",
        "nov",
        "dec|dez|déc|dic|des",
    ]
]
_ZONES_BY_HOURS = {
    -8: "pst", -7: "pdt mst", -6: "mdt cst", -5: "cdt est", -4: "edt", 0: "z utc gmt wet",
    1: "cet mez bst west", 2: "cest mesz eet", 3: "eest", 8: "awst", 9.5: "acst", 10: "aest",
    10.5: "acdt", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
_ZONE_HOURS = {name: hours for hours, names in _ZONES_BY_HOURS.items() for name in names.split()}

_WEEKDAY = r"(?:(?:mon?|tue|wed|thu|fri?|sat?|sun|di|mi|do|so|ma|wo|vr|za|zo)[a-z]{0,8}\.?,? )?"
_NAME = r"(?P<name>[^\W\d]{3,10})\.?"
_DATES = [
    r"(?P<year>0000)[-/.年] ?(?P<month>00?)[-/.月] ?(?P<day>00?)[.日]?",
    r"(?P<first>00?)[-/.] ?(?P<second>00?)[-/.] ?(?P<year>0000|00)",
    rf"(?P<day>00?)(?:st|nd|rd|th|\.| de)?[-/ ]?{_NAME}(?: de)?[-/, ]{{0,2}}(?P<year>0000|00)",
    rf"{_NAME}[-/ ](?P<day>00?)(?:st|nd|rd|th)?[-/, ]{{1,2}}(?P<year>0000)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
]
_MONTH_ONLY = [
    r"(?P<year>0000)[-/](?P<month>00)",
    r"(?P<month>00?)[-/](?P<year>0000)",
    rf"{_NAME}[-/ ](?P<year>0000)",
]
_SECONDS = r"(?P<second_of_minute>00)(?:[.,](?P<fraction>0{1,9}))?"
_HALF = r" ?(?P<half>[ap])\.? ?m\.?"
_TIME = rf"(?P<hour>00?)[:h](?P<minute>00)(?::{_SECONDS})?(?:{_HALF}| ?uhr| ?h)?"
_LOOSE_TIME = rf"(?P<hour>00?)(?:[.-](?P<minute>00)(?:[.-]{_SECONDS})?)?(?:{_HALF}|h)?"
_PACKED_TIME = rf"(?P<hour>00):?(?P<minute>00)(?::?{_SECONDS})?"
_ZONE = (
    r"(?: ?(?:utc|gmt)?(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
    rf"(?: ?\(?(?P<zone>{'|'.join(_ZONE_HOURS)})\)?)?(?: ?[\[(][\w /]+[\])]| dst)?"
)
_FORMS = [
    *(f"{_WEEKDAY}{date}(?:(?:[t_]|,? | at | - ){_TIME}{_ZONE})?" for date in _DATES),
    _TIME + _ZONE,
    *(f"{_WEEKDAY}{date}[t ]{_LOOSE_TIME}" for date in _DATES),
    *(f"{_TIME},? {date}" for date in _DATES[:2]),
    rf"(?P<year>0000)(?P<month>00)(?P<day>00)[t :_]{_PACKED_TIME}{_ZONE}",
    rf"(?P<hour>00?){_HALF}",
    *_MONTH_ONLY,
]
_RANGE = re.compile(r" (?:-|\u2013|to|bis|tot|à|~) |[\u2013~/-]")


@dataclass(frozen=True)
class Stamps:
    """A value for each distinct text of a column; NaN where the text has no such part."""

    year: Floats
    month: Floats
    day: Floats
    unordered: Bools  # `day` and `month` are just the first two numbers, whichever they mean
    time_s: Floats
    offset_s: Floats


def _month(name: str) -> int:
    return next((number for number, names in enumerate(_MONTHS, 1) if names.fullmatch(name)), 0)


@lru_cache(maxsize=4096)
def _form(shape: str) -> re.Match[str] | None:
    if len(shape) > _LONGEST or "0" not in shape or re.fullmatch(r"-?0*[.,]?0*", shape):
        return None
    for form in _FORMS:  # compiled on first use, as most files need only the first
        match = re.fullmatch(form, shape, re.I)
        if match and ("name" not in match.re.groupindex or _month(match["name"])):
            return match
    return None


def _parts(text: str) -> dict[str, str | None]:
    match = _form(text.translate(SHAPE))
    return match.groupdict() if match else {}


def has_date(text: str) -> bool:
    return bool(_parts(text).get("year"))


def is_stamp(text: str) -> bool:
    return bool(_parts(text) or split_range(text))


def split_range(text: str) -> tuple[str, str] | None:
    """The two ends of `00:00-00:15` or `2024-01-01 00:00 to 2024-01-01 00:15`."""
    cuts = _cuts(text.translate(SHAPE)) if len(text) < 2 * _LONGEST else None
    return (text[: cuts[0]], text[cuts[1] :]) if cuts else None


@lru_cache(maxsize=4096)
def _cuts(shape: str) -> tuple[int, int] | None:
    for dash in _RANGE.finditer(shape, 4):
        start, end = _parts(shape[: dash.start()]), _parts(shape[dash.end() :])
        if start and end and bool(start.get("hour")) == bool(end.get("hour")):
            return dash.span()
    return None


def shaped(column: Column, test: Callable[[str], bool]) -> Bools:
    """`Column.where`, quickly, for a test that takes all digits alike."""
    return column.shapes.where(test)[column.codes]


def parse_stamps(column: Column) -> Stamps:
    shapes = column.shapes
    size = len(column.texts)
    year, month, day, time_s, offset_s = np.full((5, size), np.nan)
    stamps = Stamps(year, month, day, np.zeros(size, bool), time_s, offset_s)
    for code, shape in enumerate(shapes.texts):
        if match := _form(shape):
            rows = np.flatnonzero(shapes.codes == code)
            whole = len(rows) == size - 1
            text = "".join(column.texts if whole else [column.texts[row] for row in rows.tolist()])
            letters = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
            _fill(stamps, rows, match, letters.reshape(len(rows), -1))
    return stamps


def _fill(stamps: Stamps, rows: Ints, match: re.Match[str], letters: NDArray[np.uint8]) -> None:
    found = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str, absent: float = 0.0) -> Floats:
        if name not in found:
            return np.full(len(rows), absent)
        total = np.zeros(len(rows), np.int32)
        for place in range(*match.span(name)):
            total *= 10
            total += letters[:, place] - ord("0")
        return total.astype(np.float64)

    if "year" in found:
        unordered = stamps.unordered[rows] = "first" in found
        stamps.year[rows] = number("year")
        stamps.month[rows] = number(
            "second" if unordered else "month", _month(found.get("name", ""))
        )
        stamps.day[rows] = number("first" if unordered else "day", 1)
    if "hour" in found:
        hour, minute, second = number("hour"), number("minute"), number("second_of_minute")
        if "half" in found:
            hour = np.where(hour > 12, hour, hour % 12 + 12 * (found["half"] in "pP"))
        fraction = number("fraction") / 10 ** len(found.get("fraction", ""))
        time_s = hour * 3600 + minute * 60 + second + fraction
        possible = (time_s <= 86400) & (minute < 60) & (second <= 60)
        stamps.time_s[rows] = np.where(possible, time_s, np.inf)
    if "sign" in found:
        east_s = number("zone_hour") * 3600 + number("zone_minute") * 60
        stamps.offset_s[rows] = -east_s if found["sign"] == "-" else east_s
    elif "zone" in found:
        stamps.offset_s[rows] = _ZONE_HOURS[found["zone"].casefold()] * 3600
