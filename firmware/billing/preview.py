"""What a change to the books does to each owner's bill."""

from collections import defaultdict
from datetime import date
from decimal import Decimal

from msgspec import Struct

from firmware.billing.accounts import in_order, price_days
from firmware.billing.closings import read_closings
from firmware.billing.periods import by_month, end_of_month, period_in_words
from firmware.ledger.books import Books
from firmware.ledger.entries import SITE


class Effect(Struct):
    """One account over the days that a change touches, before and after it."""

    name: str | None  # None is the site at its grid meter
    demand_kwh: tuple[float, float]
    total: tuple[Decimal, Decimal]


class Preview(Struct):
    first_day: date
    last_day: date
    effects: list[Effect]
    closed: list[str]  # the closed periods among those days


def preview(before: Books, after: Books, first_day: date, last_day: date) -> Preview:
    """Compare whole months, since tiers and the guarantee are worked out by the month."""
    first_day, last_day = first_day.replace(day=1), end_of_month(last_day)
    old, new = (_totals(books, first_day, last_day) for books in (before, after))
    effects = [
        Effect(name or None, (old[name][0], new[name][0]), (old[name][1], new[name][1]))
        for name in sorted({*old, *new}, key=in_order)
    ]
    with after.reading() as db:
        periods = [
            (each.statement.first_day, each.statement.last_day) for each in read_closings(db)
        ]
    closed = [
        period_in_words(*days) for days in periods if days[0] <= last_day and first_day <= days[1]
    ]
    return Preview(first_day, last_day, effects, closed)


def _totals(books: Books, first_day: date, last_day: date) -> dict[str, tuple[float, Decimal]]:
    totals: dict[str, tuple[float, Decimal]] = defaultdict(lambda: (0.0, Decimal(0)))
    for days in by_month(first_day, last_day):
        for name, bill in price_days(books, *days, Decimal(0), as_billed=False).bills.items():
            kwh = totals[name][0] + bill.kwh["load" if name == SITE else "demand"]
            totals[name] = round(kwh, 3), totals[name][1] + bill.total
    return totals
