"""Arrays and batteries that do not do as they are told, or do not say what they do."""

import pytest

from drivers.hal import BatteryReading
from firmware.checks.charge import ChargeCheck
from tests.firmware.site.sites import (
    BATTERY,
    METER,
    alarmed,
    export,
    fault,
    inverter,
    owner,
    rehearsed,
)
from tests.support import ROOT

SMALL_BATTERY = BATTERY.replace("10000", "2000") + "reserve = 0.2\n"
EVENING = {"sun_w_m2": 0, "load_w": 2500, "battery_soc": 0.35, "duration_s": 900}


def test_an_array_that_ignores_its_limit_gets_a_fault_and_the_other_makes_up_for_it():
    pieces = inverter(8000), inverter(2000, "shed"), METER, export(2000)
    record = rehearsed(pieces, fault("shed", "ignores", until_s=200))
    (alarm,) = record.alarms
    assert (alarm.part, alarm.level) == ("shed", "fault")
    assert alarm.from_s < 85 < 200 < alarm.until_s < 230
    assert record.series["export_w"][75:200] == pytest.approx(2000, abs=210)


def test_an_array_that_is_only_slow_is_not_accused():
    limits = [{"at_s": s, "until_s": s + 70, "limit_w": 500} for s in (60, 200)]
    assert rehearsed((inverter(delay_s=30), METER, export(6000)), *limits).alarms == []


@pytest.mark.parametrize("kind", ["stuck", "zero"])
@pytest.mark.parametrize("flats", [(), (owner("a"),)], ids=["alone", "flats"])
def test_an_array_with_a_false_reading_is_named_and_the_limit_holds(kind, flats):
    less_load = {"at_s": 90, "load_w": 200}
    pieces = inverter(8000), METER, export(1000), *flats
    record = rehearsed(pieces, fault("roof", kind), less_load, load_w=3000)
    assert alarmed(record) == {"roof": "fault"}
    assert record.series["export_w"][150:].max() <= 1050
    assert record.statement.owners[0].estimated_hours > 0.04


@pytest.mark.parametrize("more", [owner("a"), export(300)], ids=["flat", "limit"])
def test_an_array_that_has_read_zero_since_the_start_is_named_and_not_the_grid_meter(more):
    record = rehearsed((inverter(), METER, more), fault("roof", "zero", at_s=0), load_w=200)
    assert alarmed(record) == {"roof": "fault"}


def test_a_reading_that_stays_put_while_its_limit_moves_a_little_marks_the_books():
    pieces = inverter(3000), inverter(3000, "shed"), METER, export(0), owner("a")
    events = fault("shed", "stuck"), {"at_s": 100, "load_w": 400}
    record = rehearsed(pieces, *events, load_w=500, duration_s=240)
    assert record.statement.owners[0].estimated_hours > 0.02


def test_an_array_that_falls_to_zero_as_a_load_stops_is_named_and_not_the_grid_meter():
    pieces = inverter(3000, delay_s=5), METER, export(3000), owner("a")
    hob = {"at_s": 50, "until_s": 60, "load_w": 3300}
    record = rehearsed(pieces, hob, fault("roof", "zero"), load_w=1000, duration_s=180)
    assert alarmed(record) == {"roof": "fault"}


def test_a_stuck_grid_meter_casts_no_doubt_on_an_array_that_is_held_at_zero():
    arrays = inverter(8000), inverter(5000, "shed")
    pieces = *arrays, METER, export(7800, "fallback_w = 0"), owner("a")
    events = fault("grid meter", "stuck"), fault("shed", "ignores", at_s=110)
    record = rehearsed(pieces, *events, duration_s=450)
    assert alarmed(record) == {"grid meter": "fault", "shed": "fault"}


def test_sun_that_goes_out_at_once_is_no_fault():
    record = rehearsed((inverter(), METER), {"at_s": 60, "sun_w_m2": 0}, duration_s=420)
    assert record.alarms == []


