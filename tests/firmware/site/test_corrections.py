"""`fairsun correct` and `fairsun ledger close`, beside a site that goes on running."""

from datetime import date

import pytest

from tests.firmware.site.buildings import DAY, HOUR, TARIFF, Building, distort, flat
from tests.firmware.site.sites import BATTERY, METER, inverter
from tests.support import fairsun, fairsun_json

PLANT = (inverter(), METER)
FLATS = (flat("a", 1), flat("b", 2))
TYPO = TARIFF.replace("0.30", "30")
TAX = "tax_percent = 19\n"
MOVED = (flat("a", 1, "leaves = 2026-06-15"), flat("b", 2), flat("c", 1, "joins = 2026-06-15"))
SIGNED = ("--reason", "Seen on the <bill>", "--by", "Ærø", "--yes")


def correct(building, kind, *options):
    result = fairsun("correct", kind, building.site_file, *options, *SIGNED)
    assert result.exit_code == 0, result.output
    return result.stdout


def refusal(building, *arguments):
    group, kind, *options = arguments
    result = fairsun(group, kind, building.site_file, *options)
    assert result.exit_code != 0
    return result.stderr


def close(building, period, *options):
    result = fairsun("ledger", "close", building.site_file, "--period", period, "--yes", *options)
    assert result.exit_code == 0, result.output


def twins(tmp_path, wrong, right):
    buildings = []
    for name, pieces in ("wrong", wrong), ("right", right):
        (tmp_path / name).mkdir()
        buildings.append(Building(tmp_path / name, *pieces, loads_w=(400, 2500), sun_w_m2=500))
    return buildings


def test_a_mistyped_price_is_previewed_corrected_recorded_and_undone(tmp_path):
    lending = "lend_price = 0.19\ntax_percent = 10\nstanding_per_day = 1\n"
    building, right = twins(
        tmp_path, (*PLANT, *FLATS, TYPO, lending), (*PLANT, *FLATS, TARIFF, lending)
    )
    for each in building, right:
        each.run(DAY + 300, step_s=300)
    building.reload(*PLANT, *FLATS, TARIFF, lending)
    before = building.statement()

    shown = fairsun_json("correct", "price", building.site_file, "--period", "2026-06")
    assert (shown["saved"], building.statement()) == (False, before)
    assert shown["preview"]["effects"][2]["total"] == [
        str(each.owners[1].total) for each in (before, right.statement())
    ]

    assert "It is number 1" in correct(building, "price", "--period", "2026-06")
    for each in building, right:
        each.run(300, step_s=300)
    assert building.statement() == right.statement()

    correct(building, "undo", "1")
    assert building.statement("2026-06-14").meter.total > 100
    [record] = fairsun_json("correct", "list", building.site_file)["corrections"]
    assert (record["made"]["by"], record["undone"]["reason"]) == ("Ærø", "Seen on the <bill>")
    assert "Undone by Ærø" in fairsun("correct", "list", building.site_file).stdout


def test_a_move_reported_late_gives_the_books_of_one_reported_in_time(tmp_path):
    building, right = twins(
        tmp_path, (*PLANT, BATTERY, *FLATS, TARIFF), (*PLANT, BATTERY, *MOVED, TARIFF)
    )
    for each in building, right:
        each.run(2 * DAY)
    building.reload(*PLANT, BATTERY, *MOVED, TARIFF)
    for each in building, right:
        each.run(HOUR)
    before = building.statement()
    correct(building, "move", "--from", "a", "--to", "c")
    for name, bill in right.bills().items():
        corrected = building.bills()[name]
        assert corrected.kwh == pytest.approx(bill.kwh, abs=0.002)
        assert (corrected.total, corrected.readings) == (bill.total, bill.readings)
    assert (
        building.books.history("day", *[before.first_day.replace(month=6, day=15)] * 2, "a")[0].bill
        == 0
    )
    correct(building, "undo", "1")
    assert building.statement() == before


