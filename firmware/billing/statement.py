"""Each owner's flows and money over a period, and closing a period so that they stay."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from decimal import Decimal

from msgspec.structs import replace

from drivers.errors import FairsunError, suggestion
from firmware.billing.accounts import Priced, add_cost, in_order, one_currency, price_days
from firmware.billing.closings import (
    Closing,
    Unbilled,
    as_closed,
    bills_of,
    read_closings,
    unbilled_corrections,
    write_closing,
)
from firmware.billing.combine import combined
from firmware.billing.payments import payments
from firmware.billing.periods import period_in_words
from firmware.billing.readings import meter_readings
from firmware.billing.statement_values import Bill, Closed, Statement, hours_of
from firmware.ledger.books import Books
from firmware.ledger.days import ALL_TIME
from firmware.ledger.editor import SlotEditor
from firmware.ledger.entries import SITE

_ZERO = Decimal(0)
_DAY = timedelta(days=1)


def make_statement(
    books: Books,
    site_name: str,
    first_day: date,
    last_day: date,
    owner: str | None = None,
    other_costs: Decimal = _ZERO,
) -> Statement:
    """`other_costs`, such as insurance, is split equally for the time each owner was in."""
    books.bounds(first_day, last_day)
    with books.reading() as db:
        closings = read_closings(db)
        books, parts, open_day = as_closed(books, db, closings), [], first_day
        for issued in (closing.statement for closing in closings):
            if first_day <= issued.first_day and issued.last_day <= last_day:
                if open_day < issued.first_day:
                    parts.append(_from_slots(books, site_name, open_day, issued.first_day - _DAY))
                parts.append(issued)
                open_day = issued.last_day + _DAY
        if open_day <= last_day:
            is_next = closings and open_day <= closings[-1].statement.last_day + _DAY <= last_day
            corrections = unbilled_corrections(books, closings) if is_next else []
            parts.append(
                _from_slots(books, site_name, open_day, last_day, other_costs, corrections)
            )
        elif other_costs:
            raise FairsunError("That period is closed. Add the cost to an open one.")
        whole = parts[0] if len(parts) == 1 else _joined(books, parts)
        _refuse_if_unbooked(books, whole, owner)
        if whole.closed is None:
            whole = _with_readings_and_payments(books, whole)
    return whole if owner is None else only_for(owner, whole)


def close_period(
    books: Books,
    editor: SlotEditor,
    site_name: str,
    days: tuple[date, date],
    closed: Closed,
    other_costs: Decimal,
) -> Statement:
    """Store a period's statement. Each period after the first adjoins one that is closed."""
    (first_day, last_day), closings = days, read_closings(editor.db)
    bounds_s = as_closed(books, editor.db, closings).bounds(*days)
    books, issued = books.through(editor.db), [closing.statement for closing in closings]
    overlaps = any(each.first_day <= last_day and first_day <= each.last_day for each in issued)
    adjoins = any(
        first_day - each.last_day == _DAY or each.first_day - last_day == _DAY for each in issued
    )
    if overlaps or (issued and not adjoins):
        raise FairsunError(
            f"The books are closed from {issued[0].first_day} to {issued[-1].last_day}. "
            f"Start on {issued[-1].last_day + _DAY}."
        )
    if (editor.journal.reached_s or 0) < bounds_s[1] and not editor.starts(
        bounds_s[1], ALL_TIME[1]
    ):
        raise FairsunError(f"The books have not reached the end of {last_day}. Close it later.")
    statement = replace(make_statement(books, site_name, *days, None, other_costs), closed=closed)
    write_closing(editor.db, bounds_s, Closing(statement, other_costs))
    return statement


def only_for(owner: str, statement: Statement) -> Statement:
    """What one owner may see. Even the site's totals could give a neighbour's demand away."""
    return replace(
        statement,
        owners=[bill for bill in statement.owners if bill.name == owner],
        meter=None,
        payments=[each for each in statement.payments if owner in (each.payer, each.payee)],
    )


