"""`fairsun study dashboard`"""

import click

from firmware.cli._output import Number, json_option, print_json, print_table, progress


@click.command()
@click.option("--days", type=click.IntRange(1, 3660), default=365, help="History in the ledger.")
@click.option("--dashboards", type=click.IntRange(1, 120), default=50, help="Open at once.")
@click.option("--seconds", type=Number(1, 60), default=60, help="How long they stay open.")
@json_option
def command(days: int, dashboards: int, seconds: float, as_json: bool) -> None:
    """Measure the dashboard's size, speed and effect on the power loop, with 20 owners."""
    from hal_sim.studies.dashboard import measure

    result = measure(days, dashboards, seconds, lambda each: progress(each, "Filling the ledger"))
    if as_json:
        print_json(result)
        return
    click.echo(f"First page load: {result.first_load_kb:.0f} kB\n")
    print_table(
        f"History over {days} days",
        ["Question", "ms"],
        ([question, f"{ms:.0f}"] for question, ms in result.answer_ms.items()),
    )
    print_table(
        "The power loop's lateness",
        ["Open dashboards", "99th percentile, ms", "Worst, ms", "CPU, %"],
        (
            [each.dashboards, f"{each.p99_ms:.1f}", f"{each.worst_ms:.1f}", f"{each.cpu_pct:.1f}"]
            for each in result.lateness
        ),
    )
