"""Periods of whole local days, as people write them and as months divide them."""

import calendar
import re
from collections.abc import Iterator
from datetime import date, timedelta

from drivers.errors import FairsunError


def parse_period(text: str) -> tuple[date, date]:
    """The first and last day of a year, a month, a day, or two of those joined by `..`."""
    first, dots, last = text.partition("..")
    return _days_of(first, text)[0], _days_of(last if dots else first, text)[1]


def _days_of(text: str, whole: str) -> tuple[date, date]:
    try:
        if found := re.fullmatch(r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?))?)?", text.strip()):
            year, month, day = (int(part) if part else None for part in found.groups())
            first = date(year or 0, 1 if month is None else month, 1 if day is None else day)
            last = first.replace(month=month or 12)
            return first, last.replace(day=day or calendar.monthrange(last.year, last.month)[1])
    except ValueError:
        pass
    raise FairsunError(
        f"`{whole[:40]}` is not a period. Write 2026, 2026-03, 2026-03-29 or 2026-01..2026-03."
    )


def period_in_words(first_day: date, last_day: date) -> str:
    """The inverse of `parse_period`."""
    if first_day.day == 1 and last_day == end_of_month(first_day):
        return f"{first_day:%Y-%m}"
    return str(first_day) if first_day == last_day else f"{first_day}..{last_day}"


def by_month(first_day: date, last_day: date) -> Iterator[tuple[date, date]]:
    while first_day <= last_day:
        yield first_day, min(end_of_month(first_day), last_day)
        first_day = end_of_month(first_day) + timedelta(days=1)


def end_of_month(day: date) -> date:
    return day.replace(day=calendar.monthrange(day.year, day.month)[1])