def test_readings_by_eye_settle_a_meter_that_has_no_counter(tmp_path):
    building = Building(tmp_path, *PLANT, *FLATS, TARIFF)
    distort(
        building.meter("a"),
        power_w=lambda w: 0.9 * w,
        import_wh=lambda wh: None,
        export_wh=lambda wh: None,
    )
    building.run(2 * DAY + HOUR)
    before = building.statement()
    assert building.demands_kwh("2026-06-15") == pytest.approx({"a": 22.8, "b": 25.2})
    correct(building, "reading", "--meter", "a", "--at", "2026-06-15", "--kwh", "5024")
    correct(
        building, "reading", "--meter", "meter of a", "--at", "2026-06-16 00:04", "--kwh", "5048"
    )
    assert building.demands_kwh("2026-06-15") == pytest.approx({"a": 24, "b": 24})
    [readings] = building.bills("2026-06-15")["a"].readings
    assert (readings.opening_kwh, readings.closing_kwh) == (5024, 5048)
    assert "Undo that first" not in correct(building, "undo", "2") + correct(building, "undo", "1")
    assert building.statement() == before


def test_a_reading_by_eye_inside_an_outage_divides_it_and_keeps_its_total(tmp_path):
    building = Building(tmp_path, *PLANT, *MOVED, TARIFF)
    building.run(12 * HOUR)
    building.stop_for(12 * HOUR)
    building.homes[0].load_w = 3000
    building.outage(12 * HOUR)
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 36, "b": 37, "c": 27}, abs=0.1)
    correct(building, "reading", "--meter", "c", "--at", "2026-06-15", "--kwh", "24")
    metered = {
        name: bill.kwh["demand"] - bill.kwh["common"] for name, bill in building.bills().items()
    }
    assert metered == pytest.approx({"a": 24, "b": 37, "c": 39}, abs=0.01)
    assert building.demands_kwh() == pytest.approx(metered, abs=0.05)


def test_a_silent_meter_goes_on_from_a_reading_by_eye_even_one_that_is_undone(tmp_path):
    building = Building(tmp_path, inverter(), *FLATS, TARIFF)
    building.run(HOUR)
    building.break_meters("silent", "a")
    building.homes[0].load_w = 2000
    building.run(23 * HOUR)
    correct(building, "reading", "--meter", "a", "--at", "2026-06-15", "--kwh", "40")
    assert building.demands_kwh()["a"] == pytest.approx(40)
    building.run(DAY)
    building.break_meters(None, "a")
    building.run(HOUR)
    assert (building.demands_kwh("2026-06-14")["a"], building.demands_kwh()["a"]) == pytest.approx(
        (40, 97)
    )
    correct(building, "undo", "1")
    building.run(HOUR)
    assert building.demands_kwh()["a"] == pytest.approx(99)


@pytest.mark.parametrize("new_kwh", [0, 20, 9000])
def test_the_fitters_readings_settle_a_replaced_meter_whatever_was_guessed(tmp_path, new_kwh):
    building = Building(tmp_path, inverter(), *FLATS, TARIFF)
    building.run(HOUR)
    building.break_meters("silent", "a")
    building.homes[0].load_w = 500
    building.run(23 * HOUR)
    building.meter("a").exchange(1000 * new_kwh)
    building.run(HOUR)
    building.break_meters(None, "a")
    building.run(HOUR)
    assert building.demands_kwh()["a"] > 20
    correct(
        building,
        "meter",
        "--meter",
        "a",
        "--at",
        "2026-06-15",
        "--old-kwh",
        12.5,
        "--new-kwh",
        new_kwh,
    )
    building.run(HOUR)
    assert building.demands_kwh()["a"] == pytest.approx(14, abs=0.002)
    pairs = [(each.opening_kwh, each.closing_kwh) for each in building.bills()["a"].readings]
    assert pairs == [(0, 12.5), (new_kwh, new_kwh + 1.5)]


