"""Limits on phases, kVA and voltage, judged by the simulator's true values."""

from math import hypot

import pytest
from msgspec.structs import replace

from drivers.errors import FairsunError
from drivers.hal import ArrayReading, MeterReading
from firmware.control.measured.site_file import measured_limits
from firmware.control.snapshot import Snapshot
from hal_sim.devices.faults import PartFault
from hal_sim.studies import limits
from hal_sim.studies.limits import FlowCase, VoltageCase
from tests.firmware.site.sites import (
    BATTERY,
    LIVELY,
    METER,
    config_of,
    inverter,
    owner,
    steady_site,
    warnings,
)

VOLTAGE = "[export]\nmax_v = 253\nfallback_w = 500\n"


@pytest.mark.parametrize(
    "case",
    [
        FlowCase("import", "phase_limit_a", 10),
        FlowCase("import", "phase_limit_a", 10, wiring="1"),
        FlowCase("export", "phase_limit_w", 2000, is_told=True),
        FlowCase("export", "phase_limit_a", 16, wiring="1"),
        FlowCase("export", "limit_va", 5000),
    ],
    ids=str,
)
def test_the_worst_phase_and_kva_are_held_with_volt_var_on(case):
    score = limits.score_flow(case, seed=0)
    assert 96 < score.steady_mean_pct <= score.steady_worst_pct <= 101


@pytest.mark.parametrize(
    "case", [VoltageCase(1), VoltageCase(5, from_inverter=True), VoltageCase(5, sites=3)], ids=str
)
def test_voltage_is_held_through_a_cloud(case):
    sun_w_m2 = [1000] * 200 + [150] * 40 + [1000] * 120
    seconds = list(limits.run_line(case, 0, sun_w_m2))
    assert max(each.volts for each in seconds) < 254.5
    for settled in seconds[199], seconds[-1]:
        assert settled.volts <= 253
        assert settled.export_w > 0.85 * settled.best_w


def test_a_stiff_line_far_from_the_limit_is_soon_left_alone():
    virtual, _ = steady_site(inverter(), METER, VOLTAGE, "[sim]\nvolts_per_kw = 0.2\n")
    virtual.run(30)
    assert virtual.solar_w == pytest.approx(virtual.world.available_w())
    assert virtual.site.status.binding is None


def test_surplus_goes_to_the_battery_before_the_voltage_limit_curtails_it():
    line = "[sim]\nphases = 1\nsupply_v = 249\nvolts_per_kw = 2\n"
    seller = owner("a", more='policy = "export"')
    virtual, _ = steady_site(inverter(), METER, BATTERY, seller, VOLTAGE, line, metering=LIVELY)
    virtual.run(240)
    assert virtual.world.battery_w() == pytest.approx(-3000, abs=30)
    assert 252 < virtual.world.connection.voltages_v[0] <= 253
    assert virtual.site.status.binding.endswith("by the site's 253 V limit")


def test_a_site_with_no_grid_meter_goes_by_its_inverters_volts():
    virtual, _ = steady_site(inverter(), VOLTAGE, "[sim]\nsupply_v = 248\nvolts_per_kw = 3\n")
    virtual.run(120)
    assert 252 < max(virtual.world.connection.voltages_v) <= 253


def test_a_high_supply_is_named_and_the_homes_keep_their_solar():
    virtual, _ = steady_site(inverter(), METER, VOLTAGE, "[sim]\nsupply_v = 256\n", metering=LIVELY)
    virtual.run(40)
    assert virtual.solar_w == pytest.approx(1000, abs=30)
    assert "256 V with no export" in warnings(virtual)["voltage limit"]
    virtual.world.connection.supply_v = 240
    virtual.run(60)
    assert virtual.solar_w > 7000
    assert not warnings(virtual)


@pytest.mark.parametrize(
    ("key", "part", "fallback_w"),
    [
        ("phase_limit_w = 2000", "export phase limit", 2000),
        ("phase_limit_a = 10", "export phase limit", 2070),
        ("limit_va = 5000", "export kVA limit", 4500),
        ("limit_va = 5000\nfallback_w = 100", "export kVA limit", 100),
    ],
)
def test_a_meter_that_stops_giving_phases_means_the_fallback_and_a_warning(key, part, fallback_w):
    virtual, _ = steady_site(inverter(), METER, f"[export]\n{key}\n", metering=LIVELY)
    virtual.run(60)
    before_w = -virtual.grid_w
    virtual.devices["grid meter"].fault = PartFault("no_phases")
    virtual.run(12)
    assert -virtual.grid_w == pytest.approx(fallback_w, abs=20)
    virtual.run(12)
    assert list(warnings(virtual)) == [part]
    assert "the fallback limit, with no reading" in virtual.site.status.binding
    virtual.devices["grid meter"].fault = None
    virtual.run(70)
    assert -virtual.grid_w == pytest.approx(before_w, rel=0.02)
    assert before_w > 1.05 * fallback_w
    assert not warnings(virtual)


