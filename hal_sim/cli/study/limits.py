"""`fairsun study limits`"""

from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

import click

from firmware.cli._output import FILE, json_option, print_json, print_table, progress
from firmware.cli._reading import reading_options

if TYPE_CHECKING:
    from firmware.traces import ReadOptions


@click.command()
@click.option("--seeds", type=click.IntRange(1, 100), default=5, help="Runs of each case.")
@click.option("--irradiance", type=FILE, help="Measured sun; its brightest hour is used.")
@click.option("--plots", type=FILE, metavar="DIR", help="Save a picture here.")
@json_option
@reading_options
def command(
    seeds: int, irradiance: Path | None, plots: Path | None, as_json: bool, reading: "ReadOptions"
) -> None:
    """Hold one site's limits on import, phases, kVA and voltage."""
    from hal_sim.studies import limits
    from hal_sim.world.replay import brightest_hour

    sun_w_m2 = brightest_hour(irradiance, reading) if irradiance else None
    flows = [
        [limits.score_flow(case, seed) for seed in range(seeds)]
        for case in progress(limits.FLOW_CASES, "Flows")
    ]
    volts = [
        [limits.score_voltage(case, seed, sun_w_m2) for seed in range(seeds)]
        for case in progress(limits.VOLTAGE_CASES, "Voltage")
    ]
    if plots:
        limits.plot(plots, sun_w_m2)
    if as_json:
        print_json(
            {
                "flows": [run for runs in flows for run in runs],
                "voltage": [run for runs in volts for run in runs],
            }
        )
        return
    rows = [
        [
            runs[0].case,
            f"{max(run.steady_worst_pct for run in runs):.1f}",
            f"{fmean(run.steady_mean_pct for run in runs):.1f}",
            str(max(run.held_again_s for run in runs)),
        ]
        for runs in flows
    ]
    headings = ["Limit", "Steady, worst %", "Mean %", "Held after a step, s"]
    print_table(f"True flows over {seeds} seed(s)", headings, rows)
    rows = [
        [
            runs[0].case,
            f"{max(run.steady_worst_v for run in runs):.2f}",
            f"{fmean(run.steady_mean_v for run in runs):.2f}",
            f"{max(run.cloud_worst_v for run in runs):.2f}",
            f"{fmean(run.cloud_export_pct for run in runs):.1f}",
        ]
        for runs in volts
    ]
    headings = ["Line", "Steady, worst V", "Mean V", "Cloud, worst V", "Export, % of possible"]
    print_table(f"True volts under a limit of {limits.MAX_V:g} V", headings, rows)
