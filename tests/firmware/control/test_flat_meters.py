"""Each flat's meter is one part, whoever holds it and however many the flat has."""

from contextlib import ExitStack

import pytest

from drivers.devices import ModbusDevices
from drivers.errors import FairsunError
from firmware.control.snapshot import take_snapshot
from firmware.hardware.parts import open_parts
from hal_sim.world.backend import SimBackend
from tests.firmware.site.sites import METER, config_of, flat, inverter, steady_site

GARAGE = 'extra_meter = [{ name = "garage", modbus = { host = "127.0.0.1", unit = 9 } }]'
MOVE = flat("new", 2, "joins = 2026-06-01"), flat("old", 2, "leaves = 2026-06-01")
PIECES = inverter(), METER, *MOVE, flat("b", 3, GARAGE)
KEYS = {"old", "b", "b (garage)"}


def test_an_inherited_meter_is_opened_once_and_an_extra_one_too(tmp_path):
    parts = open_parts(config_of(*PIECES), ModbusDevices(tmp_path, dry_run=True), None, {})
    names = {key: meter.name for key, meter in parts.owner_meters.items()}
    assert names == {key: f"meter of {key}" for key in KEYS}


def test_each_meter_is_counted_once_and_has_one_load():
    virtual, _ = steady_site(*PIECES, load_w=1000)
    snapshot = take_snapshot(virtual.site.config, virtual.site.parts, virtual.clock(), 0.0)
    assert snapshot.owners.keys() == KEYS
    assert snapshot.known_demand_w == virtual.world.load_w() == 3000


def test_the_simulated_back_end_gives_each_meter_one_address():
    with ExitStack() as stack:
        backend = SimBackend(config_of(*PIECES), stack)
        meters = backend.config.flat_meters
        assert meters.keys() == backend.world.demands_w.keys() == KEYS
        assert len({meter.settings.place for meter in meters.values()}) == len(KEYS)


def test_an_extra_meter_on_mqtt_needs_a_broker():
    extra = 'extra_meter = [{ name = "garage", mqtt.topic = "garage" }]'
    with pytest.raises(FairsunError, match="need a broker"):
        config_of(inverter(), flat("a", 2, extra))


def test_two_meters_may_not_come_to_one_name():
    with pytest.raises(FairsunError, match=r"two meters are called `b \(garage\)`"):
        config_of(inverter(), flat("b", 3, GARAGE), flat("b (garage)", 4))


def test_the_grid_meters_rating_grows_with_the_owners_of_a_reload():
    flats = [flat(f"flat-{unit}", unit) for unit in range(2, 14)]
    virtual, _ = steady_site(inverter(), METER, *flats, sun_w_m2=0, load_w=4000)
    everyone, virtual._config = virtual._config, config_of(inverter(), METER, flats[0])
    virtual.boot(None)
    virtual.site.change_owners(everyone, virtual.site.parts.owner_meters)
    virtual.advance(1)
    assert virtual.site.step().snapshot.grid.power_w == pytest.approx(48_000, rel=0.01)
