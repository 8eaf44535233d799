"""Green Button XML: an Atom feed whose entries are tied together by their links."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from firmware.traces.arrays import Floats
from firmware.traces.channels import counter_channel, distinct_names, mean_channel
from firmware.traces.clock import DAY_S, FileClock
from firmware.traces.context import Context, quoted
from firmware.traces.counters import judge
from firmware.traces.intervals import without_repeats
from firmware.traces.series import Series
from firmware.traces.sheet import tidy
from firmware.traces.trace import Channel, Quantity
from firmware.traces.units import Unit, find_unit
from firmware.traces.zones import chosen_zone, zone_clock

_UNITS = {72: "Wh", 38: "W", 61: "VA", 63: "VAr", 71: "VAh", 73: "VArh", 169: "therm", 42: "m3"}
_DIRECTIONS = {1: "import", 4: "net", 19: "export"}
_ELECTRICITY = (0, 1, 2)  # commodities: unstated, secondary metered, primary metered
_REGISTER = (1, 2, 3, 9)  # kinds of accumulation that may be a running total
_MAXIMUM = 8  # a data qualifier


@dataclass
class _Entry:
    element: Element
    own: str  # its address
    related: list[str]
    title: str


@dataclass
class _Stream:
    kind: Element | None
    place: str
    blocks: list[Element] = field(default_factory=list)


def read_green_button(text: str, context: Context) -> tuple[list[Channel], FileClock]:
    root = _parse(text, context)
    try:
        streams = _streams(root, context)
        several = len({stream.place for stream in streams}) > 1
        names = distinct_names([_name(stream, several) for stream in streams])
        found = [(s, _series(s, name, context)) for s, name in zip(streams, names, strict=True)]
        found = [(stream, series) for stream, series in found if np.isfinite(series.values).any()]
        if not found:
            raise context.error(
                "this XML has no Green Button interval readings. Download usage data."
            )
        clock = _clock(root, np.concatenate([series.time_s for _, series in found]), context)
        return [_to_channel(series, stream.kind, clock, context) for stream, series in found], clock
    except (ValueError, OverflowError) as error:
        raise context.error(
            f"a damaged number or time: {error}. Download the file again."
        ) from None


def _parse(text: str, context: Context) -> Element:
    try:
        root: Element = fromstring(text.lstrip())
    except DefusedXmlException:
        raise context.error(
            "this XML declares entities, which are never expanded. Remove its DOCTYPE."
        ) from None
    except (ParseError, ValueError) as error:
        raise context.error(f"not well-formed XML: {error}. Download the file again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _number(parent: Element | None, path: str, absent: float = np.nan) -> float:
    text = "" if parent is None else (parent.findtext(path) or "").strip()
    number = float(text) if text else absent
    if abs(number) > 1e18:
        raise ValueError(f"{quoted(text)} is too large")
    return number


def _entries(root: Element, tag: str) -> list[_Entry]:
    entries = []
    for entry in root.iter("entry"):
        if elements := entry.findall(f"content/{tag}"):
            links = [
                (link.get("rel"), link.get("href", "").rstrip("/")) for link in entry.iter("link")
            ]
            own = max((href for rel, href in links if rel in ("self", "up")), key=len, default="")
            related = [href for rel, href in links if rel == "related"]
            entries += [
                _Entry(e, own, related, tidy(entry.findtext("title") or "")) for e in elements
            ]
    return entries or [_Entry(element, "", [], "") for element in root.iter(tag)]


def _parent(child: _Entry | None, parents: list[_Entry]) -> _Entry | None:
    """The entry whose address, or one of whose links, leads to the child's."""
    for parent in parents if child else []:
        links = [parent.own, *parent.related]
        if child and any(link and f"{child.own}/".startswith(f"{link}/") for link in links):
            return parent
    return None


def _streams(root: Element, context: Context) -> list[_Stream]:
    """The blocks of readings, gathered under their meter reading, with its type."""
    kinds, meters = _entries(root, "ReadingType"), _entries(root, "MeterReading")
    places = _entries(root, "UsagePoint")
    order = {id(element): index for index, element in enumerate(root.iter())}
    streams: dict[int, _Stream] = {}
    for block in _entries(root, "IntervalBlock"):
        meter = _parent(block, meters)
        linked = [kind for kind in kinds if meter and kind.own and kind.own in meter.related]
        if not linked and len(kinds) > 1:
            context.note("The feed's links are incomplete, so readings take the type above them.")
        above = [kind for kind in kinds if order[id(kind.element)] < order[id(block.element)]]
        kind = next(iter(linked or above[-1:] or kinds), None)
        place = _parent(meter, places)
        stream = _Stream(kind.element if kind else None, place.title if place else "")
        streams.setdefault(id(meter or kind), stream).blocks.append(block.element)
    return list(streams.values())


