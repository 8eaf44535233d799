"""The compliance log of a period, as JSON or CSV."""

import csv
import io
import math
from collections.abc import Iterable
from datetime import date, datetime, time
from zoneinfo import ZoneInfo

import msgspec
from msgspec import structs

from drivers.errors import FairsunError
from firmware.billing.periods import parse_period
from firmware.billing.statement_formats import text_cell
from firmware.config.site import SiteConfig
from firmware.operator.entry import ComplianceLog, Entry
from firmware.operator.files import LogReader


def read_log(
    config: SiteConfig, period: str | None, unwritten: Iterable[Entry] = ()
) -> tuple[list[Entry], int]:
    """Return the entries that overlap a period, and how many lines could not be read."""
    start_s, end_s = -math.inf, math.inf
    if period is not None:
        first_day, last_day = parse_period(period)
        if last_day < first_day:
            raise FairsunError(f"`{period[:40]}` ends before it begins. Swap the two.")
        start_s = _utc_s(first_day, time.min, config.zone)
        end_s = _utc_s(last_day, time.max, config.zone)
    reader = LogReader(config.state_dir)
    return reader.entries(start_s, end_s, unwritten), reader.unreadable


def as_json(config: SiteConfig, entries: list[Entry], unreadable: int) -> bytes:
    log = ComplianceLog(
        site=config.name, timezone=config.timezone, unreadable=unreadable, entries=entries
    )
    return msgspec.json.encode(log)


def as_csv(config: SiteConfig, entries: list[Entry]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(name.removesuffix("_utc_s") for name in Entry.__struct_fields__)
    for entry in entries:
        writer.writerow(_cell(*field, config.zone) for field in structs.asdict(entry).items())
    return text.getvalue().encode()


def _cell(name: str, value: object, zone: ZoneInfo) -> object:
    if isinstance(value, float) and name.endswith("_utc_s"):
        return datetime.fromtimestamp(value, zone).isoformat(timespec="seconds")
    if isinstance(value, str):
        return text_cell(value)
    return int(value) if isinstance(value, bool) else value


def _utc_s(day: date, at: time, zone: ZoneInfo) -> float:
    return datetime.combine(day, at, zone).timestamp()
