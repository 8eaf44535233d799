"""The grid meter's test steps, at a site whose inverter keeps its limit in flash."""

import pytest
from msgspec.structs import replace

from tests.drivers.modbus.test_closed_loop import Loop

LIMIT_W, FALLBACK_W = 2200, 500
STEP_W = 500  # in which such a limit moves


def sunny_site(rig, *, limit_w=LIMIT_W, ripple_w=5, battery=False):
    limits = {"limit_w": limit_w, "fallback_w": min(limit_w, FALLBACK_W)}
    loop = Loop(rig, "growatt", **limits, ripple_w=ripple_w, battery=battery)
    loop.bench.sun_w = 9000
    for _ in range(50):
        loop.bench.step(0.1)
    return loop


def spend_every_write(rig):
    budget = rig.devices._budget
    while budget.allows("inverter-1/limit_pct", 27):
        budget.spend("inverter-1/limit_pct", 27)


def alarms(loop):
    return [(each.part, each.level) for each in loop.site.status.health if each.level != "ok"]


def test_a_meter_that_never_moves_costs_no_sun(rig):
    loop = sunny_site(rig, ripple_w=0)
    assert loop.run(200)[2] == pytest.approx(-LIMIT_W, abs=STEP_W)
    assert alarms(loop) == []


def test_kettles_at_zero_export_cost_no_sun(rig):
    loop = sunny_site(rig, limit_w=0)
    loop.bench.load_w = 2200
    loop.run(40)
    spend_every_write(rig)
    for load_w in (2050, 3300) * 2:
        loop.bench.load_w = load_w
        loop.run(30)
    assert loop.bench.inverter.power_w == pytest.approx(2000)


def test_a_battery_still_makes_the_steps_that_the_inverter_is_spared(rig):
    loop = sunny_site(rig, ripple_w=0, battery=True)
    loop.bench.sun_w = 5000
    loop.run(20)
    spend_every_write(rig)
    solar_w, battery_w, _ = zip(*(loop.run(1) for _ in range(40)), strict=True)
    assert max(battery_w) - min(battery_w) > 150
    assert min(solar_w) == pytest.approx(5000, abs=1)


def test_an_inverter_that_its_budget_holds_back_says_so(rig):
    loop = sunny_site(rig)
    loop.run(25)
    spend_every_write(rig)
    loop.bench.load_w += 2000
    loop.run(10)
    assert "flash" in loop.site.status.binding


@pytest.mark.parametrize(
    "falsify",
    [lambda first_w, _: first_w, lambda *_: 0.0, lambda _, true_w: -true_w],
    ids=["stuck", "zero", "reversed"],
)
def test_a_false_meter_is_still_found_within_a_minute_with_no_write_to_spare(rig, falsify):
    loop = sunny_site(rig)
    assert loop.run(40)[2] == pytest.approx(-LIMIT_W, abs=STEP_W)
    spend_every_write(rig)
    meter = loop.site.parts.grid_meter
    first_w, read = meter.read().power_w, meter.read
    meter.read = lambda: replace(read(), power_w=falsify(first_w, read().power_w))
    loop.bench.load_w -= 900
    assert loop.run(60)[0] <= FALLBACK_W
    assert alarms(loop) == [("grid meter", "fault")]