def _from_slots(
    books: Books,
    site_name: str,
    first_day: date,
    last_day: date,
    other_costs: Decimal = _ZERO,
    corrections: Sequence[Unbilled] = (),
) -> Statement:
    priced = price_days(books, first_day, last_day, other_costs)
    bills, foreign = priced.bills, dict[str | None, str]()
    for account, line, currency in corrections if bills else ():
        if "" in (currency, priced.currency) or currency == priced.currency:
            add_cost(bills.setdefault(account, _empty_bill(account, bills)), line)
        else:
            foreign[line.corrects] = currency
    statement = _assembled(books, site_name, (first_day, last_day), priced.currency, bills)
    if statement.meter:
        statement.notes.extend(_notes(priced, statement.meter, statement.hours))
    statement.notes.extend(
        f"{period} has changed since it was closed. It is in {currency}, so that is left out here."
        for period, currency in foreign.items()
    )
    return statement


def _joined(books: Books, parts: Sequence[Statement]) -> Statement:
    """Closed periods count as they were issued, so the whole is their sum to the cent."""
    days, bills = (parts[0].first_day, parts[-1].last_day), dict[str, Bill]()
    for account, bill in (each for part in parts for each in bills_of(part).items()):
        bills[account] = combined(bills[account], bill) if account in bills else bill
    currency = one_currency({part.currency for part in parts}, *days)
    statement = _assembled(books, parts[-1].site, days, currency, bills)
    for part in parts:
        period = period_in_words(part.first_day, part.last_day)
        statement.notes.extend(f"{period}: {note}" for note in part.notes)
    return statement


def _assembled(
    books: Books, site_name: str, days: tuple[date, date], currency: str, bills: dict[str, Bill]
) -> Statement:
    start_s, end_s = books.bounds(*days)
    bills = {name: bills[name] for name in sorted(bills, key=in_order)}
    meter = bills.pop(SITE, None)
    return Statement(
        site=site_name,
        first_day=days[0],
        last_day=days[1],
        timezone=str(books.zone),
        hours=(end_s - start_s) / 3600,
        currency=currency,
        owners=list(bills.values()),
        meter=meter and replace(meter, name=site_name),
        payments=[],
        notes=[],
    )


def _with_readings_and_payments(books: Books, statement: Statement) -> Statement:
    """These are of the whole period, and no sum of its parts."""
    readings = meter_readings(books, *books.bounds(statement.first_day, statement.last_day))
    owners = [replace(bill, readings=readings[bill.name]) for bill in statement.owners]
    meter = statement.meter and replace(statement.meter, readings=readings[SITE])
    return replace(statement, owners=owners, meter=meter, payments=payments(owners))


def _empty_bill(name: str, bills: dict[str, Bill]) -> Bill:
    """For someone who has left, and has only a correction."""
    zero, like = 0 * abs(bills[SITE].total), list(bills.values())[-1]
    return Bill(name, dict.fromkeys(like.kwh, 0.0), [], zero, zero, zero, 0.0, 0.0, zero, zero)


def _refuse_if_unbooked(books: Books, statement: Statement, owner: str | None) -> None:
    if statement.meter and owner in (None, *(bill.name for bill in statement.owners)):
        return
    if owner is not None and owner not in (owners := books.owners()) and owners:
        raise FairsunError(f"The ledger has no owner `{owner}`. {suggestion(owner, owners)}")
    span = books.span()
    held = f"The ledger runs from {span[0]} to {span[1]}." if span else "The ledger is empty."
    period = f"from {statement.first_day} to {statement.last_day}"
    raise FairsunError(f"Nothing was booked {f'for {owner} ' if owner else ''}{period}. {held}")


def _notes(priced: Priced, meter: Bill, hours: float) -> Iterator[str]:
    if not priced.is_balanced:
        yield "These books do not balance. Run `fairsun ledger verify` before anyone pays."
    if abs(meter.booked_hours - hours) >= 0.05:
        yield f"The ledger holds {meter.booked_hours:g} h for this period of {hours:g} h."
    if guessed := hours_of(priced.estimated_price_ms):
        yield f"Missing day-ahead prices are estimated for {guessed:g} h."
