import math

import pytest

from drivers.devices import open_meter
from drivers.hal import MeterReading
from drivers.meters.settings import MeterSettings
from drivers.modbus.faults import DeviceError
from drivers.modbus.profile import shipped, shipped_names
from hal_sim.devices.modbus.device import Plant
from hal_sim.devices.modbus.server import Fault
from hal_sim.devices.modbus.sunspec import SunSpecDevice
from tests.drivers.modbus.rig import METER
from tests.support import wait_until

KINDS = [name for name in shipped_names() if shipped(name).meter] + ["sunspec-float"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("invert", [False, True])
def test_import_is_positive_on_every_make_unless_inverted(rig, kind, invert):
    rig.load_w = 9000  # more than the battery covers
    meter = rig.meter(kind, invert=invert)
    rig.run(2)
    reading, sign = meter.read(), -1 if invert else 1
    assert reading.power_w == pytest.approx(sign * 4000)
    if shipped(rig.address(METER, kind).profile).meter.import_wh:
        counters_wh = (reading.import_wh, reading.export_wh)[::sign]
        assert counters_wh == pytest.approx((1_234_500, 678_900), abs=100)


def test_counters_are_the_meters_own_and_never_carried_by_power(rig):
    rig.load_w = 41_000
    meter, seen_wh = rig.meter("eastron-sdm630"), []
    rig.run(1)
    rig.run(30, lambda: seen_wh.append(meter.read().import_wh))
    assert set(seen_wh) == {1_234_500}
    assert meter.read().import_wh == pytest.approx(rig.sim.devices[METER].import_wh, abs=15)


@pytest.mark.parametrize("fails", [True, False])
def test_counters_are_read_at_once_after_a_failed_poll_or_a_silence(rig, fails):
    meter = rig.meter("eastron-sdm630")
    rig.run(2)
    if fails:
        device = rig.sim.devices.pop(METER)
        rig.run(1)
        rig.sim.devices[METER] = device
    else:
        rig.now_s += 15
    rig.sim.devices[METER].import_wh = 2e6
    rig.run(1)
    assert meter.read().import_wh == pytest.approx(2e6, abs=20)


@pytest.mark.parametrize("counter_wh", [math.nan, -5000.0, 1e20])
def test_an_impossible_counter_is_unknown_and_the_power_still_read(rig, counter_wh):
    meter = rig.meter("eastron-sdm630")
    rig.sim.devices[METER].import_wh = counter_wh
    rig.run(1)
    assert (meter.read().power_w, meter.read().import_wh) == (3000, None)
    assert meter.read().export_wh == pytest.approx(678_900)


def test_a_failed_request_for_counters_does_not_cost_the_power(rig, monkeypatch):
    meter = rig.meter("eastron-sdm630")
    read = meter.at.link.read

    def read_only_power(unit, table, first, count):
        if first >= 0x48:
            raise DeviceError("no answer.", "")
        return read(unit, table, first, count)

    monkeypatch.setattr(meter.at.link, "read", read_only_power)
    rig.run(1)
    assert (meter.read().power_w, meter.read().import_wh) == (3000, None)


@pytest.mark.parametrize("kind", [kind for kind in KINDS[:-1] if shipped(kind).meter.fitted_if])
def test_a_counter_that_shows_a_meter_to_be_fitted_is_not_read_at_every_poll(rig, kind):
    meter = rig.meter(kind)
    rig.run(2)
    device, asked = rig.sim.devices[METER], []
    read = device.read
    device.read = lambda function, addresses: asked.extend(addresses) or read(function, addresses)
    rig.run(20)
    assert meter.read().at_s == rig.now_s - 1
    assert shipped(kind).registers["import_wh"].address not in asked


def test_a_meters_counters_can_be_ignored(rig):
    rig.serve(METER, "sunspec", meter_w=rig.grid_w)
    settings = MeterSettings(modbus=rig.address(METER, "sunspec"), counters=False)
    meter = open_meter("flat-1", settings, rig.devices, None)
    rig.run(1)
    assert meter.read() == MeterReading(1000, 3000)


@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213])
def test_the_scale_factor_is_read_with_every_value(rig, model):
    powers_w = [250_000.0]
    rig.sim.devices[METER] = SunSpecDevice(Plant(meter_w=lambda: powers_w[-1]), [model])
    meter = rig.meter()
    for power_w in (250_000.0, -31.25, 5200.0):
        powers_w.append(power_w)
        rig.run(1)
        assert meter.read().power_w == power_w