def test_a_closed_period_never_changes_and_its_correction_is_billed_once(tmp_path):
    building, right = twins(tmp_path, (*PLANT, *FLATS, TYPO, TAX), (*PLANT, *MOVED, TARIFF, TAX))
    for each in building, right:
        each.run(2 * DAY)
    building.reload(*PLANT, *MOVED, TARIFF, TAX)
    for each in building, right:
        each.run(DAY + HOUR)
    close(building, "2026-06-14..2026-06-15", "--other-costs", "6")
    issued = building.statement("2026-06-14..2026-06-15")
    days = issued.first_day, issued.last_day
    history = [building.books.history(by, *days, "a") for by in ("slot", "day")]

    assert "by a line in the open period" in correct(building, "price", "--period", "2026-06")
    correct(building, "move", "--from", "a", "--to", "c")
    assert building.statement("2026-06-14..2026-06-15") == issued
    assert [building.books.history(by, *days, "a") for by in ("slot", "day")] == history
    [line] = building.bills("2026-06-16")["a"].lines
    assert (line.item, line.corrects) == ("correction", "2026-06-14..2026-06-15")

    def paid(site, *periods):
        statements = [site.statement(period) for period in periods]
        assert all(
            sum(bill.total for bill in each.owners) == each.meter.total for each in statements
        )
        bills = [bill for each in statements for bill in each.owners]
        return {
            (name, item): sum(getattr(bill, item) for bill in bills if bill.name == name)
            for name in "abc"
            for item in ("total", "tax")
        }

    periods = "2026-06-14..2026-06-15", "2026-06-16", "2026-06-17"
    close(right, periods[0], "--other-costs", "6")
    assert paid(building, *periods) == paid(right, *periods)
    close(building, "2026-06-16")
    assert paid(building, *periods) == paid(right, *periods)
    assert paid(building, "2026") == paid(right, *periods)
    assert (
        "Correction for 2026-06-14"
        in fairsun("statement", building.site_file, "--period", "2026-06-16", "--owner", "a").stdout
    )


def test_a_meter_that_returns_after_a_closing_corrects_it_in_the_open_period(tmp_path):
    building = Building(tmp_path, inverter(), *FLATS, TARIFF)
    building.run(HOUR)
    building.break_meters("silent", "a")
    building.homes[0].load_w = 0
    building.run(DAY)
    close(building, "2026-06-14")
    building.break_meters(None, "a")
    building.run(HOUR)
    assert building.totals("2026-06-14") == {"a": 7.2, "b": 7.2}
    assert building.totals("2026-06-15") == pytest.approx({"a": -6.9, "b": 0.6}, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("correct price --period 2026-06 --yes", "--reason"),
        ("correct price --period 2026-06", "would change nothing"),
        ("correct price --period June", "not a period"),
        ("correct move --from aa --to b", "Did you mean `a`"),
        ("correct move --from a --to z", "no other owner"),
        ("correct move --from a --to b", "has no `joins`"),
        ("correct reading --meter z --at 2026-06-15 --kwh 1", "no meter `z`"),
        ("correct reading --meter a --at 2025-06-15 --kwh 1", "no row for that meter"),
        ("correct reading --meter a --at 2026-06-15 --kwh 240", "cannot have read"),
        ("correct reading --meter a --at 2026-06-15 --kwh 2.4", "cannot have read"),
        ("correct reading --meter a --at 2026-06-15 --kwh nan", "ordinary number"),
        ("correct reading --meter a --at 0001-01-01 --kwh 1", "Choose a time"),
        ("correct undo 3", "no correction 3"),
        ("ledger close --period 2026-06 --yes", "not reached the end"),
    ],
)
def test_a_bad_request_names_its_cause_and_changes_nothing(tmp_path, arguments, named):
    building = Building(tmp_path, *PLANT, *FLATS, TARIFF)
    building.run(DAY + HOUR, step_s=HOUR)
    before = building.statement()
    assert named in refusal(building, *arguments.split())
    assert building.statement() == before


