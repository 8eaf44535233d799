"""A grid meter that answers, but falsely. Every figure asserted is the simulator's truth."""

import pytest

from firmware.checks.grid_meter.step_test import StepTest
from firmware.checks.grid_meter.witnesses import Cuttable, Flows
from hal_sim.devices.faults import PartFault
from tests.firmware.site.sites import (
    BATTERY,
    LIVELY,
    METER,
    alarmed,
    export,
    fault,
    inverter,
    owner,
    rehearsed,
    steady_site,
)

PLAIN = (inverter(8000), METER, export(1000, "fallback_w = 600"))
SITES = {
    "plain": PLAIN,
    "flats": (*PLAIN, owner("a"), owner("b")),
    "battery": (*PLAIN, BATTERY),
    "zero export": (inverter(8000), METER, export(0), BATTERY, owner("a")),
}


@pytest.mark.parametrize("site", SITES)
@pytest.mark.parametrize("kind", ["stuck", "zero", "reversed"])
def test_a_false_grid_meter_brings_the_fallback_within_a_minute_and_is_trusted_once_mended(
    site, kind
):
    less_load = {"at_s": 62, "load_w": 300}
    broken = fault("grid meter", kind, until_s=200)
    record = rehearsed(SITES[site], broken, less_load, load_w=1200, meter_error=0.02, skew_s=2)
    (alarm,) = record.alarms
    assert (alarm.part, alarm.level) == ("grid meter", "fault")
    assert alarm.from_s <= 115
    assert 200 <= alarm.until_s <= 260
    assert ("`invert`" in alarm.remedy) == (kind == "reversed")
    assert record.series["solar_w"][120:200].max() <= 601
    assert record.series["export_w"][-1] == pytest.approx(record.config.export.limit_w, abs=200)
    assert all(each.estimated_hours >= 0.02 for each in record.statement.owners)


@pytest.mark.parametrize("kind", ["stuck", "zero", "reversed"])
def test_a_meter_that_is_false_from_the_start_is_found(kind):
    record = rehearsed(PLAIN, fault("grid meter", kind, at_s=0), duration_s=120)
    assert alarmed(record) == {"grid meter": "fault"}
    assert record.series["export_w"][60:].max() <= 600


def test_where_nothing_moves_a_small_step_finds_a_stuck_meter():
    virtual, _ = steady_site(*PLAIN)
    virtual.run(120)
    assert virtual.true_kwh["solar"] == pytest.approx(2 * 120 / 3600, rel=0.05)
    assert virtual.site.status.grid_w is not None
    virtual.site.parts.grid_meter.fault = PartFault("stuck")
    virtual.run(60)
    assert virtual.world.solar_w() == pytest.approx(600, abs=1)
    assert "the grid meter is doubted" in virtual.site.status.binding


def test_a_loose_clamp_that_reads_only_noise_is_found_by_the_routine_test():
    loose = fault("grid meter", "scaled", factor=0.01)
    record = rehearsed((inverter(8000), METER, export(0)), loose, load_w=2000, duration_s=1900)
    assert alarmed(record) == {"grid meter": "fault"}
    assert record.series["solar_w"][-1] < 1


def test_sun_that_drifts_shows_the_sign_and_spares_a_test_step():
    rising = [{"at_s": s, "sun_w_m2": 500 + 2 * s} for s in range(0, 80, 2)]
    site = inverter(8000), METER, export(0)
    record = rehearsed(site, *rising, sun_w_m2=500, load_w=6500, duration_s=80)
    assert record.series["import_w"][20:].min() > 500
    assert not record.series["tested_w"].any()


def test_a_reversed_meter_is_found_when_no_limit_binds_yet():
    """Nothing that the site does moves it, and a load that stops looks like one that starts."""
    less_load = {"at_s": 100, "load_w": 300}
    events = fault("grid meter", "reversed", at_s=50), less_load
    record = rehearsed(PLAIN, *events, sun_w_m2=500, load_w=3780, duration_s=220)
    assert record.series["export_w"][160:].max() <= 600


@pytest.mark.parametrize("at_s", [100, 107, 115])
@pytest.mark.parametrize(("hob_w", "on_s", "every_s"), [(2400, 9, 23), (850, 5, 12)])
def test_a_load_that_cycles_neither_hides_a_reversed_meter_nor_mimics_one(
    at_s, hob_w, on_s, every_s
):
    hob = {"at_s": 0, "load_w": hob_w, "on_s": on_s, "every_s": every_s}
    broken = fault("grid meter", "reversed", at_s)
    record = rehearsed(SITES["battery"], hob, broken, skew_s=2, seed=at_s, duration_s=at_s + 120)
    (alarm,) = record.alarms
    assert at_s < alarm.from_s <= at_s + 60
    assert alarm.until_s == at_s + 120


def test_a_test_with_nothing_left_to_cut_stops_charging_the_battery_from_the_grid():
    test = StepTest(Flows(700, 60, -660), Cuttable(60, -660, -5000), 200, 6, doubt=None)
    assert test.caps.battery_w == -860
    spoilt = Flows(770, 60, -860), Cuttable(60, -860, -5000)
    assert [test.update(1, *spoilt) for _ in range(6)] == [None] * 5 + ["unclear"]


