"""Several batteries as one, judged by the simulator's true values."""

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import FairsunError
from drivers.hal import BatteryReading
from firmware.control.batteries import split
from hal_sim.devices.faults import PartFault
from hal_sim.rehearsal import rules
from tests.firmware.site.sites import (
    BATTERY,
    LIVELY,
    METER,
    MODBUS,
    alarmed,
    config_of,
    export,
    fault,
    flat,
    inverter,
    rehearsed,
    steady_site,
)


def battery(name, capacity_wh=10000, power_w=3000, reserve=0.1):
    ratings = f"capacity_wh = {capacity_wh}\nmax_charge_w = {power_w}\nmax_discharge_w = {power_w}"
    return f'[[battery]]\nname = "{name}"\n{ratings}\nreserve = {reserve}\n{MODBUS}'


TWO = battery("big", 10000, 4000), battery("small", 5000, 2000, reserve=0.2)
FLATS = flat("a", 2), flat("b", 3)
SITE = inverter(), METER, *TWO
NIGHT = {"sun_w_m2": 0, "load_w": 900}


def powers_w(virtual):
    return [each.power_w for each in virtual.world.batteries.values()]


def assert_rules_hold(record):
    assert [rule(record) for rule in (rules.limits, rules.reserve, rules.alarms)] == [None] * 3


def test_the_owners_see_the_sum_and_a_list_of_one_is_the_plain_table():
    whole = config_of(*SITE).battery
    assert (whole.capacity_wh, whole.max_charge_w) == (15000, 6000)
    assert whole.reserve * whole.capacity_wh == pytest.approx(2000)
    listed = config_of(inverter(), BATTERY.replace("[battery]", "[[battery]]"))
    assert listed.batteries == config_of(inverter(), BATTERY).batteries


@pytest.mark.parametrize("name", ["big", "roof", "grid meter"])
def test_a_name_that_is_taken_is_refused(name):
    with pytest.raises(FairsunError, match=f"two parts have the name '{name}'"):
        config_of(*SITE, battery(name))


def test_a_slip_in_the_second_table_is_placed():
    with pytest.raises(FairsunError, match=r"battery\[2\]: unknown setting `reserv`.*reserve"):
        config_of(inverter(), TWO[0], TWO[1].replace("reserve", "reserv"))


UNEQUAL = config_of(*SITE).batteries


@given(st.floats(-9000, 9000), st.floats(0, 1), st.floats(0, 1), st.floats(0, 5000))
def test_a_split_keeps_every_limit_and_loses_nothing_that_fits(total_w, soc, other_soc, own_w):
    readings = BatteryReading(0, 0, soc, own_w, own_w), BatteryReading(0, 0, other_soc)
    most_w = [min(own_w, 4000), 2000]
    has_room = [soc < 1, other_soc < 1] if total_w < 0 else [soc > 0.1, other_soc > 0.2]
    caps_w = np.multiply(most_w, has_room)
    parts_w = np.array(split(total_w, UNEQUAL, readings))
    assert (parts_w * total_w >= 0).all()
    assert (abs(parts_w) <= caps_w).all()
    assert abs(parts_w.sum()) == pytest.approx(min(abs(total_w), caps_w.sum()), abs=1)


@pytest.mark.parametrize(("sun_w_m2", "ends"), [(300, [1, 1]), (0, [0.1, 0.2])])
def test_unequal_batteries_reach_full_and_empty_together(sun_w_m2, ends):
    virtual, _ = steady_site(*SITE, sun_w_m2=sun_w_m2, load_w=1500)
    big, small = virtual.world.batteries.values()
    big.stored_wh, small.stored_wh = 4000, 4000
    for _ in range(600):
        virtual.run(60, step_s=60)
        assert big.power_w * small.power_w >= 0
        if min(abs(big.soc - ends[0]), abs(small.soc - ends[1])) < 0.006:
            break
    assert [big.soc, small.soc] == pytest.approx(ends, abs=0.02)


