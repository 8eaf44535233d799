"""The routes that read the ledger: history and statements."""

import csv
import io
from datetime import date, datetime
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Literal
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Meta, Struct
from starlette.exceptions import HTTPException
from starlette.responses import Response

from firmware.access.rate import BURST
from firmware.billing.periods import parse_period
from firmware.billing.statement import make_statement
from firmware.billing.statement_formats import as_csv, as_html
from firmware.ledger.books import Resolution, Totals
from firmware.values.flows import UWH_PER_WH, OwnerFlows
from firmware.web.endpoint import JSON, Call
from firmware.web.sharing import packed_response

if TYPE_CHECKING:
    from firmware.site.site import Site

_MEDIA_TYPES = {"json": JSON, "csv": "text/csv", "html": "text/html"}
# A printable statement carries its own styles, and may run nothing.
_PRINTABLE = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"

_SITE_FLOWS = ("available", "solar", "load", "charge", "discharge", "import", "export", "netting")
# An owner's netting is left out: by the quarter-hour, it traces the neighbours' imports.
_OWNER_FLOWS = (
    *("solar", "demand", "charge", "discharge", "send_to_grid", "draw_from_grid", "borrow"),
    *("lend", "common", "curtailed", "loss", "adjustment"),
)

Period = Annotated[
    str, Meta(description="2026, 2026-03, 2026-03-29 or FIRST..LAST, in the site's time zone.")
]


class SiteQuery(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    site: Annotated[str | None, Meta(description="Needed only in the demo, which has three.")] = (
        None
    )


class OwnerQuery(SiteQuery, frozen=True, kw_only=True):
    owner: Annotated[str | None, Meta(description="An owner's token implies its owner.")] = None


class HistoryQuery(OwnerQuery, frozen=True, kw_only=True):
    period: Period
    by: Annotated[Resolution, Meta(description="One row for each; a slot is 15 minutes.")] = "day"
    format: Literal["json", "csv"] = "json"


class StatementQuery(OwnerQuery, frozen=True, kw_only=True):
    period: Period
    format: Literal["json", "csv", "html"] = "json"


class HistoryRow(Struct):
    start_s: float
    wh: dict[str, float]
    stored_wh: float
    bill: Decimal
    saving: Decimal
    estimated: bool


class History(Struct, kw_only=True):
    """Energy by flow, in Wh, for the site or one owner. A time with no records has no row."""

    version: Literal[1] = 1
    site: str
    owner: str | None
    timezone: str
    currency: str
    first_day: date | None  # of the whole ledger
    rows: list[HistoryRow]


async def history(call: Call, query: HistoryQuery) -> Response:
    """Energy and money over a period, for the site or one owner."""
    site, owner = call.site(query.site), call.owner(query.owner)
    first_day, last_day = parse_period(query.period)
    if query.by == "slot":
        _charge_by_the_day(call, first_day, last_day, 2.0)

    def read() -> bytes:
        books = site.ledger.books
        _check_known(site, owner)
        span = books.span()
        document = History(
            site=site.config.name,
            owner=owner,
            timezone=site.config.timezone,
            currency=site.tariff.currency_at(books.bounds(last_day, last_day)[0]),
            first_day=span[0] if span else None,
            rows=[_row(totals) for totals in books.history(query.by, first_day, last_day, owner)],
        )
        return _history_csv(document) if query.format == "csv" else msgspec.json.encode(document)

    packed = await call.services.archive.packed((query, owner), read)
    headers = download_headers(query.format, f"history-{first_day}-{last_day}")
    return packed_response(call.request, packed, _MEDIA_TYPES[query.format], headers)


async def statement(call: Call, query: StatementQuery) -> Response:
    """The statement for a period: one owner's, or everyone's with who pays whom."""
    site, owner = call.site(query.site), call.owner(query.owner)
    first_day, last_day = parse_period(query.period)
    _charge_by_the_day(call, first_day, last_day, 0.5)

    def read() -> bytes:
        _check_known(site, owner)
        made = make_statement(site.ledger.books, site.config.name, first_day, last_day, owner)
        if query.format == "json":
            return msgspec.json.encode(made)
        return (as_csv(made) if query.format == "csv" else as_html(made)).encode()

    packed = await call.services.archive.packed((query, owner), read)
    headers = download_headers(query.format, f"statement-{first_day}-{last_day}")
    return packed_response(call.request, packed, _MEDIA_TYPES[query.format], headers)


def _charge_by_the_day(call: Call, first_day: date, last_day: date, cost_a_day: float) -> None:
    """Long reads cost more, so that one caller cannot keep the only reader to themselves."""
    days = max((last_day - first_day).days, 0)
    call.services.guard.charge(call.grant, min(days * cost_a_day, BURST / 2))


def _check_known(site: "Site", owner: str | None) -> None:
    """A mistyped name must not look like an owner who used nothing."""
    present = [each.name for each in site.status.owners] if site.status else []
    if owner is not None and owner not in present and owner not in site.ledger.books.owners():
        raise HTTPException(404, f"No owner is named `{owner}`. Check the spelling.")


def download_headers(form: str, file_name: str) -> dict[str, str]:
    if form == "csv":
        return {"Content-Disposition": f'attachment; filename="{file_name}.csv"'}
    return {"Content-Security-Policy": _PRINTABLE} if form == "html" else {}


def _row(totals: Totals) -> HistoryRow:
    names = _OWNER_FLOWS if isinstance(totals.flows, OwnerFlows) else _SITE_FLOWS
    return HistoryRow(
        start_s=totals.start_s,
        wh={name: round(getattr(totals.flows, f"{name}_uwh") / UWH_PER_WH, 3) for name in names},
        stored_wh=round(totals.stored_uwh / UWH_PER_WH, 3),
        bill=totals.bill,
        saving=totals.saving,
        estimated=totals.estimated,
    )


def _history_csv(document: History) -> bytes:
    """Only times and numbers: no name can reach a cell."""
    text, zone = io.StringIO(), ZoneInfo(document.timezone)
    flows = [f"{flow}_wh" for flow in document.rows[0].wh] if document.rows else []
    writer = csv.writer(text)
    writer.writerow(["start", *flows, "stored_wh", "bill", "saving", "estimated"])
    for row in document.rows:
        start = datetime.fromtimestamp(row.start_s, zone).isoformat()
        amounts = [f"{row.bill:f}", f"{row.saving:f}"]
        writer.writerow([start, *row.wh.values(), row.stored_wh, *amounts, int(row.estimated)])
    return text.getvalue().encode()
