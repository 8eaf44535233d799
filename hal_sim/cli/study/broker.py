"""`fairsun study broker`."""

import click
from msgspec import structs

from firmware.cli._output import json_option, print_json, print_table

_LABELS = {
    "missed": "Prices missed",
    "median_ms": "From a round's start to an array's new limit: median, ms",
    "p99_ms": "99th percentile, ms",
    "worst_ms": "Worst, ms",
    "message_bytes": "A price with its topic, bytes",
    "coordinator_ms_a_round": "Coordinator's CPU a round, with sending, ms",
    "arrays_ms_a_round": "All arrays' CPU a round, ms",
    "broker_ms_a_round": "Broker's CPU a round, ms",
    "broker_mib": "Broker's memory, MiB",
}


@click.command("broker")
@click.option("--arrays", type=click.IntRange(1, 10_000), default=1000)
@click.option("--per-transformer", type=click.IntRange(1), default=3, help="Arrays on each.")
@click.option("--rounds", type=click.IntRange(1, 3600), default=30, help="One a second.")
@json_option
def command(arrays: int, per_transformer: int, rounds: int, as_json: bool) -> None:
    """Time prices on their way to many arrays, through a Mosquitto that it starts on loopback."""
    from hal_sim.studies.grid.broker import measure_broker

    click.echo(f"Connecting {arrays:,} arrays, then {rounds} rounds...", err=True)
    result = measure_broker(arrays, per_transformer, rounds)
    if as_json:
        print_json(result)
        return
    values = structs.asdict(result)
    rows = (
        [label, "-" if values[key] is None else f"{values[key]:,.1f}"]
        for key, label in _LABELS.items()
    )
    print_table(f"{arrays:,} arrays on {result.topics:,} topics", ["Measure", "Value"], rows)