def _name(stream: _Stream, with_place: bool) -> str:
    direction = _DIRECTIONS.get(int(_number(stream.kind, "flowDirection", 1)), "energy")
    return f"{stream.place} {direction}".strip() if with_place else direction


def _unit(kind: Element | None, context: Context) -> Unit:
    code = int(_number(kind, "uom", 0))
    symbol = _UNITS.get(code, f"unit {code}") if code else context.options.unit
    if not symbol:
        context.note("The feed names no unit; read as Wh. If that is wrong, give --unit.")
    unit = find_unit(symbol or "Wh")
    is_peak = _number(kind, "dataQualifier") == _MAXIMUM
    if not unit or is_peak or _number(kind, "commodity", 0) not in _ELECTRICITY:
        return Unit(symbol or "", Quantity.OTHER)
    return unit


def _series(stream: _Stream, name: str, context: Context) -> Series:
    usual_s = _number(stream.kind, "intervalLength")
    rows: list[tuple[float, float, float]] = []
    for block in stream.blocks:
        next_s = _number(block, "interval/start")
        for reading in block.iter("IntervalReading"):
            period = reading.find("timePeriod")
            start_s = _number(period, "start", next_s)
            next_s = start_s + _number(period, "duration", usual_s)
            if not 0 <= start_s <= next_s < 4e9:
                raise ValueError(f"reading {len(rows) + 1} has no proper start and duration")
            rows.append((start_s, next_s, _number(reading, "value")))
    start_s, end_s, values = np.array(rows).reshape(-1, 3).T
    exponent = _number(stream.kind, "powerOfTenMultiplier", 0)
    if not abs(exponent) <= 12:
        raise ValueError("powerOfTenMultiplier is out of range")
    ends_s = end_s if (end_s > start_s).all() else None
    lines = np.arange(len(rows))
    unit = _unit(stream.kind, context)
    return Series(name, unit, start_s, ends_s, values * 10**exponent, lines).in_order()


def _to_channel(
    series: Series, kind: Element | None, clock: FileClock, context: Context
) -> Channel:
    series = without_repeats(series, clock, context, lenient=True)
    known = series.known()
    # Utilities also put these kinds on plain interval energy, so the values must agree.
    is_counter = (
        _number(kind, "accumulationBehaviour") in _REGISTER
        and judge(known.time_s, known.values / 1000, called_counter=True).is_counter
    )
    if context.options.values:
        is_counter = context.options.values == "counter"
    summed = series.unit is not None and series.unit.summed
    return (counter_channel if is_counter and summed else mean_channel)(series, clock, context)


def _clock(root: Element, times_s: Floats, context: Context) -> FileClock:
    if zone := chosen_zone(context.options.timezone):
        return zone_clock(zone, times_s)
    local = next(root.iter("LocalTimeParameters"), None)
    standard_s, saving_s = _number(local, "tzOffset", 0), _number(local, "dstOffset", 0)
    if local is None or not abs(standard_s) + abs(saving_s) < DAY_S:
        return FileClock()
    rules = [int(local.findtext(tag) or "0", 16) for tag in ("dstStartRule", "dstEndRule")]
    if not saving_s or not all(1 <= rule >> 28 <= 12 for rule in rules):
        return FileClock(np.array([standard_s]))
    first, last = (1970 + int(time_s / DAY_S / 365.25) for time_s in (times_s.min(), times_s.max()))
    changes = sorted(
        (_rule_local_s(rule, year) - standard_s - before_s, standard_s + saving_s - before_s)
        for year in range(first - 1, last + 2)
        for rule, before_s in zip(rules, (0, saving_s), strict=True)
    )
    changes_s, offsets_s = np.array(changes).T
    return FileClock(offsets_s, changes_s[1:])


def _rule_local_s(rule: int, year: int) -> float:
    """From the top, its bits hold a month, an operator, a day, a weekday, an hour and seconds."""
    month, operator, day, weekday = rule >> 28, rule >> 25 & 7, rule >> 20 & 31, rule >> 17 & 7
    if operator < 2:  # that day of the month, or the weekday on or after it
        earliest = date(year, month, day or 1)
    elif operator < 7:  # the first to the fifth such weekday
        earliest = date(year, month, 1) + timedelta(weeks=operator - 2)
    else:  # the last
        earliest = date(year + month // 12, month % 12 + 1, 1) - timedelta(weeks=1)
    wait = (weekday - earliest.isoweekday()) % 7 if operator else 0
    days = (earliest - date(1970, 1, 1)).days + wait
    return days * DAY_S + (rule >> 12 & 31) * 3600 + (rule & 0xFFF)
