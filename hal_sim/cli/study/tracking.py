"""`fairsun study tracking`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from firmware.cli._output import FILE, json_option, print_json, print_table, progress
from firmware.cli._reading import print_notes, reading_options

if TYPE_CHECKING:
    from firmware.traces import ReadOptions
    from hal_sim.studies.tracking.benchmark import Report


@click.command()
@click.option("--quick", is_flag=True, help="Repeat less, and take an hour of a longer trace.")
@click.option("--module", metavar="CEC_NAME", help="As pvlib spells it. [default: a 300 W panel]")
@click.option("--irradiance", type=FILE, help="Measured sun, or a run that `bench` recorded.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="For the noise and shadows.")
@click.option("--plots", type=FILE, metavar="DIR", help="Save a picture here.")
@json_option
@reading_options
def command(
    quick: bool,
    module: str | None,
    irradiance: Path | None,
    seed: int,
    plots: Path | None,
    as_json: bool,
    reading: "ReadOptions",
) -> None:
    """Race the power loop against three textbook trackers, and hold limits with it."""
    from hal_sim.physics.panel import DEFAULT_MODULE, cec_module
    from hal_sim.studies.tracking.benchmark import FULL, QUICK, Benchmark
    from hal_sim.studies.tracking.pictures import plot
    from hal_sim.studies.tracking.weather import generated_weather, read_weather

    weather = read_weather(irradiance, reading) if irradiance else generated_weather()
    print_notes(weather.notes)
    panel = DEFAULT_MODULE if module is None else cec_module(module)
    if plots:
        plots.mkdir(parents=True, exist_ok=True)  # fail now, not after minutes of work
    benchmark = Benchmark(panel, weather, QUICK if quick else FULL, seed)
    for job in progress(benchmark.jobs(), "Tracking"):
        job()
    (print_json if as_json else _print_report)(benchmark.report())
    if plots:
        plot(plots, benchmark)


def _print_report(report: "Report") -> None:
    from msgspec.structs import astuple

    print_table(
        f"Percent of the peak's energy: {report.module}",
        ["Tracker", "Static", "Ramps", "Moving shade", report.trace],
        ([name, *(f"{pct:.2f}" for pct in astuple(s))] for name, s in report.trackers.items()),
    )
    limit = report.limit
    print_table(
        f"Limits of 30-80 % of the rating: {limit.trace}",
        ["Measure", "Result"],
        [
            ["Mean error, % of the rating", f"{limit.error_pct:.2f}"],
            ["Slowest step, s", "none bound" if limit.settle_s is None else limit.settle_s],
            ["Mean error of available power, %", f"{limit.available_error_pct:.2f}"],
            ["One control step, µs", report.step_us],
        ],
    )