def test_the_status_has_the_whole_and_each_and_names_a_lost_one():
    virtual, _ = steady_site(*SITE, **NIGHT)
    virtual.run(45)
    status = virtual.site.status
    assert (status.battery.capacity_wh, status.battery.power_w) == (
        15000,
        pytest.approx(900, abs=2),
    )
    assert [each.power_w for each in status.batteries] == pytest.approx(powers_w(virtual))
    virtual.devices["small"].fault = PartFault("silent")
    virtual.run(10)
    status = virtual.site.status
    assert [(each.name, each.soc) for each in status.batteries] == [("big", 0.5), ("small", None)]
    assert [each.part for each in status.health if each.level == "fault"] == ["small"]


@pytest.mark.parametrize("owners", [(), FLATS], ids=["one home", "flats"])
def test_the_other_takes_the_load_of_one_that_dies_and_nobody_loses_energy(owners):
    virtual, _ = steady_site(*SITE, *owners, **NIGHT, metering=LIVELY)
    virtual.run(30)
    before_wh = np.array([each.stored_wh for each in virtual.site.status.owners])
    big, small = virtual.world.batteries.values()
    big.command(0)
    virtual.devices["big"].fault = PartFault("silent")
    virtual.run(60)
    assert small.power_w == pytest.approx(virtual.world.load_w(), abs=70)
    during_wh = [each.stored_wh for each in virtual.site.status.owners]
    virtual.devices["big"].fault = None
    virtual.run(30)
    after_wh = [each.stored_wh for each in virtual.site.status.owners]
    used_wh = 900 / 0.95 / 60
    assert before_wh - during_wh == pytest.approx(used_wh, abs=3)
    assert before_wh - after_wh == pytest.approx(1.5 * used_wh, abs=3)
    assert big.power_w > small.power_w > 0


@pytest.mark.parametrize("owners", [(), FLATS], ids=["one home", "flats"])
def test_none_goes_on_feeding_a_lost_one_that_is_in_its_own_mode(owners):
    fall = {"at_s": 100, "load_w": 100}
    pieces = *SITE, *owners, export(0)
    record = rehearsed(pieces, fault("small", "silent", 20), fall, duration_s=360, **NIGHT)
    assert_rules_hold(record)
    assert record.series["battery_w of small"][-60:].mean() > -10
    assert record.series["import_w"][-60:].mean() < 10


@pytest.mark.parametrize(
    ("limit", "meter"), [("", METER), ("", ""), ('applies_to = "generation"', METER)]
)
def test_a_limit_holds_while_a_lost_one_keeps_its_last_command(limit, meter):
    pieces = inverter(), meter, *TWO, *FLATS, export(1000 * bool(limit), limit)
    record = rehearsed(pieces, fault("big", "silent", 30), revert_s=600, duration_s=90, **NIGHT)
    flow_w = record.series["generation_w"] - 1000 if limit else record.series["export_w"]
    assert record.series["battery_w of big"][-1] > 700
    assert flow_w[55:].mean() < 50


@pytest.mark.parametrize(
    ("kind", "more"),
    [("ignores", {}), ("ignores", {"power_w": -1000}), ("reversed", {}), ("zero", {})],
)
def test_the_one_that_ignores_or_misreads_is_named_and_the_other_carries_on(kind, more):
    pieces = *SITE, *FLATS, export(0)
    record = rehearsed(pieces, fault("big", kind, 70, **more), duration_s=150, **NIGHT)
    assert_rules_hold(record)
    assert list(alarmed(record)) == ["big"]
    assert record.series["battery_w of small"][-20:].mean() == pytest.approx(1800, abs=100)


def test_one_that_wears_flash_is_left_to_follow_the_load_by_itself():
    virtual, steady = steady_site(*SITE, **NIGHT)
    device, commands_w = virtual.devices["small"], set()
    read = device.read
    device.read = lambda: msgspec.structs.replace(
        read(), wears_flash=True, in_own_mode=device.command_w is None
    )
    for steady.load_w in 900, 2400, 300, 1500:
        virtual.run(30)
        commands_w.add(device.command_w)
        assert powers_w(virtual) == pytest.approx(np.array([8, 3]) / 11 * steady.load_w, abs=40)
    assert commands_w == {None}


