"""A coordinator and two daemons as processes of their own, on Mosquitto and Modbus sockets."""

import signal
from contextlib import ExitStack

import pytest

from hal_sim.world.backend import open_backend
from tests.firmware.site.sites import METER, config_of, inverter
from tests.support import wait_until

RATINGS_W = {"north": 6000, "south": 12_000}


def site_file(name, modbus_port, broker_port):
    return f"""
        name = "{name}"
        hal = "real"
        web.enabled = false
        meter.modbus = {{ host = "127.0.0.1", port = {modbus_port}, unit = 1 }}
        export.fallback_w = 500
        grid.constraint = "T1"
        mqtt = {{ host = "127.0.0.1", port = {broker_port} }}
        [[array]]
        kind = "inverter"
        name = "roof"
        rated_w = {RATINGS_W[name]}
        modbus = {{ host = "127.0.0.1", port = {modbus_port}, unit = 2, timeout_s = 5 }}
    """


def grid_file(capacity_w, modbus_ports, broker_port):
    meters = (
        f'{{ modbus = {{ host = "127.0.0.1", port = {p}, unit = 1 }} }}' for p in modbus_ports
    )
    sites = (f'{{ name = "{n}", constraint = "T1", rated_w = {w} }}' for n, w in RATINGS_W.items())
    return f"""
        name = "street"
        mqtt = {{ host = "127.0.0.1", port = {broker_port} }}
        site = [{", ".join(sites)}]
        [[constraint]]
        id = "T1"
        capacity_w = {capacity_w}
        meter = [{", ".join(meters)}]
    """


@pytest.mark.long
def test_both_sites_settle_at_their_fair_rates_when_the_transformer_shrinks(
    tmp_path, broker, spawn
):
    with ExitStack() as stack:
        backends, processes = [], []
        for name, rated_w in RATINGS_W.items():
            config = config_of(inverter(rated_w), METER, "[sim]\ncloudiness = 0")
            backends.append(stack.enter_context(open_backend(config)))
            path = tmp_path / name / "site.toml"
            path.parent.mkdir()
            path.write_text(site_file(name, backends[-1].modbus.port, broker.port))
            processes.append(spawn("run", path))
        ports = [backend.modbus.port for backend in backends]

        def settle_at(*fair_w):
            """Within 4 %, 150 looks in a row: about three seconds."""
            streak = 0

            def has_held():
                nonlocal streak
                exports_w = [-backend.world.grid_w() for backend in backends]
                streak = streak + 1 if exports_w == pytest.approx(fair_w, rel=0.04) else 0
                return streak >= 150

            wait_until(has_held, 100)

        grid = tmp_path / "grid.toml"
        grid.write_text(grid_file(9000, ports, broker.port))
        coordinator = spawn("coordinate", grid)
        settle_at(3000, 6000)
        grid.write_text(grid_file(4500, ports, broker.port))
        coordinator.send_signal(signal.SIGHUP)
        settle_at(1500, 3000)

        for process in (coordinator, *processes):
            process.terminate()
            assert process.wait(30) == 0
        limits_w = [backend.world.inverters["roof"].limit_w for backend in backends]
        assert limits_w == pytest.approx([500, 500], abs=15)
