"""Phases, voltage and import, on a street small enough to work out by hand."""

import json

import numpy as np
import pytest
from msgspec import structs

from drivers.hal import MeterReading
from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings, SiteEntry
from firmware.grid.response import allowed_w, path_price
from hal_sim.world.feeder import Feeder
from tests.firmware.grid.rig import CLEAN, run

PHASES = (1, 1, 2, None)
SHARES = np.array([[1, 0, 0], [1, 0, 0], [0, 1, 0], [1 / 3] * 3])


def street(phases=PHASES, impairments=CLEAN, **limits):
    sites = [
        SiteEntry(name="abcd"[n], constraint="T1", rated_w=6000, phase=phase)
        for n, phase in enumerate(phases)
    ]
    constraint = ConstraintSettings(id="T1", **limits)
    return Feeder(GridSettings(constraint=(constraint,), site=tuple(sites)), impairments)


def run_metered(feeder, seconds, *, reactive_var=0.0, charge_w=None, load_w=0.0):
    """The export by phase at the end."""
    offered_w = np.full(4, 6000.0 if charge_w is None else 0.0)
    for _ in range(seconds):
        export_w = np.minimum(offered_w, feeder.limits_w(offered_w))
        if charge_w is not None:
            export_w = -np.minimum(charge_w, feeder.import_limits_w(np.array(charge_w)))
        phases_w = export_w @ SHARES - load_w / 3
        reading = MeterReading(
            0,
            -float(phases_w.sum()),
            phase_powers_w=tuple((-phases_w).tolist()),
            apparent_va=float(np.hypot(phases_w.sum(), reactive_var)),
        )
        feeder.finish_step(offered_w, export_w, metered={"T1": reading})
    return phases_w


def run_volts(feeder, seconds, *, supply_v=240.0, sun=1.0, error_v=(0, 0, 0, 0)):
    """The far end's volts in each second. The sites are in a row, 0.4 V a kW apart."""
    offered_w, far_v = np.full(4, 6000.0 * sun), []
    for _ in range(seconds):
        volts = supply_v + 0.4e-3 * np.cumsum(np.cumsum(feeder.export_w[::-1])[::-1])
        for follower, read_v in zip(feeder.followers, volts + error_v, strict=True):
            follower.voltage.volts = (float(read_v),)
        feeder.step(offered_w)
        far_v.append(volts[-1])
    return np.array(far_v)


def problems(feeder):
    return [f"{f.part}: {f.message}" for f in feeder.coordinators[0].health() if f.level != "ok"]


def test_the_full_phase_holds_its_sites_and_the_three_phase_one_and_no_other():
    feeder = street(capacity_w=30_000, phase_capacity_w=7000)
    assert run_metered(feeder, 150)[0] == pytest.approx(6930, rel=0.002)
    assert feeder.export_w == pytest.approx([2970, 2970, 5940, 2970], rel=0.005)
    assert [each.status().source for each in feeder.followers] == [
        f"phase L{n} of transformer T1" for n in (1, 1, 2, 1)
    ]
    (status,) = feeder.coordinators[0].status().constraints
    assert [each.state for each in status.limits] == ["slack", "binding", "binding", "slack"]
    assert (status.state, status.limits[1].share) == ("binding", pytest.approx(0.495, abs=0.005))


def test_a_site_of_release_1_reads_the_worst_phases_price():
    feeder, heard = street(capacity_w=30_000, phase_capacity_w=7000), []
    feeder.broker.connect().subscribe("fairsun/grid/price/T1", heard.append)
    run_metered(feeder, 150)
    message = json.loads(heard[-1].payload)
    assert (message["v"], len(message["path"])) == (1, len(message["prices"]))
    assert allowed_w(6000, path_price(message["prices"])) == pytest.approx(2970, rel=0.005)


def test_reactive_power_takes_its_part_of_a_rating_in_va():
    feeder = street(capacity_va=10_000)
    assert run_metered(feeder, 150, reactive_var=6000).sum() == pytest.approx(7900, rel=0.005)


def test_a_meter_without_phases_is_said_to_be_so_and_the_fallback_holds():
    feeder = street(phase_capacity_w=7000)
    run(feeder, 60, [6000] * 4)
    assert (feeder.export_w @ SHARES).max() == pytest.approx(3500)
    assert "No phases or VA from the meter of T1" in problems(feeder)[0]


def test_a_site_whose_phase_differs_from_the_grid_files_is_named():
    feeder = street(max_v=253)
    feeder.grid = structs.replace(feeder.grid, site=street((1, 3, 2, None), max_v=253).grid.site)
    feeder.coordinators = [feeder.new_coordinator()]
    run_volts(feeder, 10)
    assert problems(feeder) == ["sites: The grid file does not list b where its own file puts it."]