def test_with_no_grid_meter_reading_each_keeps_its_own_reserve():
    events = [fault("grid meter", "silent", 10)]
    record = rehearsed(SITE, *events, battery_soc=0.19, duration_s=40, **NIGHT)
    assert record.series["battery_w of small"][3:].max() == 0
    assert record.series["battery_w of big"][-1] == pytest.approx(900, abs=100)


def test_a_restart_while_one_is_lost_keeps_its_energy_in_the_books(tmp_path):
    virtual, _ = steady_site(*SITE, sun_w_m2=0, load_w=0, ledger=tmp_path / "ledger")
    virtual.run(10)
    virtual.devices["big"].fault = PartFault("silent")
    virtual.shut_down(cleanly=True)
    virtual.clock.now_s += 10
    virtual.boot(tmp_path / "ledger")
    virtual.run(10)
    virtual.site.ledger.close()
    assert virtual.site.status.owners[0].stored_wh == pytest.approx(5500, abs=1)


@pytest.mark.parametrize(("before", "after", "end_s"), [(400, 100, 720), (200, 600, 400)])
def test_none_goes_on_charging_from_a_lost_one_at_zero_export(before, after, end_s):
    events = fault("small", "silent", 20), {"at_s": 90, "sun_w_m2": after}
    record = rehearsed((*SITE, export(0)), *events, duration_s=end_s, sun_w_m2=before, load_w=900)
    assert_rules_hold(record)
    big_w, small_w = (record.series[f"battery_w of {n}"][-30:].mean() for n in ("big", "small"))
    assert min(-big_w, small_w) < 10


def test_what_is_left_to_a_lost_one_that_takes_nothing_is_not_exported_for_long():
    events = [fault("small", "ignores", 10), fault("small", "silent", 20)]
    record = rehearsed((*SITE, export(0)), *events, revert_s=999, sun_w_m2=300, load_w=900)
    assert record.series["export_w"][60:].mean() < 15


@pytest.mark.parametrize(
    ("pieces", "part", "from_s"),
    [((BATTERY,), "battery", 20), (TWO, "big", 20), ((BATTERY, *FLATS), "battery", 90)],
    ids=["one", "two", "after the meter"],
)
def test_the_fallback_leaves_room_for_one_that_discharges_unbidden(pieces, part, from_s):
    events = fault(part, "ignores", from_s, power_w=1500), fault("grid meter", "silent", 60)
    site = inverter(), METER, *pieces, export(2000)
    record = rehearsed(site, *events, duration_s=120, load_w=100, battery_soc=1.0)
    assert 1700 < record.series["export_w"][-15:].max() < 2050


@pytest.mark.parametrize("owners", [(), FLATS], ids=["one home", "flats"])
def test_a_reversed_grid_meter_beside_a_lost_one_does_not_run_the_other_away(owners):
    events = fault("small", "silent", 40), fault("grid meter", "reversed", 150)
    pieces = *SITE, *owners, export(1000)
    record = rehearsed(pieces, *events, revert_s=999, duration_s=220, **NIGHT)
    assert record.series["battery_w of big"].min() > -50
    assert not owners or "grid meter" in alarmed(record)


@pytest.mark.parametrize("lost", ["small", "grid meter"])
@pytest.mark.parametrize("order", [1, -1], ids=["b gets a meter", "b loses it"])
def test_after_a_reload_of_the_owners_it_steers_as_after_a_restart(order, lost):
    files = [(flat("a", 2), '[[owner]]\nname = "b"\n'), FLATS][::order]
    before, after = (config_of(*SITE, export(1000), *owners) for owners in files)

    def flows_w(first):
        virtual, steady = steady_site(*SITE, *FLATS, sun_w_m2=100, load_w=1500, metering=LIVELY)
        virtual._config = first
        virtual.boot(None)
        virtual.site.change_owners(after, virtual.site.parts.owner_meters)
        virtual.run(30)
        virtual.devices[lost].fault = PartFault("silent")
        steady.load_w = 2500
        virtual.run(30)
        return [virtual.solar_w, *powers_w(virtual)]

    assert flows_w(before) == pytest.approx(flows_w(after), abs=10)
