"""`fairsun compliance`: the log of the operator's limits."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from drivers.errors import FairsunError
from firmware.cli._output import FILE, json_option, print_table

if TYPE_CHECKING:
    from zoneinfo import ZoneInfo

    from firmware.operator.entry import Entry

_HEADINGS = ["from", "for", "what", "limit kW", "within after", "worst kW", "over Wh", "note"]


@click.command("compliance")
@click.argument("site_file", metavar="SITE.toml", type=FILE)
@click.option("--period", help="2026, 2026-03, 2026-03-29 or FIRST..LAST; all if left out.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@json_option
def command(site_file: Path, period: str | None, as_csv: bool, as_json: bool) -> None:
    """Show each limit from the grid's operator, and how the site kept to it.

    It reads the log on disk, so the daemon need not be running.
    """
    from firmware.config.site import load_site
    from firmware.operator import export

    if as_csv and as_json:
        raise click.UsageError("Give --csv or --json, not both.")
    config = load_site(site_file)
    entries, unreadable = export.read_log(config, period)
    if config.operator is None and not entries:
        raise FairsunError(f"{site_file} has no [operator] table, so nothing is logged.")
    if unreadable:
        click.echo(f"Left out, as damaged: {unreadable} line(s) or file(s).", err=True)
    if as_json:
        click.echo(msgspec.json.format(export.as_json(config, entries, unreadable), indent=2))
    elif as_csv:
        click.echo(export.as_csv(config, entries), nl=False)
    elif entries:
        rows = (_row(each, config.zone) for each in entries)
        print_table(f"{config.name}: the operator's limits", _HEADINGS, rows)
    else:
        click.echo("The log has no entry for that time.")


def _row(entry: "Entry", zone: "ZoneInfo") -> list[str]:
    start = f"{datetime.fromtimestamp(entry.start_utc_s, zone):%Y-%m-%d %H:%M:%S}"
    head = [start + "?" * (not entry.clock_set), _duration(entry.duration_s) + "+" * entry.is_open]
    if entry.limit_w is None:
        is_down = entry.event == "down"
        what = f"down after a {entry.cause}" if is_down else f"{entry.kind} not measured"
        return [*head, what, "", "", "", "", ""]
    limits_w = [entry.limit_w, *([entry.highest_limit_w] if entry.highest_limit_w else [])]
    return [
        *head,
        f"{entry.kind} by {entry.source}",
        " to ".join(f"{limit_w / 1000:.2f}" for limit_w in limits_w),
        "not seen" if entry.within_after_s is None else _duration(entry.within_after_s),
        f"{entry.worst_excess_w / 1000:.2f}",
        f"{entry.over_wh:.1f}",
        ": ".join(filter(None, [entry.cause, entry.reference])),
    ]


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
