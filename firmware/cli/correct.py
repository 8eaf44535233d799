"""`fairsun correct`"""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from drivers.errors import FairsunError
from firmware.cli._books import by_option, is_confirmed, open_site, yes_option
from firmware.cli._output import FILE, Number, json_option, print_json, print_table

if TYPE_CHECKING:
    from firmware.ledger.books import Books
    from firmware.site.treasury import Change, Outcome

_KWH = Number(0, 1e9)
_CLOCK_FORMATS = map("".join, product(["%Y-%m-%d"], " T", ["%H:%M"], ["", ":%S"], ["", "%z"]))
_TIME = click.DateTime([*_CLOCK_FORMATS, "%Y-%m-%d"])
_PERIOD = "A year, month or day, or a range: 2026-03, 2026-03-29, 2026-01..2026-03."


def _signed(function: Callable[..., None]) -> Callable[..., None]:
    reason = click.option("--reason", help="Why, for the record. Needed to save.")
    site_file = click.argument("site_file", type=FILE)
    return site_file(reason(by_option(yes_option(json_option(function)))))


def _meter_options(function: Callable[..., None]) -> Callable[..., None]:
    meter = click.option(
        "--meter", required=True, help="An owner's name, or the meter's name in the status."
    )
    at = click.option("--at", type=_TIME, required=True, metavar="TIME", help="2026-03-31 18:00")
    return meter(at(function))


@click.group()
def command() -> None:
    """Put the books right. Each correction is previewed, recorded, and can be undone."""


@command.command()
@click.option("--period", required=True, help=_PERIOD)
@_signed
def price(site_file: Path, period: str, **options: Any) -> None:
    """Price a past period again, by the tariff that the site file now gives for it."""
    from firmware.billing.periods import parse_period
    from firmware.site.treasury import new_prices

    config, books = open_site(site_file)
    _make(books, new_prices(config, books, *parse_period(period)), options)


@command.command()
@click.option("--from", "leaver", required=True, help="The owner who was booked.")
@click.option("--to", "newcomer", required=True, help="Who should have been.")
@click.option("--period", help=f"{_PERIOD} By default, from the newcomer's `joins` on.")
@_signed
def move(site_file: Path, leaver: str, newcomer: str, period: str | None, **options: Any) -> None:
    """Book a move that was reported late. Edit the site file and reload the daemon first."""
    from firmware.billing.periods import parse_period
    from firmware.site.treasury import late_move

    config, books = open_site(site_file)
    days = None if period is None else parse_period(period)
    _make(books, late_move(config, books, (leaver, newcomer), days), options)


@command.command()
@_meter_options
@click.option("--kwh", type=_KWH, required=True, help="What its import counter showed.")
@click.option("--export-kwh", type=_KWH, help="What its export counter showed.")
@_signed
def reading(
    site_file: Path, meter: str, at: datetime, kwh: float, export_kwh: float | None, **options: Any
) -> None:
    """Enter a reading taken by eye, as of a meter that is silent or has no counter to read."""
    from firmware.site.treasury import meter_values

    config, books = open_site(site_file)
    exports = None if export_kwh is None else (export_kwh, export_kwh)
    _make(books, meter_values(config, meter, at, (kwh, kwh), exports), options)


@command.command("meter")
@_meter_options
@click.option("--old-kwh", type=_KWH, required=True, help="The old meter's last import reading.")
@click.option("--new-kwh", type=_KWH, required=True, help="The new meter's first.")
@click.option("--export-kwh", type=_KWH, nargs=2, metavar="OLD NEW", help="The same for export.")
@_signed
def replaced_meter(
    site_file: Path,
    meter: str,
    at: datetime,
    old_kwh: float,
    new_kwh: float,
    export_kwh: tuple[float, float] | None,
    **options: Any,
) -> None:
    """Record a replaced meter, with the readings from the fitter's report."""
    from firmware.site.treasury import meter_values

    config, books = open_site(site_file)
    _make(books, meter_values(config, meter, at, (old_kwh, new_kwh), export_kwh), options)


@command.command()
@_signed
@click.argument("number", type=int)
def undo(site_file: Path, number: int, **options: Any) -> None:
    """Take back the correction with this NUMBER. It stays in the list, marked as undone."""
    from firmware.site import treasury

    _carry_out(partial(treasury.undo, open_site(site_file)[1], number), **options)


@command.command("list")
@click.argument("site_file", type=FILE)
@json_option
def list_all(site_file: Path, as_json: bool) -> None:
    """Show every correction: what, who, when and why."""
    from msgspec.structs import asdict

    from firmware.ledger.corrections import read_corrections

    _, books = open_site(site_file)
    with books.reading() as db:
        numbered = list(enumerate(read_corrections(db).values(), 1))
    if as_json:
        print_json({"corrections": [{"number": n, **asdict(each)} for n, each in numbered]})
        return
    for number, each in numbered:
        click.echo(f"{number}. {each.summary}")
        for verb, signed in ("Made", each.made), ("Undone", each.undone):
            if signed:
                when = f"{signed.at.astimezone(books.zone):%Y-%m-%d %H:%M}"
                click.echo(f"   {verb} by {signed.by} on {when}: {signed.reason}")
    if not numbered:
        click.echo("There are no corrections.")


def _make(books: "Books", change: "Change", options: dict[str, Any]) -> None:
    from firmware.site.treasury import make

    _carry_out(partial(make, books, change), **options)


def _carry_out(
    attempt: Callable[..., "Outcome"], reason: str | None, by: str, yes: bool, as_json: bool
) -> None:
    from firmware.ledger.corrections import sign

    if yes and reason is None:
        raise FairsunError("Say why with --reason, for the record.")
    outcome = attempt(sign(by, "A preview." if reason is None else reason), save=yes)
    if as_json:
        print_json(outcome)
        return
    _print(outcome)
    if not yes and reason is not None and is_confirmed():
        outcome = attempt(sign(by, reason), save=True)
    if outcome.saved:
        click.echo(f"Saved. It is number {outcome.number} in `fairsun correct list`.")
    else:
        click.echo(f"Nothing was saved. To save it, add {'--reason and ' * (reason is None)}--yes.")


def _print(outcome: "Outcome") -> None:
    preview = outcome.preview
    click.echo(f"{outcome.summary}\n")
    print_table(
        f"{preview.first_day} to {preview.last_day}",
        ["Account", "kWh before", "kWh after", "Bill before", "Bill after", "Change"],
        [
            [
                each.name or "The site",
                *(f"{kwh:z,.2f}" for kwh in each.demand_kwh),
                *(f"{total:,f}" for total in each.total),
                f"{each.total[1] - each.total[0]:+,f}",
            ]
            for each in preview.effects
        ],
    )
    if preview.closed:
        click.echo(
            f"Closed, so corrected by a line in the open period: {', '.join(preview.closed)}."
        )
