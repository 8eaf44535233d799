"""An outage is booked slot by slot, and what was saved before it is never lost."""

import sqlite3
from contextlib import closing
from datetime import date

import pytest

from drivers.errors import FairsunError
from firmware.owners.commands import Preferences
from tests.firmware.site.buildings import DAY, HOUR, TARIFF, Building, distort, flat
from tests.firmware.site.sites import BATTERY, METER, inverter

SITE = (inverter(), METER, flat("a", 1), flat("b", 2), TARIFF)
JUNE = date(2026, 6, 1), date(2026, 6, 30)


@pytest.mark.parametrize("history_s", [HOUR, DAY])
@pytest.mark.parametrize("battery", ["", BATTERY + "reserve = 0\n"])
def test_three_like_days_each_get_their_sun_and_by_day(tmp_path, history_s, battery):
    building = Building(tmp_path, *SITE, battery, sun_w_m2=500)
    building.run(history_s)
    building.outage(4 * DAY - history_s)
    building.run(HOUR)
    days = building.books.history("day", date(2026, 6, 15), date(2026, 6, 17))
    true_kwh = building.virtual.true_kwh
    assert [day.flows.solar_uwh / 1e9 for day in days] == pytest.approx(
        [true_kwh["solar"] / 4] * 3, rel=0.01
    )
    night = [
        row
        for row in building.books.history("slot", *JUNE)
        if not 6 <= row.start_s % DAY / HOUR <= 18
    ]
    assert sum(row.flows.solar_uwh for row in night) < 1e6
    site = building.statement().meter.kwh
    for flow in "import", "export", "charge", "discharge":
        assert site[flow] == pytest.approx(true_kwh[flow], abs=0.01 if "port" in flow else 1)


def test_each_home_keeps_its_own_daily_habit(tmp_path):
    building = Building(tmp_path, *SITE)
    building.homes[0].demand_w = lambda local_s: 3000 * (local_s % DAY >= 18 * HOUR) + 100
    building.run(2 * DAY)
    building.outage(DAY)
    building.run(HOUR)
    usual, booked = (
        [row.flows.demand_uwh for row in building.books.history("slot", day, day, "a")]
        for day in (date(2026, 6, 15), date(2026, 6, 16))
    )
    assert booked == pytest.approx(usual, abs=2e6)


@pytest.mark.parametrize("is_known_before", [True, False])
def test_a_move_in_an_outage_gives_each_tenant_their_own_days(tmp_path, is_known_before):
    move = flat("a", 1, "leaves = 2026-06-16"), flat("b", 2), flat("c", 1, "joins = 2026-06-16")
    moved = inverter(), METER, *move, TARIFF
    building = Building(tmp_path, *(moved if is_known_before else SITE))
    building.run(DAY)
    building.reload(*moved)
    building.outage(4 * DAY)
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 48, "b": 121, "c": 73}, abs=0.01)
    [left], [began] = (building.bills()[name].readings for name in "ac")
    assert left.closing_kwh == began.opening_kwh == pytest.approx(48, abs=0.01)


def test_a_new_tariff_in_an_outage_prices_each_day_as_its_own(tmp_path):
    change = "[[tariff.change]]\ndate = 2027-01-01\nimport_price = 0.50\n"
    building = Building(tmp_path, *SITE, change, day=date(2026, 12, 29))
    building.run(DAY)
    building.outage(4 * DAY)
    building.run(HOUR)
    assert building.totals("2026-12") == {"a": 21.6, "b": 21.6}
    assert building.totals("2027-01") == {"a": 24.5, "b": 24.5}


def test_a_power_cut_books_nothing_and_leaves_the_battery_alone(tmp_path):
    building = Building(tmp_path, *SITE, BATTERY, sun_w_m2=500)
    building.run(DAY + 12 * HOUR)
    before = building.statement().meter.kwh
    building.stop_for(0)
    building.virtual.clock.now_s += DAY
    building.start()
    building.run(60, step_s=1)
    assert building.statement().meter.kwh == pytest.approx(before, abs=0.15)


def test_a_meter_that_is_still_silent_after_an_outage_is_put_right_later(tmp_path):
    building = Building(tmp_path, *SITE)
    building.run(HOUR)
    building.break_meters("silent", "a", "b")
    building.homes[0].load_w = 3000
    building.outage(DAY)
    building.run(HOUR)
    building.break_meters(None, "a", "b")
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 79, "b": 27}, abs=0.01)


def thrifty_and_empty(tmp_path):
    """After a morning, `a` has stored far more than `b`."""
    owners = (
        flat("a", 1, "solar_share = 9\nbattery_share = 1"),
        flat("b", 2, "solar_share = 0\nbattery_share = 1"),
    )
    sim = "[sim]\nbattery_soc = 0.1\n"
    building = Building(
        tmp_path, inverter(), METER, BATTERY, *owners, sim, loads_w=(0, 0), sun_w_m2=300
    )
    building.run(12 * HOUR)
    building.sun.sun_w_m2 = 0
    building.run(HOUR)
    assert building.stored_wh() == pytest.approx({"a": 4500, "b": 0}, abs=150)
    return building


