"""The books say what the meters on the wall say, but never bill a counter's false step."""

import sqlite3
from contextlib import closing

import pytest

from firmware.billing.statement_formats import as_html
from firmware.ledger.verify import verify
from hal_sim.devices.direct import Accuracy
from tests.firmware.site.buildings import DAY, HOUR, TARIFF, Building, distort, flat
from tests.firmware.site.sites import METER, inverter

FLATS = (inverter(), flat("a", 1), flat("b", 2), TARIFF)
SITE = (*FLATS, METER)


def wall_kwh(building, *names):
    return {name: building.meter(name).import_wh / 1000 for name in names}


@pytest.mark.parametrize(
    ("pieces", "silent"), [(SITE, "ab"), (FLATS, "ab"), (SITE, ["a", "b", "grid meter"])]
)
def test_silent_meters_estimates_give_way_to_their_counters_within_a_minute(
    tmp_path, pieces, silent
):
    building = Building(tmp_path, *pieces, loads_w=(2000, 1000), sun_w_m2=600)
    building.run(DAY)
    building.break_meters("silent", *silent)
    building.homes[0].load_w, building.homes[1].load_w = 500, 2500
    building.run(2 * DAY)
    assert building.demands_kwh()["a"] > 130
    shown = building.virtual.site.ledger.lifetime().owners["a"].demand_uwh
    building.break_meters(None, *silent)
    building.run(60, step_s=1)
    assert building.demands_kwh() == pytest.approx({"a": 72, "b": 144}, abs=0.05)
    assert building.demands_kwh("2026-06-15") == pytest.approx({"a": 12, "b": 60}, rel=0.03)
    assert building.virtual.site.ledger.lifetime().owners["a"].demand_uwh == shown
    site = building.statement().meter.kwh
    assert site["import"] - site["export"] == pytest.approx(216 - site["solar"], abs=0.1)


def test_meters_that_return_one_by_one_leave_nothing_as_common_use(tmp_path):
    building = Building(tmp_path, *SITE)
    building.run(HOUR)
    building.break_meters("silent", "a", "b")
    building.homes[0].load_w, building.homes[1].load_w = 100, 3000
    building.run(DAY)
    for name in "ba":
        building.break_meters(None, name)
        building.run(HOUR)
    assert building.demands_kwh() == pytest.approx(wall_kwh(building, "a", "b"), abs=0.01)


@pytest.mark.parametrize("name", ["a", "grid meter"])
@pytest.mark.parametrize("gain", [0.8, 1.2])
def test_power_that_disagrees_with_its_counter_only_places_the_energy(tmp_path, name, gain):
    building = Building(tmp_path, *SITE)
    distort(building.meter(name), power_w=lambda true_w: gain * true_w)
    building.run(6 * HOUR, step_s=60)
    assert building.demands_kwh() == pytest.approx({"a": 6, "b": 6}, abs=0.006)
    assert building.statement().meter.kwh["import"] == pytest.approx(12, abs=0.012)


@pytest.mark.parametrize("step_wh", [10, 100, 1000])
def test_a_coarse_counter_keeps_the_books_within_one_step(tmp_path, step_wh):
    building = Building(tmp_path, *SITE, loads_w=(730, 1000))
    distort(building.meter("a"), import_wh=lambda true_wh: true_wh // step_wh * step_wh)
    building.run(6 * HOUR, step_s=60)
    assert building.demands_kwh()["a"] == pytest.approx(4.38, abs=0.013)
    assert not any(each.is_new_counter for each in building.bills()["a"].readings)


@pytest.mark.parametrize(
    "wrong",
    [lambda wh: 0.0, lambda wh: wh / 1000, lambda wh: wh * 1000, lambda wh: 4e18, lambda wh: None],
    ids=["zero", "in kWh", "in mWh", "sentinel", "absent"],
)
def test_a_counter_that_is_plainly_wrong_leaves_the_power_to_count(tmp_path, wrong):
    building = Building(tmp_path, *SITE)
    distort(building.meter("a"), import_wh=wrong)
    building.run(3 * HOUR)
    building.outage(2 * HOUR)
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 6, "b": 6}, abs=0.02)


@pytest.mark.parametrize("name", ["a", "grid meter"])
@pytest.mark.parametrize("step_kwh", [700, -90])
@pytest.mark.parametrize("while_down", [True, False])
def test_a_new_meters_step_is_noted_and_never_billed(tmp_path, name, step_kwh, while_down):
    building = Building(tmp_path, *SITE, loads_w=(500, 500))
    building.fit_used_meter(name, 100)
    building.run(HOUR)
    if while_down:
        building.stop_for(2 * HOUR)
    building.meter(name).import_wh += 1000 * step_kwh
    building.start() if while_down else building.run(2 * HOUR)
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 2, "b": 2}, abs=0.01)
    statement = building.statement()
    old, new = [
        each
        for each in (statement.owners[0] if name == "a" else statement.meter).readings
        if each.direction == "import"
    ]
    assert new.opening_kwh - old.closing_kwh == pytest.approx(step_kwh, abs=0.01)
    assert "The step was not billed" in as_html(statement)
    assert "not booked as use" in verify(building.books).warnings[0]


