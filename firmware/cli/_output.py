"""How commands print: results to standard output, progress to standard error."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
import msgspec

from drivers.hal import Finding

T = TypeVar("T")

FILE = click.Path(path_type=Path)  # the reader reports a missing file, with its remedy

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


class Number(click.FloatRange):
    """A `FloatRange` that refuses nan and inf."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not an ordinary number.", param, ctx)
        return number


def print_json(document: object) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(document), indent=2))


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Cells are plain text, never markup. Columns after the first align right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(title, style="bold"), title_justify="left", box=box.SIMPLE_HEAD)
    for index, heading in enumerate(headings):
        table.add_column(Text(heading), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    console = Console()
    # A pipe has no width to fit, and folding would split its numbers.
    (console if console.is_terminal else Console(width=240)).print(table)


def print_findings(findings: Iterable[Finding]) -> None:
    colours = {"ok": "green", "warning": "yellow", "fault": "red"}
    for finding in findings:
        level = click.style(f"{finding.level:<8}", fg=colours[finding.level])
        click.echo(f"{level}{finding.part}: {finding.message}")
        if finding.remedy:
            click.echo(f"{'':<8}{finding.remedy}")


def report_findings(findings: Sequence[Finding], as_json: bool) -> None:
    """Print them, then exit with status 1 if any is a fault."""
    if as_json:
        print_json({"findings": findings})
    else:
        print_findings(findings)
    if any(finding.level == "fault" for finding in findings):
        raise SystemExit(1)


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield `items` under a progress bar on standard error."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(console=console, transient=console.is_terminal, redirect_stdout=False)
    with bar:
        yield from bar.track(items, total=total, description=description)