@pytest.mark.parametrize("set_after_s", [0, 20, 200, 2 * HOUR])
@pytest.mark.parametrize("drawn_w", [0, 500])
def test_stored_energy_stays_with_its_owner_whenever_the_clock_is_set(
    tmp_path, set_after_s, drawn_w
):
    building = thrifty_and_empty(tmp_path)
    building.homes[0].load_w = drawn_w
    building.stop_for(5 * HOUR)
    building.homes[0].load_w = 0
    building.virtual.clock_error_s = None
    building.start()
    building.run(set_after_s, step_s=10)
    building.virtual.clock_error_s = 0.0
    building.run(180, step_s=10)
    left_wh = building.virtual.world.battery.stored_wh - 1000
    assert building.stored_wh() == pytest.approx({"a": left_wh, "b": 0}, abs=150)
    bills = building.bills()
    assert bills["a"].kwh["demand"] == pytest.approx(drawn_w * 5 / 1000, abs=0.2)
    assert bills["a"].kwh["stored_at_end"] == pytest.approx(left_wh / 1000, abs=0.15)
    assert bills["a"].kwh["stored_at_start"] == pytest.approx(0, abs=0.01)


def test_an_outage_is_booked_once_the_clock_is_set_however_late(tmp_path):
    building = Building(tmp_path, *SITE)
    building.run(HOUR)
    building.stop_for(2 * DAY)
    building.virtual.clock_error_s = None
    building.start()
    building.run(3 * HOUR)
    building.virtual.clock_error_s = 0.0
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 53, "b": 53}, abs=0.01)
    assert building.demands_kwh("2026-06-15") == pytest.approx({"a": 24, "b": 24}, abs=0.01)
    assert len(building.bills()["a"].readings) == 1


def test_a_ledger_that_is_locked_at_the_start_loses_no_stored_energy_or_choice(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("firmware.ledger.database._BUSY_TIMEOUT_S", 0.01)
    building = thrifty_and_empty(tmp_path)
    building.virtual.site.submit("a", Preferences(policy="solo", reserve=0.4))
    building.stop_for(HOUR)
    with closing(sqlite3.connect(building.path, isolation_level=None)) as db:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        db.execute("BEGIN EXCLUSIVE")
        building.start()
        building.run(120, step_s=10)
        assert building.virtual.site.status.owners[0].policy == "share"
    for _ in range(2):
        building.run(120, step_s=10)
        first = building.virtual.site.status.owners[0]
        assert (first.policy, first.reserve) == ("solo", 0.4)
        assert building.stored_wh() == pytest.approx({"a": 4500, "b": 0}, abs=150)
        building.outage(0)


def test_a_confirmed_choice_is_on_disk_at_once(tmp_path):
    building = Building(tmp_path, *SITE)
    building.run(HOUR)
    building.virtual.site.submit("b", Preferences(policy="solo"))
    building.start()
    building.run(1, step_s=1)
    assert [each.policy for each in building.virtual.site.status.owners] == ["share", "solo"]


def test_a_choice_that_cannot_be_saved_is_not_confirmed(tmp_path):
    (tmp_path / "state").write_text("not a folder")
    with pytest.raises(FairsunError, match="could not be saved"):
        Building(tmp_path, *SITE).virtual.site.submit("b", Preferences(policy="solo"))


def test_saved_state_that_cannot_be_understood_is_kept(tmp_path):
    building = Building(tmp_path, *SITE)
    building.run(HOUR)
    building.virtual.site.ledger.seal_state({"community": b"\xc1 from a later release"})
    building.virtual.site.ledger.flush()
    building.start()
    building.run(HOUR)
    assert b"\xc1 from a later release" in building.virtual.site.ledger.saved().state.values()


def test_use_that_the_batterys_reserve_met_is_not_taken_for_a_false_counter(tmp_path):
    reserve = "reserve = 0.5\n[sim]\nbattery_soc = 0.5\n"
    building = Building(tmp_path, *SITE, BATTERY, reserve, loads_w=(100, 100))
    building.run(HOUR)
    building.homes[0].load_w = 2000
    building.outage(2 * HOUR)
    building.run(HOUR)
    [readings] = building.bills()["a"].readings
    assert readings.closing_kwh - readings.opening_kwh == pytest.approx(6.1, abs=0.01)


def test_a_site_that_never_exports_needs_no_export_counter(tmp_path):
    building = Building(tmp_path, *SITE)
    distort(building.meter("grid meter"), export_wh=lambda wh: None)
    distort(building.meter("a"), import_wh=lambda wh: None)
    building.start()
    building.run(DAY)
    building.homes[0].load_w = 3000
    building.outage(10 * HOUR)
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 57, "b": 35}, abs=0.01)


def test_what_the_battery_gave_from_its_reserve_and_took_back_is_no_common_use(tmp_path):
    reserve = "reserve = 0.5\n[sim]\nbattery_soc = 0.6\n"
    building = Building(tmp_path, *SITE, BATTERY, reserve, loads_w=(300, 700), sun_w_m2=400)
    building.run(HOUR)
    building.outage(4 * HOUR)
    building.run(HOUR)
    assert building.virtual.world.battery.soc < 0.2
    assert building.demands_kwh() == pytest.approx({"a": 1.8, "b": 4.2}, abs=0.1)
    building.outage(5 * HOUR)
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 3.6, "b": 8.4}, abs=0.15)
    usable_wh = building.virtual.world.battery.stored_wh - 5000
    assert sum(building.stored_wh().values()) == pytest.approx(usable_wh, abs=150)
