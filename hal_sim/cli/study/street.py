"""`fairsun study street`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from firmware.cli._output import FILE, Number, json_option, print_json, print_table, progress
from firmware.cli._reading import print_notes, reading_options

if TYPE_CHECKING:
    from firmware.traces import ReadOptions

_TRIALS = ("start", "broker", "meter", "slow", "obey", "phases", "import", "voltage", "cloud")
_CLOUD_S = 900


@click.command("street")
@click.argument("network", default="ieee-european-lv")
@click.option("--trial", "names", type=click.Choice(_TRIALS), multiple=True, help="Else all.")
@click.option("--seeds", type=click.IntRange(1, 100), default=5, help="The worst is shown too.")
@click.option("--solar-kw", type=Number(1, 100), default=5.0, help="On every home.")
@click.option("--no-load-v", type=Number(100, 400), default=240.0, help="At the transformer.")
@click.option("--max-v", type=Number(100, 500), default=253.0, help="The voltage limit.")
@click.option("--irradiance", type=FILE, help="Measured cloud; else it is generated.")
@click.option("--plots", type=FILE, metavar="DIR", help="Save a plot of volts and shares here.")
@json_option
@reading_options
def command(
    network: str,
    names: tuple[str, ...],
    seeds: int,
    solar_kw: float,
    no_load_v: float,
    max_v: float,
    irradiance: Path | None,
    plots: Path | None,
    as_json: bool,
    reading: "ReadOptions",
) -> None:
    """Run a coordinator and its sites on a low-voltage network, through OpenDSS.

    NETWORK is ieee-european-lv; one of simbench-rural1, -rural2, -rural3, -semiurb4, -semiurb5
    and -urban6; or an OpenDSS .dss or pandapower .json file with one low-voltage transformer.
    Each of its loads becomes a home with solar. Readings are noisy, and messages late or lost.
    """
    import numpy as np

    from hal_sim.physics.sky import GeneratedSky
    from hal_sim.studies.grid.closed_loop import measured_sun
    from hal_sim.studies.street import trials, voltage
    from hal_sim.studies.street.networks import network_script
    from hal_sim.studies.street.power_flow import PowerFlow
    from hal_sim.world.replay import MeasuredSky

    if max_v <= no_load_v:
        raise click.UsageError("--max-v must be above --no-load-v.")
    measured = MeasuredSky(irradiance, reading) if irradiance else None
    print_notes(measured.notes if measured else [])
    measured_w_m2 = measured_sun(measured, None, _CLOUD_S)[0] if measured else None

    def case(seed: int) -> trials.Case:
        if (sun_w_m2 := measured_w_m2) is None:
            sky = GeneratedSky(seed, cloudiness=0.5)
            sun_w_m2 = np.array([sky.irradiance_w_m2(12 * 3600 + each) for each in range(_CLOUD_S)])
        flow = PowerFlow(network, network_script(network, seed), no_load_v)
        return trials.Case(flow, 1000 * solar_kw, seed, max_v, sun_w_m2 / max(sun_w_m2.max(), 1))

    runs = {
        "start": trials.start_orders,
        "broker": trials.broker_losses,
        "meter": trials.false_meters,
        "slow": trials.slow_sites,
        "obey": trials.disobedient_sites,
        "phases": trials.phases_and_kva,
        "import": trials.night_charging,
        "voltage": voltage.steady_voltage,
        "cloud": voltage.cloudy_voltage,
    }
    cases = [case(seed) for seed in range(seeds)]
    found: dict[str, list[trials.Figure]] = {}
    jobs = [(runs[name], each) for name in dict.fromkeys(names or _TRIALS) for each in cases]
    for run, each in progress(jobs, "Trials"):
        for figure in run(each):
            found.setdefault(figure.name, []).append(figure)
    if plots:
        voltage.plot_shares(cases[0], plots / "street.png")
    rows = [
        (name, figures[0].unit, float(np.median(values)), figures[0].worst(values), values)
        for name, figures in found.items()
        for values in [[float(each.value) for each in figures]]
    ]
    homes = len(cases[0].network.homes)
    if as_json:
        keys = ("name", "unit", "median", "worst", "seeds")
        measures = [dict(zip(keys, row, strict=True)) for row in rows]
        print_json({"network": network, "homes": homes, "measures": measures})
        return
    print_table(
        f"{network}: {homes} homes of {solar_kw:g} kW",
        ["Measure", "Median", f"Worst of {seeds}"],
        (
            [name, _shown(median, unit), _shown(worst, unit)]
            for name, unit, median, worst, _ in rows
        ),
    )


def _shown(value: float, unit: str) -> str:
    digits = 0 if unit == "s" else 2 if value < 10 else 1
    return f"{value:.{digits}f} {unit}" if math.isfinite(value) else "never"
