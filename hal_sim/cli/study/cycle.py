"""`fairsun study cycle`"""

import click

from firmware.cli._output import json_option, print_json, print_table, progress


@click.command()
@click.option(
    "--owners",
    "counts",
    type=click.IntRange(1, 20_000),
    multiple=True,
    default=(4, 20, 200, 2000),
    help="How many owners; repeat it for several sites.",
)
@click.option("--cycles", type=click.IntRange(1, 100_000), default=300, help="Timed for each site.")
@json_option
def command(counts: tuple[int, ...], cycles: int, as_json: bool) -> None:
    """Time the owners' part of the site cycle: requests, matching, curtailment and settlement."""
    from hal_sim.studies.cycle import time_cycles

    timings = [time_cycles(count, cycles) for count in progress(counts, "Sites")]
    if as_json:
        print_json({"sites": timings})
        return
    rows = [
        [
            each.owners,
            *(f"{ms:.2f}" for ms in (each.mean_ms, each.median_ms, each.p99_ms, each.worst_ms)),
            f"{each.us_per_owner:.1f}",
        ]
        for each in timings
    ]
    headings = ["Owners", "Mean ms", "Median ms", "99 % ms", "Worst ms", "Mean us an owner"]
    print_table("Processor time of one cycle", headings, rows)
