"""`fairsun study footprint`"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

import click

from firmware.cli._output import Number, json_option, print_json, print_table, progress


@click.command()
@click.option("--seconds", type=Number(1, 3600), default=60, help="How long to watch each daemon.")
@click.option("--days", type=click.IntRange(1, 366), default=30, help="Simulated days to run.")
@json_option
def command(seconds: float, days: int, as_json: bool) -> None:
    """Measure a daemon with 20 owners, web and MQTT: memory, CPU, start-up and disk writes."""
    from hal_sim.studies.survival import footprint, operator_log

    daemons = {}
    ways = {
        "modbus": footprint.measure_modbus_site,
        "board": footprint.measure_board_site,
        "gateway": footprint.measure_gateway_site,
    }
    for name, measure in progress(ways.items(), "Daemons"):
        with _scratch() as folder:
            daemons[name] = measure(folder, seconds)
    with _scratch() as folder:
        each_day = list(progress(footprint.measure_days(folder, days), "Days", days))
    logs = {}
    for pace, every_s in progress(operator_log.PACES_S.items(), "Operator's log"):
        with _scratch() as folder:
            logs[pace] = operator_log.measure_log_day(folder, every_s)
    if as_json:
        print_json({"daemons": daemons, "days": each_day, "operator_log": logs})
        return
    print_table(
        "The daemon",
        ["Site", "First cycle, s", "Resident, MiB", "CPU, % of a core"],
        [
            [name, f"{run.first_cycle_s:.2f}", f"{run.resident_mib:.1f}", f"{run.cpu_pct:.1f}"]
            for name, run in daemons.items()
        ],
    )
    print_table(
        f"Simulated days: {fmean(day.written_mb for day in each_day):.1f} MB written a day",
        ["Day", "Resident, MiB", "Written, MB"],
        [
            [number, f"{day.resident_mib:.1f}", f"{day.written_mb:.1f}"]
            for number, day in enumerate(each_day, start=1)
            if number == 1 or number % 5 == 0
        ],
    )
    print_table(
        "A day of an operator's log, with a command each second",
        ["Limits change", "Written, MB", "Log, MB"],
        [[pace, f"{day.written_mb:.2f}", f"{day.log_mb:.2f}"] for pace, day in logs.items()],
    )


@contextmanager
def _scratch() -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        yield Path(folder)