@pytest.mark.parametrize(("sign", "answer"), [(1, "right"), (-1, "reversed")])
def test_the_fall_from_an_earlier_commands_rise_is_not_taken_for_a_load(sign, answer):
    first, *later = (Flows(sign * (800 - w), 0, w) for w in (2300, 2440, 2580, *[2080] * 20))
    test = StepTest(first, Cuttable(0, 2300), 220, 8, doubt=answer)
    verdicts = (test.update(1, each, Cuttable(0, each.battery_w)) for each in later)
    assert next(filter(None, verdicts)) == answer


def test_a_test_that_begins_while_the_output_rises_does_not_acquit_a_reversed_meter():
    """The meter lags, so it rises between the first and last readings although the output fell."""
    outputs_w = 14800, 16900, 19400, *[14340] * 30
    grids_w = 10900, 11800, 13900, 16500, *[11340] * 29
    first, *later = (Flows(g, w, 0) for g, w in zip(grids_w, outputs_w, strict=True))
    test = StepTest(first, Cuttable(14800, None), 460, 9, doubt=None)
    assert not any(test.update(1, each, Cuttable(each.solar_w, None)) for each in later[:12])
    assert test.caps.solar_w == 14340 - 460


def test_a_small_common_load_is_not_taken_for_a_reversed_meter():
    """Either sign of so small a flow fits the balance, within the meters' error."""
    pieces = inverter(), METER, owner("a")
    sun_w = rehearsed(pieces, sun_w_m2=120, duration_s=10).series["solar_w"][-1]
    common = {"at_s": 30, "common_w": 170}
    record = rehearsed(pieces, common, sun_w_m2=120, load_w=round(sun_w) - 60, duration_s=120)
    assert record.alarms == []


def test_a_silent_battery_does_not_excuse_a_meter_that_reads_exactly_zero():
    events = fault("battery", "silent"), fault("grid meter", "zero", at_s=90)
    more_sun = {"at_s": 200, "sun_w_m2": 1000}
    pieces = *PLAIN, BATTERY.replace("10000", "2000")
    record = rehearsed(pieces, *events, more_sun, sun_w_m2=200, load_w=200, duration_s=400)
    assert alarmed(record) == {"battery": "fault", "grid meter": "fault"}
    assert record.series["export_w"][260:].max() <= 1000


def test_a_meter_with_a_dead_band_is_not_lost_while_the_battery_holds_it_at_zero():
    virtual, steady = steady_site(*PLAIN, BATTERY, sun_w_m2=300)
    virtual.site.parts.grid_meter._read_w = lambda: virtual.grid_w * (abs(virtual.grid_w) > 30)
    for _ in range(400):
        steady.load_w += 1
        virtual.run(1)
        assert virtual.site.status.grid_w is not None
    assert virtual.true_kwh["solar"] > 0.97 * virtual.true_kwh["available"]


def test_a_site_with_no_limit_is_told_of_a_reversed_meter_and_makes_no_test_step():
    events = fault("grid meter", "reversed", at_s=0), {"at_s": 0, "sun_w_m2": 50}
    record = rehearsed((inverter(), METER), *events, load_w=4000, duration_s=60)
    assert "`invert`" in record.alarms[0].remedy
    assert record.series["solar_w"][5:] == pytest.approx(record.series["available_w"][5:], abs=1)


def test_a_generator_missing_from_the_site_file_gets_a_warning_and_no_fallback():
    record = rehearsed(PLAIN, common_w=-700, load_w=200)
    assert alarmed(record) == {"grid meter": "warning"}
    assert record.series["export_w"][-1] == pytest.approx(1000, abs=30)


def test_a_load_that_follows_the_sun_is_not_taken_for_a_deaf_meter():
    """A diverter soaks up every small step, and holds the meter at zero."""
    virtual, steady = steady_site(*PLAIN, sun_w_m2=400, metering=LIVELY)
    virtual.world.step = _with_diverter(virtual.world, steady)
    virtual.run(1000)
    assert virtual.true_kwh["solar"] > 0.97 * virtual.true_kwh["available"] - 0.03
    assert [each for each in virtual.site.status.health if each.level != "ok"] == []


def _with_diverter(world, steady):
    step = world.step

    def step_and_divert(step_s):
        step(step_s)
        world.common_w = max(world.solar_w() - steady.load_w, 0.0)

    return step_and_divert


@pytest.mark.parametrize("site", SITES)
def test_a_healthy_site_under_cloud_with_poor_meters_raises_no_alarm_and_loses_little(site):
    lifts = [{"at_s": s, "until_s": s + 25, "common_w": 2500} for s in range(100, 1100, 170)]
    poor = {"meter_error": 0.02, "skew_s": 2, "seed": len(site)}
    record = rehearsed(
        SITES[site], *lifts, cloudiness=0.5, appliances=True, duration_s=1200, **poor
    )
    assert record.alarms == []
    assert record.series["tested_w"].sum() < 0.005 * record.series["solar_w"].sum()


def test_a_dry_run_makes_no_test_step_and_accuses_nobody():
    virtual, _ = steady_site("dry_run = true\n", *PLAIN, BATTERY)
    for device in virtual.site.parts.arrays[0], virtual.site.parts.batteries[0]:
        device.fault = PartFault("ignores")
    for _ in range(200):
        assert not virtual.site.step().is_testing
        virtual.advance(1)
    assert [each for each in virtual.site.status.health if each.level != "ok"] == []
