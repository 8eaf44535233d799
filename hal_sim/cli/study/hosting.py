"""`fairsun study hosting`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
from msgspec import Struct, structs

from drivers.errors import FairsunError
from firmware.cli._output import FILE, Number, json_option, print_json, print_table, progress
from firmware.cli._reading import print_notes, reading_options

if TYPE_CHECKING:
    from firmware.traces import ReadOptions

_HOURS = (0.0, 0.5, 1.0, 2.0, 3.0)


@click.command("hosting")
@click.option("--tree", type=FILE, help="A table of transformers and homes; else one is generated.")
@click.option(
    "--solar", type=FILE, help="Output per kW installed; a column without a unit is mean kW."
)
@click.option("--loads", type=FILE, help="A column for each sample home; without a unit, mean kW.")
@click.option(
    "--curtailed-h", type=Number(0, 24), default=2.0, help="A day, for Gini and batteries."
)
@click.option("--array-kw", type=Number(0.1, 1000), default=5.0, help="Each home's solar.")
@click.option(
    "--grid-fraction", type=Number(0.001, 100), default=0.15, help="The cap, over demand."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Decides which homes buy first.")
@click.option("--plots", type=FILE, metavar="DIR", help="Save plots here.")
@json_option
@reading_options
def command(
    tree: Path | None,
    solar: Path | None,
    loads: Path | None,
    curtailed_h: float,
    array_kw: float,
    grid_fraction: float,
    seed: int,
    plots: Path | None,
    as_json: bool,
    reading: "ReadOptions",
) -> None:
    """Find how many homes can have solar for a given daily curtailment, and what batteries add."""
    from firmware.traces import read_trace
    from hal_sim.studies.grid.hosting import Hosting, hours_of, variability_kw
    from hal_sim.studies.grid.hosting_batteries import SCENARIOS, plot_hosting, sweep_batteries
    from hal_sim.studies.grid.town import generated_town, read_town

    town = read_town(tree, reading) if tree else generated_town(400, seed)
    traces = [
        read_trace(path, reading, default_unit="kW") if path else None for path in (solar, loads)
    ]
    print_notes(note for trace in traces if trace for note in trace.notes)
    hours = hours_of(*traces)
    if not 0 < hours.sun.max() < 2:
        raise FairsunError(
            f"--solar peaks at {hours.sun.max():.3g} kW. Give the output of one kW of panels."
        )
    hosting = Hosting(town, hours, array_kw=array_kw, grid_fraction=grid_fraction, seed=seed)
    hosted = [hosting.host(each) for each in progress(sorted({*_HOURS, curtailed_h}), "Homes")]
    homes = max(hosting.host(curtailed_h).homes, 1)
    ginis = hosting.ginis(homes)
    batteries = list(progress(sweep_batteries(hosting, homes), "Batteries", len(SCENARIOS)))
    total, no_solar_kw = int(town.homes.sum()), variability_kw(hosting.demand_kw)
    if plots:
        plot_hosting(hosted, batteries, plots)
    if as_json:
        head = {"homes": total, "no_solar_variability_kw": no_solar_kw}
        print_json({**head, "hosted": hosted, "gini": ginis, "batteries": batteries})
        return
    print_table(
        f"Of {total:,} homes, whose demand has a variability of {no_solar_kw:,.0f} kW",
        ["Curtailed h a day", "Homes", "MWh", "Curtailed %", "Variability kW", "If unchecked"],
        map(_cells, hosted),
    )
    rows = ([name, f"{value:.3f}"] for name, value in ginis.items())
    print_table(f"Inequality at {homes:,} homes", ["Rates", "Gini"], rows)
    print_table(
        f"Batteries at {homes:,} homes, on up to 28 days",
        ["Hours of rating", "Charge, C", "Delivered %", "Curtailed %", "Variability kW"],
        map(_cells, batteries),
    )


def _cells(row: Struct) -> list[str]:
    return [f"{value:,.2f}".removesuffix(".00") for value in structs.astuple(row)]
