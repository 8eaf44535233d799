"""`fairsun study rates`."""

from pathlib import Path
from typing import Literal

import click

from firmware.cli._output import FILE, json_option, print_json, print_table, progress


@click.command("rates")
@click.argument("path", metavar="CASE.json", type=FILE)
@click.option(
    "--rule", type=click.Choice(["level", "adagrad", "fixed", "central"]), default="level"
)
@click.option("--rounds", type=click.IntRange(0, 100_000), default=12, help="Rounds in each step.")
@click.option("--unweighted", is_flag=True, help="Give every array the same weight.")
@click.option("--plots", type=FILE, metavar="DIR", help="Save plots here.")
@json_option
def command(
    path: Path,
    rule: Literal["level", "adagrad", "fixed", "central"],
    rounds: int,
    unweighted: bool,
    plots: Path | None,
    as_json: bool,
) -> None:
    """Run a price rule on a grid, and compare its rates with the optimum.

    CASE.json has constraints[] (id, parent), arrays[] (constraint, weight) and steps[]
    (capacity_kw[] in the constraints' order, available_kw[] in the arrays').
    """
    import numpy as np

    from hal_sim.studies.grid.case import read_case
    from hal_sim.studies.grid.rates import plot_rates, rounds_summary, run_case

    case = read_case(path)
    if unweighted:
        case = case._replace(weights=np.ones_like(case.weights))
    outcomes = list(progress(run_case(case, rule, rounds), "Steps", len(case.steps)))
    summary = rounds_summary(outcomes)
    if plots:
        plot_rates(case, outcomes, rule, plots)
    if as_json:
        needed = [each.rounds_needed for each in outcomes]
        rates_kw = [each.rates_kw.round(6).tolist() for each in outcomes]
        print_json({"rule": rule, **summary, "rounds_needed": needed, "rates_kw": rates_kw})
        return
    print_table(
        f"{rule}: {len(case.nodes):,} arrays, {len(case.tree):,} constraints",
        ["Step", "Available kW", "Optimum kW", "Exported kW", "Worst error %", "Rounds to 1 %"],
        (
            [
                number + 1,
                f"{step.available_kw.sum():,.1f}",
                f"{each.optimum_kw:,.1f}",
                f"{each.rates_kw.sum():,.1f}",
                f"{100 * each.errors[-1]:.3f}",
                f"over {rounds}" if each.rounds_needed is None else each.rounds_needed,
            ]
            for number, (step, each) in enumerate(zip(case.steps, outcomes, strict=True))
        ),
    )
    if summary["mean_rounds"] is not None:
        click.echo(
            f"Rounds: {summary['mean_rounds']:.2f} on average, {summary['worst_rounds']} at worst."
        )
