"""`fairsun trace`: show what the reader makes of a file."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from firmware.cli._output import FILE, json_option, print_json, print_table
from firmware.cli._reading import reading_options

if TYPE_CHECKING:
    from firmware.traces import ReadOptions
    from firmware.traces.summary import ChannelSummary

_MEAN_UNITS = {"irradiance": "W/m2", "temperature": "C", "price": "per kWh"}


@click.command("trace")
@click.argument("file", type=FILE)
@json_option
@reading_options
def command(file: Path, as_json: bool, reading: "ReadOptions") -> None:
    """Show the channels, units, span, gaps and totals of a meter or inverter export.

    FILE is CSV, xlsx, Green Button XML, NEM12 or JSON, or a zip file or folder of them with one
    file for each home. The limit is 256 MiB a file, or 64 MiB of XML, JSON or unpacked workbook.
    """
    from firmware.traces import read_trace
    from firmware.traces.summary import summarise

    summary = summarise(read_trace(file, reading))
    if as_json:
        print_json(summary)
        return
    headings = ["Channel", "Total", "Read as", "Step", "From", "Until", "Gaps"]
    print_table("Channels", headings, map(_row, summary.channels))
    if summary.other_columns:
        click.echo(f"Not energy: {', '.join(summary.other_columns)}")
    for note in summary.notes:
        click.echo(f"Note: {note}")


def _row(channel: "ChannelSummary") -> list[str]:
    if channel.kwh is None:
        total = f"mean {channel.mean:.4g} {_MEAN_UNITS[channel.quantity]}"
    else:
        total = f"{channel.kwh:,.3f} kWh"
    gaps = f"{channel.gap_count:,} ({_duration(channel.gap_s)})" if channel.gap_count else "none"
    span = [moment.replace("T", " ") for moment in (channel.start, channel.end)]
    read_as = f"{channel.unit}, {channel.read_as}"
    return [channel.name, total, read_as, _duration(channel.step_s), *span, gaps]


def _duration(seconds: float) -> str:
    for size_s, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 0.99 * size_s:
            return f"{seconds / size_s:.3g} {unit}"
    return f"{seconds:.3g} s"
