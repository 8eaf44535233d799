"""The options that settle an ambiguous file, for every command that reads one."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

import click

_OPTIONS = {
    "timezone": click.option(
        "--timezone", metavar="ZONE", help="Zone of the file's times, such as Europe/Paris."
    ),
    "dates": click.option(
        "--dates", type=click.Choice(["dmy", "mdy", "ymd"]), help="Order of day, month and year."
    ),
    "decimal": click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark."
    ),
    "encoding": click.option(
        "--encoding", metavar="NAME", help="Code page of a file that is not Unicode."
    ),
    "unit": click.option("--unit", help="Unit of columns that name none, such as kWh or W."),
    "values": click.option(
        "--values",
        type=click.Choice(["interval", "counter"]),
        help="Whether energy is each interval's own or a running meter reading.",
    ),
    "stamps": click.option(
        "--stamps",
        type=click.Choice(["start", "end"]),
        help="Which end of its interval a row's time marks.",
    ),
    "sheet": click.option("--sheet", metavar="NAME", help="The sheet of a workbook to read."),
}


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options to a command, which gets them as `reading: ReadOptions`."""

    @wraps(command)
    def gather(**arguments: Any) -> None:
        from firmware.traces import ReadOptions

        reading = ReadOptions(**{name: arguments.pop(name) for name in _OPTIONS})
        command(reading=reading, **arguments)

    decorated: Callable[..., None] = gather
    for option in reversed(_OPTIONS.values()):
        decorated = option(decorated)
    return decorated


def print_notes(notes: Iterable[str]) -> None:
    """Show what a reader assumed or repaired, on standard error."""
    for note in notes:
        click.echo(f"Note: {note}", err=True)