def test_a_battery_that_takes_less_than_it_is_told_gets_a_warning_and_the_limit_holds():
    pieces = inverter(), METER, BATTERY, export(1000)
    record = rehearsed(pieces, fault("battery", "ignores", power_w=-500), duration_s=150)
    assert alarmed(record) == {"battery": "warning"}
    assert record.alarms[0].message.startswith("Told to charge at")
    assert record.series["export_w"][100:] == pytest.approx(1000, abs=220)


def test_a_battery_that_tapers_near_full_is_not_accused():
    tapers = fault("battery", "ignores", power_w=-300)
    record = rehearsed((inverter(), METER, BATTERY), tapers, battery_soc=0.93, duration_s=150)
    assert record.alarms == []


@pytest.mark.parametrize("limit_w", [0, 3000])
@pytest.mark.parametrize(("soc", "sun_w_m2"), [(0.9, 950), (0.18, 0)], ids=["full", "empty"])
def test_a_zero_is_not_taken_for_a_taper_while_the_other_meters_show_the_battery_at_work(
    limit_w, soc, sun_w_m2
):
    pieces = inverter(), METER, BATTERY, export(limit_w), owner("a")
    events = fault("battery", "zero", until_s=240), {"at_s": 90, "load_w": 700}
    record = rehearsed(
        pieces, *events, load_w=2000, battery_soc=soc, sun_w_m2=sun_w_m2, duration_s=330
    )
    assert (alarmed(record).keys(), record.alarms[0].level) == ({"battery"}, "fault")
    assert record.alarms[0].from_s < 125 < 240 <= record.alarms[-1].until_s < 330
    assert record.statement.owners[0].estimated_hours > 0.03


@pytest.mark.parametrize("flats", [(), (owner("a"),)], ids=["alone", "flats"])
def test_a_battery_that_has_stopped_near_full_is_not_accused_of_a_later_common_load(flats):
    events = fault("battery", "ignores"), {"at_s": 120, "common_w": 3000}
    pieces = inverter(), METER, BATTERY, *flats
    record = rehearsed(pieces, *events, battery_soc=0.9, duration_s=200)
    assert record.alarms == []
    assert record.statement.owners[0].estimated_hours == 0


@pytest.mark.parametrize("power_w", [150, 2000])
def test_a_battery_that_discharges_below_its_reserve_when_told_to_hold_gets_a_fault(power_w):
    drains = fault("battery", "ignores", power_w=power_w)
    record = rehearsed(
        (inverter(), METER, BATTERY), drains, sun_w_m2=0, battery_soc=0.1, duration_s=90
    )
    assert alarmed(record) == {"battery": "fault"}


@pytest.mark.parametrize("kind", ["stuck", "reversed"])
def test_a_battery_with_a_false_reading_is_held_still(kind):
    less_load = {"at_s": 70, "load_w": 200}
    pieces = inverter(), METER, BATTERY, export(0)
    record = rehearsed(
        pieces, fault("battery", kind), less_load, sun_w_m2=0, load_w=2500, duration_s=200
    )
    assert alarmed(record) == {"battery": "fault"}
    assert (record.series["export_w"][130:] > 50).sum() < 10  # it is tried again


@pytest.mark.parametrize(("sun_w_m2", "rated_w"), [(0, "5000"), (950, "3000")])
def test_a_reversed_battery_is_named_although_control_winds_its_power_down(sun_w_m2, rated_w):
    """Within seconds its error is inside the tolerance, and there it would stay."""
    pieces = inverter(3000), METER, BATTERY.replace("3000", rated_w), export(0)
    record = rehearsed(pieces, fault("battery", "reversed", 87), sun_w_m2=sun_w_m2, duration_s=125)
    assert alarmed(record) == {"battery": "fault"}
    assert record.statement.owners[0].estimated_hours > 0


