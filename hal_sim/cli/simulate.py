"""`fairsun simulate`: serve simulated Modbus devices to any client."""

import signal
import threading
import time
from contextlib import closing
from typing import Literal

import click

from firmware.cli._output import Number, json_option, print_json

_STEP_S = 0.1


@click.command()
@click.option("--profile", default="sunspec", help="The make; see `fairsun scan --profiles`.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=5020, help="On 127.0.0.1; 0 takes a free one."
)
@click.option("--framing", type=click.Choice(["tcp", "rtu"]), default="tcp", help="On that port.")
@click.option("--pty", is_flag=True, help="Serve RTU on a pseudo-terminal instead of a port.")
@click.option("--owners", type=click.IntRange(0, 80), default=0, help="Owners' meters to add.")
@click.option("--sun-kw", type=Number(0, 10), default=6.0, help="What the panels could make.")
@click.option("--load-kw", type=Number(0, 20), default=2.0, help="What the homes use.")
@json_option
def command(
    profile: str,
    port: int,
    framing: Literal["tcp", "rtu"],
    pty: bool,
    owners: int,
    sun_kw: float,
    load_kw: float,
    as_json: bool,
) -> None:
    """Serve a simulated inverter, battery and meters over Modbus, until stopped."""
    from drivers.modbus.site_lines import site_lines
    from hal_sim.devices.modbus.bench import DeviceBench
    from hal_sim.devices.modbus.server import SimulatedModbus

    stop = threading.Event()
    with closing(SimulatedModbus(port, framing=framing, pty=pty)) as server:
        bench = DeviceBench(
            server, profile, sun_w=sun_kw * 1e3, load_w=load_kw * 1e3, owners=owners
        )
        server.start()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        parts = bench.parts()
        address, lines = parts[0].address.bus, site_lines(parts)
        if as_json:
            print_json({"address": address, "site_file": lines})
        else:
            click.echo(f"Serving on {address}; Ctrl-C stops. For a site file:\n\n{lines}")
        stepped_s = time.monotonic()
        while not stop.wait(_STEP_S):
            step_s = time.monotonic() - stepped_s
            stepped_s += step_s
            bench.step(step_s)
