"""`fairsun study ledger`"""

from pathlib import Path
from tempfile import TemporaryDirectory

import click

from firmware.cli._output import json_option, print_json, print_table, progress


@click.command()
@click.option("--owners", type=click.IntRange(1, 200), default=20)
@click.option("--days", type=click.IntRange(1, 3660), default=365, help="The length of history.")
@click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Work in a temporary folder here, to measure this disk.",
)
@json_option
def command(owners: int, days: int, folder: Path | None, as_json: bool) -> None:
    """Measure the ledger's wear on the disk, its size and how fast it answers."""
    from hal_sim.studies.ledger import measure

    with TemporaryDirectory(dir=folder) as scratch:
        result = measure(Path(scratch), owners, days, progress)
    if as_json:
        print_json(result)
        return
    rows = [
        ("Written in a day, MB", result.written_mb_a_day or "not counted on this disk"),
        ("Size of the file, MB", result.file_mb),
        ("Daily history of the site and every owner, ms", result.history_ms),
        ("Statement for a month, ms", result.month_statement_ms),
        ("Statement for all days, ms", result.whole_statement_ms),
    ]
    print_table(f"The ledger of {owners} owners over {days} days", ["Measure", "Value"], rows)