def test_periods_close_in_order_and_corrections_are_undone_in_reverse(tmp_path):
    building = Building(tmp_path, *PLANT, *FLATS, TYPO)
    building.run(3 * DAY + HOUR, step_s=HOUR)
    assert (
        "Nothing was saved"
        in fairsun("ledger", "close", building.site_file, "--period", "2026-06-15").stdout
    )
    close(building, "2026-06-14")
    for period in "2026-06-14", "2026-06-16":
        assert "Start on 2026-06-15" in refusal(building, "ledger", "close", "--period", period)
    for tariff in TARIFF, TARIFF.replace("0.30", "0.31"):
        building.write(*PLANT, *FLATS, tariff)
        correct(building, "price", "--period", "2026-06-14")
    assert "Correction 2 builds on it" in refusal(building, "correct", "undo", "1")
    for number in "21":
        correct(building, "undo", number)
    assert "undone already" in refusal(building, "correct", "undo", "1")
    assert not any(line.corrects for bill in building.bills().values() for line in bill.lines)


def test_a_reading_beyond_all_that_the_site_used_is_refused(tmp_path):
    building = Building(tmp_path, *PLANT, *FLATS, TARIFF)
    distort(building.meter("a"), import_wh=lambda wh: None)
    building.start()
    building.run(2 * DAY + HOUR, step_s=HOUR)
    correct(building, "reading", "--meter", "a", "--at", "2026-06-15", "--kwh", "5025")
    typo = "--meter", "a", "--at", "2026-06-16", "--kwh", "5490"
    assert "cannot have read" in refusal(building, "correct", "reading", *typo)


def test_a_correction_is_never_billed_in_another_currency(tmp_path):
    euro = '[[tariff.change]]\ndate = 2026-07-01\ncurrency = "EUR"\nimport_price = 0.3\n'
    forint = '[tariff]\ncurrency = "HUF"\nimport_price = {}\n'.format
    building = Building(tmp_path, *PLANT, *FLATS, forint(70), euro, day=date(2026, 6, 30))
    building.run(2 * DAY, step_s=HOUR)
    close(building, "2026-06")
    building.write(*PLANT, *FLATS, forint(80), euro)
    correct(building, "price", "--period", "2026-06")
    assert building.totals("2026-07-01") == {"a": 7.2, "b": 7.2}
    assert "It is in HUF" in building.statement("2026-07-01").notes[0]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York"])
def test_a_new_time_zone_after_a_closing_bills_each_hour_once(tmp_path, zone):
    building = Building(tmp_path, *PLANT, *FLATS, TARIFF)
    building.run(3 * DAY + 6 * HOUR, step_s=HOUR)
    close(building, "2026-06-15")
    building.write(f'timezone = "{zone}"\n', *PLANT, *FLATS, TARIFF)
    close(building, "2026-06-16")
    close(building, "2026-06-01..2026-06-14")
    owners = fairsun_json("statement", building.site_file, "--period", "2026")["owners"]
    assert owners[0]["kwh"]["demand"] == 78


def test_a_move_that_takes_in_the_slot_being_booked_leaves_sound_books(tmp_path):
    building = Building(tmp_path, *PLANT, *FLATS, TARIFF)
    building.run(HOUR + 300, step_s=300)
    correct(building, "move", "--from", "a", "--to", "b", "--period", "2026-06")
    building.run(HOUR, step_s=300)
    assert building.demands_kwh()["a"] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("battery", ["", BATTERY + "reserve = 0\n"])
def test_a_fitters_readings_in_an_outage_with_a_move_leave_no_common_use(tmp_path, battery):
    building = Building(tmp_path, *PLANT, battery, *MOVED, TARIFF, sun_w_m2=500)
    building.fit_used_meter("a", 5000)
    building.run(6 * HOUR)
    building.stop_for(18 * HOUR)
    building.meter("a").exchange(0)
    building.homes[0].load_w = 3000
    building.outage(18 * HOUR)
    building.run(HOUR)
    values = "--old-kwh", 5024, "--new-kwh", 0
    correct(building, "meter", "--meter", "c", "--at", "2026-06-15T02:00:00+02:00", *values)
    assert building.demands_kwh() == pytest.approx({"a": 24, "b": 43, "c": 57}, abs=0.1)
