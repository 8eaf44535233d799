"""What the site's balance says of flats whose meters were not heard."""

import pytest

from tests.firmware.site.buildings import DAY, HOUR, TARIFF, Building, flat
from tests.firmware.site.sites import METER, inverter

SITE = (inverter(), METER, flat("a", 1), flat("b", 2), flat("c", 3), TARIFF)


def after_a_day(tmp_path):
    building = Building(tmp_path, *SITE, loads_w=(1000, 1000, 1000))
    building.fit_used_meter("a", 5000)
    building.run(DAY, step_s=HOUR)
    return building


def use(building, *loads_w):
    for home, load_w in zip(building.homes, loads_w, strict=True):
        home.load_w = load_w


def replace_meter(building):
    building.meter("a").exchange(0)
    building.break_meters(None, "a")


@pytest.mark.parametrize("order", ["abc", "bac", "cba", ["abc"]])
def test_a_meter_that_dies_among_silent_ones_gets_what_their_counters_leave(tmp_path, order):
    building = after_a_day(tmp_path)
    building.break_meters("silent", "b", "c")
    building.run(12 * HOUR)
    building.break_meters("dead", "a")
    use(building, 3000, 200, 600)
    building.run(12 * HOUR)
    use(building, 400, 400, 400)
    for names in order:
        for name in names:
            replace_meter(building) if name == "a" else building.break_meters(None, name)
        building.run(3 * HOUR / len(order))
    assert building.demands_kwh() == pytest.approx({"a": 73.2, "b": 39.6, "c": 44.4}, abs=0.05)
    assert building.demands_kwh("2026-06-15") == pytest.approx(
        {"a": 48, "b": 14.4, "c": 19.2}, abs=0.7
    )


def test_a_meter_that_dies_while_the_grid_meter_is_silent_gets_what_that_counted(tmp_path):
    building = after_a_day(tmp_path)
    building.break_meters("silent", "grid meter")
    building.run(12 * HOUR)
    building.break_meters("dead", "a")
    use(building, 3000, 1000, 1000)
    building.run(12 * HOUR)
    replace_meter(building)
    building.run(HOUR)
    building.break_meters(None, "grid meter")
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 78, "b": 50, "c": 50}, abs=0.4)


def test_a_brief_death_does_not_take_the_common_use_of_a_long_silence(tmp_path):
    building = after_a_day(tmp_path)
    building.break_meters("silent", "b")
    building.virtual.world.common_w = 100
    building.run(DAY)
    building.break_meters("dead", "a")
    building.run(900)
    replace_meter(building)
    building.run(DAY)
    building.break_meters(None, "b")
    building.run(HOUR)
    bill = building.bills()["a"]
    assert bill.kwh["demand"] - bill.kwh["common"] == pytest.approx(73.25, abs=0.3)
