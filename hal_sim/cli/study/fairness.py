"""`fairsun study fairness`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
from msgspec import structs

from drivers.errors import FairsunError, suggestion
from firmware.cli._output import FILE, Number, json_option, print_json, print_table, progress
from firmware.cli._reading import print_notes, reading_options

if TYPE_CHECKING:
    from firmware.traces import ReadOptions
    from hal_sim.studies.grid.fairness import Method, Policy, Score
    from hal_sim.studies.grid.fairness_report import Month

_FRACTION = Number(0, 1, min_open=True)
_SCORE_HEADINGS = ["Spread, points", "MAPE %", "Variance index", "Delivered %"]


@click.command("fairness")
@click.option("--solar", type=FILE, help="Each site's output; a column without a unit is mean kW.")
@click.option(
    "--method", type=click.Choice(["equal", "fast", "slow", "gossip", "price"]), default="price"
)
@click.option("--limit-kw", type=Number(0, 1e9, min_open=True), help="A fixed cap.")
@click.option("--demand-fraction", type=_FRACTION, help="Cap at this part of --loads.")
@click.option("--solar-fraction", type=_FRACTION, help="Cap at this part of expected solar.")
@click.option(
    "--sweep", type=click.Choice(["caps", "shapes"]), help="Compare caps, or shapes of day."
)
@click.option("--loads", type=FILE, help="The grid's demand; a column without a unit is mean kW.")
@click.option("--demand-scale", type=Number(0, 1e9), default=1.0, help="Multiply --loads by this.")
@click.option(
    "--weight",
    "weights",
    type=(str, Number(0.1, 10)),
    multiple=True,
    metavar="SITE W",
    help="A site's priority.",
)
@click.option("--gain", type=Number(0, 1000), help="For price (100) and gossip (30).")
@click.option("--loss", type=Number(0, 0.9), default=0.0, help="The part of gossip that is lost.")
@click.option("--interval-min", type=click.IntRange(1, 1440), default=1, help="Between decisions.")
@click.option("--plots", type=FILE, metavar="DIR", help="Save plots here.")
@json_option
@reading_options
def command(
    solar: Path | None,
    method: "Method",
    limit_kw: float | None,
    demand_fraction: float | None,
    solar_fraction: float | None,
    sweep: str | None,
    loads: Path | None,
    demand_scale: float,
    weights: tuple[tuple[str, float], ...],
    gain: float | None,
    loss: float,
    interval_min: int,
    plots: Path | None,
    as_json: bool,
    reading: "ReadOptions",
) -> None:
    """Share one cap between sites for a month, and see who lost most.

    Give one cap, or --sweep. `--sweep shapes` needs no file: it sets a plain site beside one whose
    day is shifted, cut or squeezed.
    """
    import numpy as np

    from firmware.traces import read_trace
    from hal_sim.studies.grid.fairness import Policy
    from hal_sim.studies.grid.fairness_report import month_of

    caps = {
        "fixed": limit_kw and 1000 * limit_kw,
        "demand": demand_fraction,
        "solar": solar_fraction,
    }
    chosen = [(cap, amount) for cap, amount in caps.items() if amount]
    if len(chosen) + bool(sweep) != 1:
        raise click.UsageError(
            "Give one of --limit-kw, --demand-fraction, --solar-fraction and --sweep."
        )
    if demand_fraction and not loads:
        raise click.UsageError("--demand-fraction needs --loads.")
    policy = Policy(method, np.ones(2), gain, loss, interval_min)
    if sweep == "shapes":
        _report_shapes(policy, plots, as_json)
        return
    if solar is None:
        raise click.UsageError("Give the sites' output with --solar FILE.")
    traces = [read_trace(path, reading, default_unit="kW") for path in (solar, loads) if path]
    print_notes(note for trace in traces for note in trace.notes)
    month = month_of(traces[0], traces[1] if loads else None, demand_scale)
    for name, _ in weights:
        if name not in month.names:
            raise FairsunError(f"{solar} has no site `{name}`. {suggestion(name, month.names)}")
    policy = policy._replace(weights=np.array([dict(weights).get(n, 1.0) for n in month.names]))
    if sweep:
        _report_caps(month, policy, plots, as_json)
    else:
        _report_month(month, chosen[0], policy, plots, as_json)


def _report_month(
    month: "Month", cap: tuple[str, float], policy: "Policy", plots: Path | None, as_json: bool
) -> None:
    from hal_sim.studies.grid.fairness import energy_fractions
    from hal_sim.studies.grid.fairness_report import plot_month

    limit_w = month.limit_w(*cap)
    exported_w, score = month.run(limit_w, policy)
    values = energy_fractions(month.available_w, exported_w).tolist()
    fractions = dict(zip(month.names, values, strict=True))
    if plots:
        plot_month(month, limit_w, exported_w, plots / f"fairness-{policy.method}.png")
    if as_json:
        print_json({"method": policy.method, "energy_fraction": fractions, **structs.asdict(score)})
        return
    rows = ([name, f"{100 * fraction:.2f}"] for name, fraction in fractions.items())
    print_table("Energy exported", ["Site", "% of available"], rows)
    print_table("In all", ["Method", *_SCORE_HEADINGS], [[policy.method, *_cells(score)]])


def _report_caps(month: "Month", policy: "Policy", plots: Path | None, as_json: bool) -> None:
    from hal_sim.studies.grid.fairness_report import plot_caps, sweep_caps

    rows = list(progress(sweep_caps(month, policy), "Caps"))
    if plots:
        plot_caps(rows, plots / "fairness-caps.png")
    if as_json:
        print_json({"method": policy.method, "caps": rows})
        return
    cells = ([row.cap, row.fraction, *_cells(row.score)] for row in rows)
    print_table(f"Caps under {policy.method}", ["Cap", "Fraction", *_SCORE_HEADINGS], cells)


def _report_shapes(policy: "Policy", plots: Path | None, as_json: bool) -> None:
    from hal_sim.studies.grid.fairness_report import plot_shapes, sweep_shapes

    rows = list(progress(sweep_shapes(policy), "Shapes"))
    if plots:
        plot_shapes(rows, policy.method, plots / "fairness-shapes.png")
    if as_json:
        print_json({"method": policy.method, "shapes": rows})
        return
    print_table(
        "Spread in points, between two 10 kW sites under 14 kW for a clear month",
        ["Second site", "Hours", "equal", policy.method],
        (
            [r.shape, r.hours, f"{r.equal_spread_points:.2f}", f"{r.spread_points:.2f}"]
            for r in rows
        ),
    )


def _cells(score: "Score") -> list[str]:
    return ["-" if value is None else f"{value:.2f}" for value in structs.astuple(score)]