def test_with_no_grid_meter_a_battery_that_sticks_short_of_its_command_is_not_taken_to_taper():
    more_sun = {"at_s": 70, "sun_w_m2": 900}
    pieces, broken = (inverter(), SMALL_BATTERY, export(0)), fault("battery", "stuck")
    record = rehearsed(
        pieces, broken, more_sun, sun_w_m2=200, load_w=0, battery_soc=0.93, duration_s=400
    )
    assert alarmed(record) == {"battery": "fault"}
    assert record.series["export_w"][200:].max() < 100


def test_the_battery_leaves_room_for_a_silent_array_and_one_that_ignores_its_limit_at_once():
    limit = export(6000, 'applies_to = "generation"\nfallback_w = 6000')
    pieces = inverter(5000), inverter(5000, "shed"), BATTERY, limit
    events = fault("roof", "ignores"), fault("shed", "silent", at_s=100)
    record = rehearsed(pieces, *events, sun_w_m2=950, duration_s=240)
    assert record.series["discharge_w"][180:].max() < 50


def test_the_battery_does_not_export_to_serve_a_load_that_no_meter_shows():
    pieces = inverter(), BATTERY, export(300), owner("a")
    events = fault("meter of a", "silent"), {"at_s": 70, "load_w": 100}
    record = rehearsed(pieces, *events, sun_w_m2=0, load_w=2000, duration_s=200)
    assert record.series["export_w"][75:].max() <= 300


def test_the_battery_does_not_export_beside_an_array_that_ignores_its_limit():
    arrays = inverter(3000), inverter(3000, "shed")
    pieces = *arrays, METER, BATTERY, export(0), owner("a", 1), owner("b", 99)
    record = rehearsed(pieces, fault("roof", "ignores", at_s=100), load_w=1200, battery_soc=1.0)
    assert record.series["discharge_w"][90] > 20
    assert record.series["discharge_w"][130:].max() < 5


@pytest.mark.parametrize("soc", [None, 1.0])
def test_counted_energy_holds_the_reserve_when_the_state_of_charge_sticks(soc):
    pieces = inverter(), METER, SMALL_BATTERY, owner("a")
    record = rehearsed(pieces, fault("battery", "soc_stuck", soc=soc), **EVENING)
    assert alarmed(record) == {"battery": "warning"}
    assert record.series["soc"].min() == pytest.approx(0.2, abs=0.02)
    bill = record.statement.owners[0]
    assert bill.kwh["discharge"] == pytest.approx(0.15 * 2 * 0.95, abs=0.04)


def test_a_restart_does_not_renew_trust_in_a_stuck_state_of_charge():
    events = fault("battery", "soc_stuck", soc=1.0), {"at_s": 200, "daemon": "stopped"}
    record = rehearsed((inverter(), METER, SMALL_BATTERY), *events, **EVENING)
    assert record.series["soc"].min() > 0.18


def test_the_reserve_holds_while_the_grid_meter_is_lost():
    record = rehearsed((inverter(), METER, SMALL_BATTERY), fault("grid meter", "silent"), **EVENING)
    assert record.series["soc"].min() == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(("wear", "step"), [(1.0, 0.01), (0.75, 0.01), (1.2, 0.01), (1.0, 0.05)])
def test_an_aged_battery_or_a_coarse_report_raises_no_warning(wear, step):
    check = ChargeCheck("b", 1000, 1000, 1)
    for n in range(70):
        check.update(BatteryReading(n * 36, 1000, round((1 - n / 100 / wear) / step) * step))
        assert check.finding() is None


def test_the_count_saved_by_the_first_format_still_opens():
    check = ChargeCheck("b", 1000, 1000, 1)
    check.restore((ROOT / "tests/formats/charge-1.msgpack").read_bytes())
    check.update(BatteryReading(0, 0, 1.0))
    assert check.soc == pytest.approx(0.41)
