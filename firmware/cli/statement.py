"""`fairsun statement`"""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from drivers.errors import FairsunError
from firmware.cli._books import open_site, other_costs_option
from firmware.cli._output import FILE, json_option, print_table

if TYPE_CHECKING:
    from firmware.billing.statement_values import Statement
    from firmware.ledger.books import Books

_FORMATS = ("table", "csv", "html", "json")


@click.command()
@click.argument("site_file", type=FILE)
@click.option(
    "--period",
    help="A year, month or day, or a range: 2026, 2026-03, 2026-03-29, 2026-01..2026-03. "
    "By default, the last month in the ledger.",
)
@click.option("--owner", help="Show only what this owner may see.")
@other_costs_option
@click.option(
    "--format",
    "form",
    type=click.Choice(_FORMATS, case_sensitive=False),
    help="By default, the one that the name of --output ends in, or a table.",
)
@click.option("--output", "-o", type=FILE, help="Write CSV, a printable page or JSON to this file.")
@json_option
def command(
    site_file: Path,
    period: str | None,
    owner: str | None,
    other_costs: float | None,
    form: str | None,
    output: Path | None,
    as_json: bool,
) -> None:
    """Show each owner's energy, bill and saving, and who pays whom."""
    from firmware.billing.periods import parse_period
    from firmware.billing.statement import make_statement
    from firmware.values.slots import exact

    form = _choose_format("json" if as_json else form, output)
    config, books = open_site(site_file)
    days = _last_month(books) if period is None else parse_period(period)
    statement = make_statement(books, config.name, *days, owner, exact(other_costs or 0))
    if form == "table":
        print_statement(statement)
        if statement.meter:
            click.echo("For one owner's flows and prices, add --owner NAME.")
    elif output is None:
        click.echo(_render(statement, form), nl=False)
    else:
        # Without the mark, Excel reads a CSV file in the local code page.
        output.write_bytes(
            _render(statement, form).encode("utf-8-sig" if form == "csv" else "utf-8")
        )
        click.echo(f"Wrote {output}.", err=True)


def _choose_format(form: str | None, output: Path | None) -> str:
    if output is None:
        return form or "table"
    form = form or output.suffix.lower().lstrip(".")
    if form not in _FORMATS[1:]:
        raise FairsunError("End the name of --output in .csv, .html or .json, or give --format.")
    return form


def _last_month(books: "Books") -> tuple[date, date]:
    if span := books.span():
        return span[1].replace(day=1), span[1]
    raise FairsunError(
        f"{books.location}: nothing is booked yet. Let `fairsun run` run a minute. "
        'With no network time that takes an hour, unless the site file has `clock = "trusted"`.'
    )


def _render(statement: "Statement", form: str) -> str:
    from firmware.billing.statement_formats import as_csv, as_html

    if form == "json":
        return msgspec.json.format(msgspec.json.encode(statement), indent=2).decode() + "\n"
    return as_csv(statement) if form == "csv" else as_html(statement)


def print_statement(statement: "Statement") -> None:
    """The site's summary, or with one owner, their sheet."""
    from firmware.billing.statement_formats import period_of, sections

    section = next(sections(statement))
    click.echo(f"{section.title}: {period_of(statement)}")
    for note in section.notes:
        click.echo(note)
    click.echo()
    for table in section.tables:
        if table.rows:
            print_table(table.title, table.headings, table.rows)