@pytest.mark.parametrize("fault", ["silent", "outage"])
def test_a_step_within_the_meters_rating_is_refused_if_the_site_never_used_it(tmp_path, fault):
    building = Building(tmp_path, *SITE)
    building.run(HOUR)
    building.meter("a").import_wh += 60_000
    if fault == "outage":
        building.outage(DAY)
    else:
        building.break_meters("silent", "a")
        building.run(DAY)
        building.break_meters(None, "a")
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 26, "b": 26}, abs=0.01)


@pytest.mark.parametrize("zero_for_s", [60, 600])
def test_a_counter_that_reads_zero_just_before_an_outage_moves_nothing(tmp_path, zero_for_s):
    building = Building(tmp_path, *SITE, loads_w=(100, 100))
    building.fit_used_meter("a", 900)
    building.run(120, step_s=60)
    building.break_meters("counter_zero", "a")
    building.run(zero_for_s, step_s=60)
    building.break_meters(None, "a")
    building.homes[0].load_w = 300
    building.outage(6 * HOUR)
    building.run(120, step_s=60)
    before_kwh = (120 + zero_for_s) / 36_000
    assert building.demands_kwh() == pytest.approx(
        {"a": 1.81 + before_kwh, "b": 0.6 + before_kwh}, abs=0.005
    )
    assert verify(building.books).warnings == []


def test_a_reversed_clamp_misleads_the_counters_too_so_the_estimate_stands(tmp_path):
    building = Building(tmp_path, *SITE)
    for meter in building.virtual.meters:
        meter._accuracy = Accuracy(noise_w=1.0)
    building.run(300, step_s=1)
    building.break_meters("reversed", "a")
    building.run(1500, step_s=1)
    building.break_meters(None, "a")
    building.run(180, step_s=1)
    assert building.demands_kwh() == pytest.approx({"a": 0.55, "b": 0.55}, abs=0.02)


def test_statements_show_readings_that_follow_on_and_differ_by_the_energy(tmp_path):
    building = Building(tmp_path, *SITE, loads_w=(1000, 250))
    building.fit_used_meter("b", 4321)
    building.run(DAY + 20 * HOUR)
    building.outage(8 * HOUR)
    building.run(HOUR)
    days = [building.bills(f"2026-06-{day}")["b"].readings for day in (14, 15, 16)]
    values = [(each.opening_kwh, each.closing_kwh, each.closing_is_estimate) for (each,) in days]
    assert values == [
        (4321, 4327, False),
        (4327, pytest.approx(4333), True),
        (pytest.approx(4333), pytest.approx(4334.25), False),
    ]


def test_verify_holds_books_that_balance_against_the_counters(tmp_path):
    building = Building(tmp_path, inverter(), flat("a", 1), METER, loads_w=[1000])
    building.run(2 * HOUR)
    assert [each.counted_kwh for each in verify(building.books).meters] == [2, 0, 2, 0]
    with closing(sqlite3.connect(building.path, isolation_level=None)) as db:
        [slot_s] = db.execute("SELECT MIN(start_s) + 1800 FROM prices").fetchone()

        def add_5_kwh(table, *columns, where="1"):
            sums = ", ".join(f"{column} = {column} + 5000000000" for column in columns)
            db.execute(f"UPDATE {table} SET {sums} WHERE start_s = ? AND {where}", [slot_s])

        add_5_kwh("owner_slots", "demand_uwh", "draw_from_grid_uwh")
        add_5_kwh("site_slots", "load_uwh", "import_uwh")
        assert "differ from its meters" in " ".join(verify(building.books).problems)
        add_5_kwh("meter_slots", "booked_uwh", where="register LIKE '% in'")
    assert "meter of a in counted 0.250 kWh, but 5.250 kWh" in " ".join(
        verify(building.books).problems
    )


@pytest.mark.parametrize("slot", ["MIN(start_s) + 900", "MAX(start_s)"])
def test_verify_fails_where_one_flats_energy_is_billed_to_another(tmp_path, slot):
    building = Building(tmp_path, *SITE)
    building.run(2 * HOUR)
    with closing(sqlite3.connect(building.path, isolation_level=None)) as db:
        moved = "IIF(account = 'a', 100000000, -100000000)"
        db.execute(
            f"UPDATE owner_slots SET demand_uwh = demand_uwh + {moved}, draw_from_grid_uwh = "
            f"draw_from_grid_uwh + {moved} WHERE start_s = (SELECT {slot} FROM prices)"
        )
    assert "flows of a differ from its meters by 0.100" in " ".join(verify(building.books).problems)


@pytest.mark.parametrize("stays", [True, False])
def test_verify_passes_a_slot_in_which_a_meter_changed_hands(tmp_path, stays):
    building = Building(tmp_path, *SITE, loads_w=(3000, 500))
    building.run(HOUR + 120, step_s=120)
    moved = flat("a", 1, "leaves = 2026-06-01"), flat("c", 1, "joins = 2026-06-01"), flat("b", 2)
    building.reload(inverter(), METER, *moved, TARIFF)
    building.run(360, step_s=120)
    if not stays:
        building.reload(*SITE)
    building.run(HOUR, step_s=120)
    assert sum(building.demands_kwh().values()) == pytest.approx(3.5 * 128 / 60, abs=0.01)


