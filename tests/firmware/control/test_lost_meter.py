"""The battery while the grid meter is lost, judged by the simulator's true values."""

import numpy as np
import pytest

from hal_sim.devices.faults import PartFault
from hal_sim.rehearsal import rules
from tests.firmware.control.test_batteries import FLATS, TWO
from tests.firmware.site.buildings import DAY, Building
from tests.firmware.site.sites import (
    BATTERY,
    METER,
    export,
    fault,
    inverter,
    rehearsed,
    steady_site,
)

SITE = inverter(4000), METER, BATTERY, *FLATS
LOST = fault("grid meter", "silent", 20)


def sunrise(pieces, *events, common_w=200, duration_s=200):
    """An empty battery, whose grid meter is lost in the dark. The sun is out from 40 s on."""
    events = LOST, {"at_s": 40, "sun_w_m2": 950}, *events
    settings = {"battery_soc": 0.1, "sun_w_m2": 0, "load_w": 500, "common_w": common_w}
    return rehearsed(pieces, *events, duration_s=duration_s, **settings)


def import_w(series):
    return series["load_w"] - series["solar_w"] - series["battery_w"]


def test_three_days_of_silence_store_as_much_as_with_the_meter(tmp_path):
    def days(name, kind):
        (tmp_path / name).mkdir()
        building = Building(tmp_path / name, inverter(), *SITE[1:], sun_w_m2=800)
        battery, stored_wh = building.virtual.world.battery, []
        building.run(DAY / 6)
        building.break_meters(kind, "grid meter")
        for _ in range(3 * 96):
            building.run(900)
            stored_wh.append(battery.stored_wh)
        building.stop_for(0)
        return np.diff(stored_wh).clip(min=0).sum(), min(stored_wh)

    (sound_wh, _), (silent_wh, least_wh) = days("sound", None), days("silent", "silent")
    assert sound_wh > 25_000
    assert silent_wh == pytest.approx(sound_wh, rel=0.02)
    assert least_wh >= 999


@pytest.mark.parametrize("batteries", [[BATTERY], TWO])
def test_it_stores_the_surplus_and_leaves_the_common_load_its_part(batteries):
    series = sunrise((inverter(4000), METER, *batteries, *FLATS)).series
    assert series["battery_w"][-60:].mean() < -1500
    assert import_w(series)[-60:].mean() == pytest.approx(0, abs=30)


def test_it_gives_back_what_it_stored_down_to_the_reserve():
    small = BATTERY.replace("10000", "3000")
    pieces = inverter(4000), METER, small, *FLATS
    record = sunrise(pieces, {"at_s": 200, "sun_w_m2": 50}, duration_s=700)
    battery_w = record.series["battery_w"]
    assert battery_w[220] > 500
    assert import_w(record.series)[220] == pytest.approx(200, abs=50)  # the common load
    assert not battery_w[-30:].any()
    assert rules.reserve(record) is None


@pytest.mark.parametrize(
    "limit",
    [export(2000), export(2000, 'applies_to = "generation"'), "[import]\nlimit_w = 1300\n"],
)
def test_it_charges_within_a_limit(limit):
    record = sunrise((*SITE, limit), {"at_s": 150, "load_w": 200})
    assert record.series["battery_w"][120:].max() < -500
    assert [rules.limits(record), rules.reserve(record)] == [None, None]


def test_a_flat_with_no_meter_keeps_it_still():
    record = sunrise((*SITE, '[[owner]]\nname = "c"\n'), duration_s=80)
    assert not record.series["battery_w"][30:].any()


@pytest.mark.parametrize(
    ("part", "kind", "change"),
    [
        ("meter of a", "silent", {"load_w": 5000}),
        ("meter of a", "stuck", {"load_w": 1700}),
        ("roof", "silent", {"sun_w_m2": 0}),
        ("roof", "stuck", {"sun_w_m2": 0}),
    ],
)
def test_a_second_fault_does_not_leave_it_charging_from_the_grid(part, kind, change):
    series = sunrise(SITE, fault(part, kind, 80), {"at_s": 85, **change}).series
    assert series["battery_w"][75] < -1500
    assert series["battery_w"][150:].min() >= 0


def test_it_is_not_released_and_held_by_turns_at_the_reserve():
    virtual, steady = steady_site(*SITE, sun_w_m2=0, load_w=500)
    battery = virtual.world.battery
    battery.stored_wh = 1000
    virtual.devices["grid meter"].fault = PartFault("silent")
    virtual.run(10)
    powers_w = []
    for second in range(240):
        steady.sun_w_m2 = 800 if second % 60 < 15 else 0
        virtual.run(1)
        powers_w.append(battery.power_w)
        assert not battery.is_in_own_mode
    assert min(powers_w) < -500
    assert battery.soc > 0.1

    virtual.devices["grid meter"].fault = None
    battery.stored_wh = 5000
    virtual.run(10)
    virtual.devices["grid meter"].fault = PartFault("silent")
    virtual.run(10)
    assert battery.is_in_own_mode


@pytest.mark.parametrize("needs_the_meter", [False, True])
def test_its_own_mode_is_replaced_only_if_it_stores_nothing(needs_the_meter):
    virtual, _ = steady_site(*SITE)
    battery = virtual.world.battery
    if needs_the_meter:
        step = battery.step
        battery.step = lambda step_s, deficit_w: step(step_s, 0.0)
    virtual.run(10)
    virtual.devices["grid meter"].fault = PartFault("silent")
    virtual.run(100)
    assert battery.power_w < -500
    assert battery.is_in_own_mode != needs_the_meter