@pytest.mark.parametrize(
    ("limit", "import_w"),
    [
        ({"import_w": 12_000}, [2790, 2790, 2790, 500]),
        ({"phase_import_w": 5000}, [1892, 1892, 3783, 500]),
    ],
)
def test_charging_shares_the_import_that_the_homes_leave(limit, import_w):
    feeder = street(**limit)
    run_metered(feeder, 400, charge_w=[0] * 4, load_w=3000)
    flows_w = [
        -run_metered(feeder, 1, charge_w=[7000, 7000, 7000, 500], load_w=3000) for _ in range(150)
    ]
    worst_w = np.max(np.sum(flows_w, axis=1) if "import_w" in limit else flows_w)
    assert worst_w < 1.1 * next(iter(limit.values()))
    assert -feeder.export_w == pytest.approx(import_w, rel=0.01)


def test_demand_that_no_price_can_lower_is_said_to_be_so():
    feeder = street(import_w=5000)
    run_metered(feeder, 90, charge_w=[3000] * 4, load_w=6000)
    assert "The homes' own demand overloads transformer T1" in problems(feeder)[0]


@pytest.mark.parametrize("supply_v", [232, 240, 249])
def test_voltage_is_held_and_the_home_by_the_transformer_gets_more(supply_v):
    feeder = street((1, 1, 1, 1), max_v=253)
    far_v = run_volts(feeder, 300, supply_v=supply_v)
    assert far_v.max() < 253.2
    assert far_v[-1] > 252.3
    assert feeder.export_w[0] > 1.1 * feeder.export_w[-1]
    assert feeder.followers[-1].status().source == "the voltage on phase L1 of transformer T1"


def test_voltage_settles_with_slow_sites():
    feeder = street((1, 1, 1, 1), CLEAN._replace(site_delays_s=(30, 1, 20, 30)), max_v=253)
    far_v = run_volts(feeder, 600)
    assert far_v.max() < 253.5
    assert far_v[-200:] == pytest.approx(252.6, abs=0.4)


def test_the_level_of_a_voltage_limit_does_not_climb_under_cloud():
    feeder = street((1, 1, 1, 1), max_v=253)
    run_volts(feeder, 200)
    run_volts(feeder, 300, sun=np.array([1, 1, 0.2, 0.2]))
    assert run_volts(feeder, 30).max() < 254.5


def test_a_voltmeter_that_reads_high_is_dropped_and_named():
    feeder = street((1, 1, 1, 1), max_v=253)
    far_v = run_volts(feeder, 300, error_v=(0, 15, 0, 0))
    assert 252 < far_v[-1] < 253
    assert problems(feeder)[0].startswith("b voltmeter: Reads over 6 V")
    run_volts(feeder, 60, sun=0)
    assert not problems(feeder)


def test_a_voltage_that_is_high_with_no_export_is_said_to_be_so():
    feeder = street((1, 1, 1, 1), max_v=253)
    run_volts(feeder, 60, supply_v=255)
    assert "No price can lower the voltage on phase L1" in problems(feeder)[0]


def test_sites_that_give_no_volts_share_the_fallback():
    feeder = street(max_v=253)
    run(feeder, 40, [6000] * 4)
    assert feeder.export_w == pytest.approx([1500] * 4)
    assert "No site gives a voltage for T1" in problems(feeder)[0]


def test_a_far_end_that_truly_reads_high_beside_a_large_idle_site_is_believed():
    feeder = street((1, 1, 1, 1), max_v=253)
    sites = (structs.replace(feeder.grid.site[0], rated_w=200_000), *feeder.grid.site[1:])
    feeder = Feeder(structs.replace(feeder.grid, site=sites), CLEAN)
    for _ in range(200):
        far_v = 240 + 4e-3 * feeder.export_w[3]
        for follower, volts in zip(feeder.followers, (240, 240, 240, far_v), strict=True):
            follower.voltage.volts = (float(volts),)
        feeder.step(np.array([0, 0, 0, 6000.0]))
    assert far_v < 253
    assert not problems(feeder)


def test_a_site_that_gives_no_volts_is_named():
    feeder = street((1, 1, 1, 1), max_v=253)
    run_volts(feeder, 20, error_v=(0, 0, -240, 0), sun=0)
    assert problems(feeder) == ["sites: No voltage comes from c, so it may pass the limit there."]


def test_a_rating_in_va_that_began_overloaded_does_not_answer_a_small_step_with_a_deep_cut():
    feeder = street(capacity_va=10_000)
    run_metered(feeder, 5, load_w=-11_000)
    assert run_metered(feeder, 120).sum() == pytest.approx(9900, rel=0.01)
    assert min(run_metered(feeder, 1, load_w=-800).sum() for _ in range(30)) > 7500