@pytest.mark.parametrize("error_s", [-2 * HOUR, -20, 2 * HOUR, 400 * DAY])
def test_a_clock_that_is_wrong_for_a_while_books_nothing_twice(tmp_path, error_s):
    building = Building(tmp_path, *SITE)
    for building.virtual.clock_error_s in 0.0, error_s, 0.0:
        building.run(3 * HOUR + 60, step_s=60)
    assert building.demands_kwh() == pytest.approx({"a": 9.05, "b": 9.05}, abs=0.003)


def test_a_flats_several_meters_and_its_export_each_have_their_readings(tmp_path):
    extra = '[[owner.extra_meter]]\nname = "balcony"\nmodbus = { host = "127.0.0.1", unit = 9 }'
    building = Building(tmp_path, inverter(), flat("a", 1, extra), METER, loads_w=(1000, -200))
    building.run(HOUR)
    building.outage(3 * HOUR)
    building.run(HOUR)
    [bill] = building.statement().owners
    readings = {(r.meter, r.direction): r.closing_kwh - r.opening_kwh for r in bill.readings}
    assert readings == pytest.approx(
        {("meter", "import"): 5, ("balcony", "import"): 0, ("balcony", "export"): 1}
    )
    assert bill.kwh["demand"] == pytest.approx(4, abs=0.002)


def test_what_returning_meters_did_not_use_falls_on_the_one_that_is_still_dead(tmp_path):
    building = Building(tmp_path, *SITE)
    building.run(HOUR)
    building.break_meters("silent", "a")
    building.break_meters("dead", "b")
    building.homes[0].load_w, building.homes[1].load_w = 100, 3000
    building.run(DAY)
    building.break_meters(None, "a")
    building.run(HOUR)
    building.meter("b").exchange(0)
    building.break_meters(None, "b")
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 3.6, "b": 79}, abs=0.01)


@pytest.mark.parametrize("name", ["a", "grid meter"])
@pytest.mark.parametrize("factor", [0.1, 10])
@pytest.mark.parametrize("wrong", ["import_wh", "power_w"])
def test_the_other_meters_decide_between_a_counter_and_its_power(tmp_path, name, factor, wrong):
    building = Building(tmp_path, *SITE, loads_w=(500, 500))
    distort(building.meter(name), **{wrong: lambda true: factor * true})
    building.start()
    building.run(HOUR, step_s=60)
    assert (building.virtual.site.ledger.health().level == "ok") == (wrong == "power_w")
    building.outage(HOUR)
    building.run(600, step_s=60)
    assert building.demands_kwh() == pytest.approx({"a": 1.083, "b": 1.083}, abs=0.02)


@pytest.mark.parametrize(("pieces", "name"), [(SITE, "a"), (SITE, "grid meter"), (FLATS, "a")])
def test_a_counter_that_sticks_and_goes_on_does_not_erase_the_use_between(tmp_path, pieces, name):
    building = Building(tmp_path, *pieces)
    building.run(HOUR)
    stuck_wh = building.meter(name).import_wh
    for _ in range(24):
        building.virtual.advance(900)
        building.meter(name).import_wh = stuck_wh
        building.virtual.site.step(900)
    building.run(DAY)
    assert building.demands_kwh() == pytest.approx({"a": 31, "b": 31}, abs=0.01)


def test_one_value_that_is_a_little_high_is_forgotten(tmp_path):
    building = Building(tmp_path, *SITE)
    for step_wh in 0, 1000, -1000:
        building.meter("grid meter").import_wh += step_wh
        building.run(60 if step_wh > 0 else HOUR, step_s=60)
    assert building.demands_kwh() == pytest.approx({"a": 2.017, "b": 2.017}, abs=0.005)
    assert verify(building.books).warnings == []


def test_a_grid_meter_that_counts_each_phase_by_itself_is_booked_both_ways(tmp_path):
    building = Building(tmp_path, *SITE, loads_w=(50, 50))
    grid = building.meter("grid meter")
    for _ in range(120):
        grid.import_wh, grid.export_wh = grid.import_wh + 20, grid.export_wh + 20
        building.run(60, step_s=60)
    site = building.statement().meter.kwh
    assert (site["import"], site["export"]) == pytest.approx((2.6, 2.4), abs=0.005)
    assert [bill.alone - bill.total for bill in building.statement().owners] == [0, 0]


def test_a_meter_replaced_within_the_first_slot_is_noted_too(tmp_path):
    building = Building(tmp_path, *SITE, loads_w=(3600, 3600))
    building.fit_used_meter("a", 2000)
    building.run(120, step_s=60)
    building.meter("a").exchange(2_700_000)
    building.run(180, step_s=60)
    pairs = [(each.opening_kwh, each.closing_kwh) for each in building.bills()["a"].readings]
    assert pairs == [(2000, 2000.18), (2700.06, 2700.18)]
    assert len(verify(building.books).warnings) == 1