def test_a_value_is_never_paired_with_another_moments_scale_factor(rig):
    # The power, and with it the scale factor, changes at every request.
    device = SunSpecDevice(Plant(), [203])
    powers_w = iter([12.5, 30_000.0, 900.0] * 100)
    device.measure = lambda: device.put_scaled(203, 22, {18: next(powers_w)})
    rig.sim.devices[METER] = device
    meter, seen_w = rig.meter(), set()
    rig.run(10, lambda: seen_w.add(meter.read() and meter.read().power_w))
    assert seen_w == {None, 12.5, 30_000.0, 900.0}
    del device.holding[device.at[203] + 20]  # a hole between them forces separate requests
    before = meter.read()
    rig.run(10)
    assert meter.read() == before


@pytest.mark.parametrize(
    ("model", "offset", "form", "value"),
    [
        (203, 18, "H", 0x8000),
        (203, 22, "H", 0x8000),
        (203, 22, "h", 9),
        (213, 28, "f", float("nan")),
        (213, 28, "f", float("inf")),
        (213, 28, "f", -3.4e38),
        (213, 28, "f", 2.1e9),
    ],
)
def test_a_missing_or_implausible_value_is_unknown(rig, caplog, model, offset, form, value):
    device = rig.sim.devices[METER] = SunSpecDevice(Plant(meter_w=lambda: 700.0), [model])
    device.measure()
    device.measure = lambda: device.put(model, offset, form, value)
    meter = rig.meter()
    rig.run(5)
    assert meter.read() is None
    assert len(caplog.messages) == 1


def test_a_map_that_is_rearranged_while_connected_is_found_again(rig):
    meter = rig.meter()
    rig.run(1)
    rig.sim.devices[METER] = SunSpecDevice(Plant(meter_w=lambda: 640.0), [213])
    powers_w = set()
    rig.run(4, lambda: powers_w.add(meter.read().power_w))
    assert powers_w == {3000, 640}


def test_a_device_that_dies_during_discovery_is_not_taken_for_a_shorter_map(rig):
    meter = rig.meter()
    device = rig.sim.devices[METER]
    requests = iter(range(100))
    device.measure = lambda: next(requests) == 1 and rig.sim.faults.update({METER: Fault("reset")})
    rig.run(1)
    assert "closed the connection" in meter.health().message


def test_index_picks_one_of_several_meters_in_a_unit(rig):
    device = rig.sim.devices[METER] = SunSpecDevice(Plant(meter_w=lambda: 80.0), [203, 1, 203])
    second, third = rig.meter(index=2), rig.meter(index=3)
    first = rig.meter()
    rig.run(1)
    assert device.at[203] > 40200  # the simulator fills only the last
    assert (first.read().power_w, second.read().power_w) == (0, 80)
    assert "no SunSpec model for this part (models: 1, 203, 1, 203)" in third.health().message


def test_twenty_meters_share_a_slow_serial_line(make_rig):
    rig = make_rig(pty=True, baud=9600)
    meters = {}
    for unit in range(1, 21):
        rig.sim.add_meter(unit, "eastron-sdm120", lambda unit=unit: 100.0 * unit)
        meters[unit] = rig.meter("eastron-sdm120", unit=unit)
    rig.devices.start()
    wait_until(lambda: all(meter.read() for meter in meters.values()))
    assert all(meter.read().power_w == 100 * unit for unit, meter in meters.items())


def test_on_a_crowded_line_the_grid_meter_goes_first_and_none_starves(rig):
    for unit in range(1, 22):
        rig.sim.add_meter(unit, "eastron-sdm120", lambda: 500.0)
    owners = [rig.meter("eastron-sdm120", unit=unit) for unit in range(1, 21)]
    grid = rig.devices.meter("grid", rig.address(21, "eastron-sdm120"), urgent=True)
    rig.sim.faults[7] = Fault("exception", code=11)
    (bus,) = rig.devices.buses.values()
    oldest_s = {"grid": 0, "owners": 0}
    for turn in range(200):
        bus.serve_next()
        rig.now_s += 0.15  # one exchange at 2400 baud
        if turn > 30:
            ages_s = [rig.now_s - meter.read().at_s for meter in owners if meter is not owners[6]]
            oldest_s["owners"] = max(oldest_s["owners"], *ages_s)
            oldest_s["grid"] = max(oldest_s["grid"], rig.now_s - grid.read().at_s)
    assert oldest_s["grid"] < 1.3
    assert 2 < oldest_s["owners"] < 4.5
    assert owners[6].read() is None
