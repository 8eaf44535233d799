"""Day first or month first: worked out from the whole column, or asked."""

import re

import numpy as np

from firmware.traces.arrays import Floats, Ints
from firmware.traces.context import Context, quoted
from firmware.traces.sheet import Column
from firmware.traces.stamps import Stamps

FIRST_YEAR, LAST_YEAR = 1950, 2100


def date_order(column: Column, stamps: Stamps, hint: str, lines: Ints, context: Context) -> str:
    """An order in which every row is a date. `hint` is a heading that may spell it out."""
    if not stamps.unordered.any():
        orders = ["dmy"]
    elif context.options.dates:
        orders = [context.options.dates]
    else:
        orders = ["dmy", "mdy", "ymd"] if np.nanmax(stamps.year) < 100 else ["dmy", "mdy"]
    readings = {order: to_days(stamps, order)[column.codes] for order in orders}
    possible = {order: days for order, days in readings.items() if not np.isnan(days).any()}
    if not possible:
        row = np.isnan(min(readings.values(), key=lambda days: np.isnan(days).sum())).argmax()
        raise context.error(
            f"{quoted(column[row])} is not a date between {FIRST_YEAR} and {LAST_YEAR} in the "
            "order of the others. Mend it, or check --dates.",
            lines[row],
        )
    best = _likeliest(possible) if len(possible) > 1 else list(possible)
    if all(np.array_equal(possible[order], possible[best[0]]) for order in best):
        return best[0]
    if order := _customary_order(column[0], hint):
        return order
    row = (possible["dmy"] != possible["mdy"]).argmax()
    raise context.error(
        f"{quoted(column[row])} may have the day or the month first, and no other row shows which. "
        "Give --dates dmy or --dates mdy.",
        lines[row],
    )


def to_days(stamps: Stamps, order: str) -> Floats:
    """Days since 1970; NaN for what is no date."""
    year, month, day = stamps.year, stamps.month, stamps.day
    swap = stamps.unordered
    if order == "mdy":
        month, day = np.where(swap, day, month), np.where(swap, month, day)
    elif order == "ymd":
        year, day = np.where(swap, day, year), np.where(swap, year, day)
    year = np.where(year < 100, (year + 30) % 100 + 1970, year)
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first, following = month_start_day(months), month_start_day(months + 1)
    return np.where(valid & (day >= 1) & (day <= following - first), first + day - 1, np.nan)


def month_start_day(months: Ints) -> Ints:
    """Both count from January 1970."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def month_of_day(days: Floats | Ints) -> Ints:
    return np.floor(days).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _likeliest(readings: dict[str, Floats]) -> list[str]:
    """The orders under which the rows follow one another best."""
    merits = {order: _merit(days) for order, days in readings.items()}
    best = [order for order, merit in merits.items() if merit == max(merits.values())]
    return [order for order in best if order != "ymd"] or best  # the year is rarely first


def _merit(days: Floats) -> tuple[int, bool]:
    distinct = np.unique(days)
    steps = np.diff(distinct)
    # Nobody exports the hours of one day in each month, but monthly totals are common.
    usual = [1] if len(days) >= 8 * len(distinct) else [1, 7, 28, 29, 30, 31]
    regular = int(np.isin(steps, usual).sum())
    moves = np.diff(days)
    return regular if 2 * regular >= len(steps) else 0, bool(
        (moves >= 0).all() or (moves <= 0).all()
    )


def _customary_order(sample: str, hint: str) -> str | None:
    if re.search(r"mm?[-/.]dd?[-/.]yy", hint, re.I):
        return "mdy"
    if re.search(r"(?:dd?|tt|jj)[-/.]mm?[-/.]", hint, re.I) or re.search(
        r"\d\. ?\d+\. ?\d", sample
    ):
        return "dmy"
    return None
