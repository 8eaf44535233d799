"""A meter goes by its first holder in the site file, and its counter outlives that name."""

import pytest

from firmware.ledger.verify import verify
from tests.firmware.site.buildings import DAY, HOUR, TARIFF, Building, flat
from tests.firmware.site.sites import METER, inverter
from tests.firmware.site.test_corrections import SIGNED, correct, refusal

LEAVER = flat("a", 1, "leaves = 2026-06-15")
STAYING = (inverter(), flat("b", 2), flat("c", 1, "joins = 2026-06-15"), TARIFF)


def after_the_move(tmp_path, *more):
    building = Building(tmp_path, *STAYING, LEAVER, *more, loads_w=(1000, 1000))
    building.fit_used_meter("a", 5000)
    building.run(DAY + HOUR, step_s=HOUR)
    return building


@pytest.mark.parametrize(("grid", "load_w"), [("", 200), (METER, 3000)], ids=["no grid", "grid"])
@pytest.mark.parametrize("meanwhile", ["running", "silent", "down", "silent and down"])
def test_removing_a_leaver_loses_no_energy_and_bills_none_twice(tmp_path, grid, meanwhile, load_w):
    building = after_the_move(tmp_path, grid)
    building.break_meters("silent" if "silent" in meanwhile else None, "a", "b")
    building.virtual.world._homes["a"].load_w = load_w
    building.run(2 * HOUR)
    if "down" in meanwhile:
        building.stop_for(2 * HOUR)
    building.reload(*STAYING, grid)
    building.start() if "down" in meanwhile else building.run(2 * HOUR)
    building.run(HOUR)
    building.break_meters(None, "a", "b")
    building.run(HOUR)
    used_kwh = 1 + 6 * load_w / 1000
    assert building.demands_kwh() == pytest.approx({"a": 24, "b": 31, "c": used_kwh}, abs=0.01)
    [readings] = building.bills()["c"].readings
    assert (readings.opening_kwh, readings.closing_kwh) == pytest.approx((5024, 5024 + used_kwh))
    assert verify(building.books).warnings == []


def test_a_reading_from_before_the_meters_new_name_is_not_half_undone(tmp_path):
    building = after_the_move(tmp_path)
    building.break_meters("silent", "a")
    building.run(3 * HOUR)
    correct(building, "reading", "--meter", "c", "--at", "2026-06-15 03:00", "--kwh", "5030")
    building.reload(*STAYING)
    building.run(HOUR)
    assert "another name" in refusal(building, "correct", "undo", "1", *SIGNED)


@pytest.mark.parametrize("removed_s", [180, DAY])
def test_a_leaver_who_is_put_back_leaves_one_unbroken_counter(tmp_path, removed_s):
    building = after_the_move(tmp_path)
    building.run(180, step_s=60)
    building.reload(*STAYING)
    building.run(removed_s, step_s=min(removed_s / 3, HOUR))
    building.reload(*STAYING, LEAVER)
    building.run(HOUR, step_s=180)
    last_kwh = building.meter("a").import_wh / 1000
    for period in "2026-06", "2026-06-16" if removed_s == DAY else "2026-06-15":
        bill = building.bills(period)["c"]
        [each] = bill.readings
        assert (each.opening_kwh + bill.kwh["demand"], each.closing_kwh) == pytest.approx(
            (last_kwh, last_kwh), abs=0.002
        )
    assert verify(building.books).warnings == []