def test_one_phase_is_held_even_while_the_site_as_a_whole_imports():
    limit = "[export]\nphase_limit_w = 1000\n"
    virtual, _ = steady_site(inverter() + "phase = 2\n", METER, limit, load_w=4000, metering=LIVELY)
    virtual.run(30)
    assert virtual.world.connection.powers_w == pytest.approx([4000, -990, 0], abs=15)
    assert virtual.site.status.binding == "held to 0.0 kW by the 1 kW limit on phase L2"


def test_a_battery_is_not_emptied_for_a_phase_that_it_is_not_on():
    fuse = "[import]\nphase_limit_a = 10\n"
    seller = owner("a", more="reserve = 0.5")
    battery = BATTERY + "phase = 2\n"
    virtual, _ = steady_site(inverter(), METER, battery, seller, fuse, sun_w_m2=0, load_w=4000)
    virtual.run(40)
    assert virtual.site.status.import_limit.power_w > 4000
    assert "10 A limit on phase L1" in warnings(virtual)["import phase limit"]


def room_w(table, power_w, phase='"all"', **details):
    (limit,) = measured_limits(config_of(inverter() + f"phase = {phase}\n", METER, table))
    grid = MeterReading(0.0, power_w, **details)
    for now_s in range(6):
        snapshot = Snapshot(
            now_s=now_s, utc_s=0, arrays=[ArrayReading(now_s, 3000)], grid=replace(grid, at_s=now_s)
        )
        limit.observe(snapshot)
    return (room := limit.room(snapshot)) and room.limit.power_w


def test_phases_without_signs_are_not_believed():
    table = "[export]\nphase_limit_w = 2000\n"
    assert room_w(table, -3000, phase_powers_w=(-1000, -1000, -1000)) == 5940
    assert room_w(table, -3000, phase_powers_w=(1000, 1000, 1000)) is None


def test_an_apparent_power_that_is_never_filled_in_is_not_believed():
    assert room_w("[export]\nlimit_va = 5000\n", -3000, apparent_va=0.0) is None


def test_amps_go_by_the_measured_volts_or_else_the_nominal_ones():
    table = "[export]\nphase_limit_a = 10\nnominal_v = 120\n"
    assert room_w(table, -600, phase_powers_w=(-300, -300)) == 2376
    assert room_w(table, -600, phase_powers_w=(-600, 0, 0), phase_voltages_v=(125, 0, 0)) == 1237.5
    assert room_w(table, -600, phase_voltages_v=(125,)) == 1237.5


@pytest.mark.parametrize("apparent_va", [hypot(2000, 1000), hypot(3000, 1000) + 1000])
def test_reactive_power_is_found_however_the_meter_adds_its_phases(apparent_va):
    """L1 exports 3 kW beside 1 kvar, and L2 imports 1 kW."""
    table = "[export]\nphase_limit_a = 20\n"
    got_w = room_w(table, -2000, "1", phase_powers_w=(-3000, 1000, 0), apparent_va=apparent_va)
    assert got_w == pytest.approx(2000 + ((4554**2 - 1000**2) ** 0.5 - 3000), abs=5)


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        (["[import]\nphase_limit_a = 25\n"], r"Add \[meter\]"),
        ([METER, "[export]\nmax_v = 253\n"], "needs `fallback_w`"),
        ([METER, "[export]\nmax_v = 440\nfallback_w = 0\n"], "max_v"),
        ([METER, "[import]\nlimit_va = 900\nfallback_w = 1000\n"], "`limit_va`"),
        ([METER, "[import]\nmax_v = 253\n"], "max_v"),
        (["phase = 4\n"], "phase"),
        (["[import]\nlimit_w = 1e308\n"], "limit_w"),
    ],
)
def test_a_limit_that_cannot_be_held_is_refused(pieces, words):
    with pytest.raises(FairsunError, match=words):
        config_of(inverter(), *pieces)


def test_an_inverters_volt_var_is_not_laid_on_the_one_phase_that_imports():
    tables = (
        "[import]\nphase_limit_a = 16\n[sim]\nsupply_v = 250\nvolt_var = true\nbattery_soc = 1\n"
    )
    idle = owner("a", more='policy = "solo"')
    virtual, _ = steady_site(inverter(), METER, BATTERY, idle, tables, load_w=3000, metering=LIVELY)
    virtual.run(30)
    assert sum(virtual.world.connection.reactive_var) > 4000
    assert virtual.world.connection.powers_w[0] > 100
    assert (virtual.world.battery_w(), virtual.site.status.binding) == (0, None)
