"""Any order of starts, and any speed of sites, with default settings."""

import numpy as np
import pytest
from msgspec import structs

from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings, SiteEntry
from hal_sim.world.feeder import Feeder
from tests.firmware.grid.rig import POOR, run

SITES, LIMIT_W = 8, 17_000
SUNNY_W = [7000] * SITES


def street(impairments=POOR):
    grid = GridSettings(
        constraint=(ConstraintSettings(id="T1", capacity_w=LIMIT_W),),
        site=tuple(SiteEntry(name=str(n), constraint="T1", rated_w=8000) for n in range(SITES)),
    )
    return Feeder(grid, impairments, fallback_w=300)


def loading(feeder, seconds):
    return run(feeder, seconds, SUNNY_W) / LIMIT_W


def cut(feeder, count):
    for number, bus in enumerate(feeder.site_buses):
        bus.set_cut(number < count)


@pytest.mark.parametrize(("late_sites", "late_s"), [(8, 20), (8, 900), (4, 200), (6, 200)])
def test_sites_that_start_after_the_coordinator_do_not_surge(late_sites, late_s):
    feeder = street()
    cut(feeder, late_sites)
    assert loading(feeder, late_s).max() < 1.1
    cut(feeder, 0)
    after = loading(feeder, 120)
    assert after.max() < 1.1
    assert after[-1] > 0.9


@pytest.mark.parametrize("lost_s", [12, 60])
def test_there_is_no_rebound_when_the_sites_alone_had_lost_the_broker(lost_s):
    feeder = street()
    loading(feeder, 80)
    cut(feeder, SITES)
    loading(feeder, lost_s)
    cut(feeder, 0)
    after = loading(feeder, 120)
    assert after.max() < 1.1
    assert after[-1] > 0.9


@pytest.mark.parametrize("delays_s", [range(2, 31, 4), range(20, 31, 2), (1, 30)])
@pytest.mark.parametrize("night_s", [0, 300])
@pytest.mark.long
def test_slow_sites_are_learned_and_settle(delays_s, night_s):
    feeder = street(POOR._replace(site_delays_s=delays_s))
    run(feeder, night_s, [0] * SITES)
    dawn = [run(feeder, 1, np.array(SUNNY_W) * t / 600) / LIMIT_W for t in range(2 * night_s)]
    flows = np.concatenate([*dawn, loading(feeder, 600)])
    assert flows[-150:] == pytest.approx(0.99, abs=0.03)
    assert np.maximum(flows - 1, 0).sum() / flows.sum() < (0.02 if night_s else 0.005)
    assert feeder.coordinators[0].status().constraints[0].limits[0].response_s >= (
        12 if night_s else 22
    )


def test_quick_sites_are_learned_too():
    feeder = street(POOR._replace(noise=0, loss=0, max_delay_s=0, site_delays_s=(0,)))
    loading(feeder, 60)
    assert feeder.coordinators[0].status().constraints[0].limits[0].response_s <= 3


def test_flow_calms_when_the_grid_file_lists_a_quarter_of_the_solar():
    feeder = street()
    feeder.grid = structs.replace(feeder.grid, site=feeder.grid.site[:2])
    feeder.coordinators = [feeder.new_coordinator()]
    assert loading(feeder, 500)[-150:] == pytest.approx(0.99, abs=0.04)


def test_sites_that_ignore_prices_are_named_until_they_obey():
    feeder, offered_w = street(), np.array(SUNNY_W, dtype=float)
    for _ in range(60):
        feeder.finish_step(
            offered_w, np.where(np.arange(SITES) < 3, 7000, feeder.limits_w(offered_w))
        )
    (finding,) = [each for each in feeder.coordinators[0].health() if each.level != "ok"]
    assert finding.message == "Sites do not obey the price for transformer T1: 0, 1, 2."
    loading(feeder, 60)
    assert all(each.level == "ok" for each in feeder.coordinators[0].health())


@pytest.mark.parametrize(("uncontrolled_w", "is_said"), [(0, True), (8000, False)])
def test_solar_that_follows_no_price_is_no_fault_once_it_is_declared(uncontrolled_w, is_said):
    feeder = street()
    constraint = structs.replace(feeder.grid.constraint[0], uncontrolled_w=uncontrolled_w)
    feeder.grid = structs.replace(feeder.grid, constraint=(constraint,))
    feeder.coordinators = [feeder.new_coordinator()]
    assert run(feeder, 120, SUNNY_W, load_w=-7000).max() < 1.03 * LIMIT_W
    assert any("do not obey" in each.message for each in feeder.coordinators[0].health()) == is_said
