"""One backup brings a site back on a new card, whatever is done first."""

import shutil
from itertools import permutations

import pytest

from firmware.access.tokens import Grant, TokenStore
from firmware.owners.commands import Preferences
from tests.firmware.site.buildings import DAY, HOUR, TARIFF, Building, flat
from tests.firmware.site.sites import BATTERY, METER, inverter
from tests.support import fairsun, fairsun_json

SITE = (inverter(), METER, flat("a", 1), flat("b", 2), TARIFF)


def succeed(*arguments):
    result = fairsun(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def back_up(building, name):
    succeed("ledger", "backup", building.site_file, building.site_file.with_name(name))
    return building.site_file.with_name(name)


def restore(building, backup, *options):
    return succeed("ledger", "restore", building.site_file, backup, *options)


def lose_the_card(building, down_s):
    building.stop_for(down_s)
    shutil.rmtree(building.path.parent)


@pytest.mark.parametrize("order", ["restore first", "merge later", "replace later"])
def test_the_counters_fill_the_time_since_the_backup(tmp_path, order):
    building = Building(
        tmp_path, *SITE, BATTERY, "reserve = 0\n", loads_w=(500, 1500), sun_w_m2=400
    )
    building.run(DAY)
    building.virtual.site.submit("b", Preferences(policy="solo"))
    backup = back_up(building, "day-1")
    building.run(DAY)
    lose_the_card(building, DAY)
    if order == "restore first":
        restore(building, backup)
    building.start()
    building.run(HOUR)
    if order != "restore first":
        restore(building, backup, *["--merge"] * (order == "merge later"))
    building.run(HOUR)
    statement = building.statement()
    assert building.demands_kwh() == pytest.approx({"a": 37, "b": 111}, rel=0.01)
    for flow in "import", "export", "solar":
        assert statement.meter.kwh[flow] == pytest.approx(building.virtual.true_kwh[flow], abs=0.01)
    assert [len(bill.readings) for bill in statement.owners] == [1, 1]
    assert building.virtual.site.status.owners[1].policy == "solo"
    assert building.virtual.site.ledger.lifetime().site.load_uwh / 1e9 == pytest.approx(
        148, rel=0.01
    )


def test_a_card_that_is_changed_within_one_slot_loses_nothing(tmp_path):
    building = Building(tmp_path, *SITE, loads_w=(3600, 7200))
    building.run(120, step_s=60)
    backup = back_up(building, "old")
    lose_the_card(building, 0)
    building.virtual.advance(180)
    building.start()
    building.run(120, step_s=60)
    for _ in range(2):
        restore(building, backup, "--merge")
        assert building.demands_kwh() == pytest.approx({"a": 0.42, "b": 0.84}, abs=0.002)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_backups_merge_in_any_order(tmp_path, order):
    building = Building(tmp_path, *SITE)
    backups = []
    for number, load_w in enumerate((1000, 3000, 200)):
        building.homes[0].load_w = load_w
        building.run(DAY, step_s=HOUR)
        backups.append(back_up(building, f"day-{number}"))
        if number == 1:
            lose_the_card(building, 0)
            building.start()
    lose_the_card(building, 0)
    building.start()
    building.run(HOUR)
    for number in order:
        restore(building, backups[number], "--merge")
    building.run(HOUR)
    days = [building.demands_kwh(f"2026-06-{day}")["a"] for day in range(14, 18)]
    assert days == pytest.approx([24, 72, 4.8, 0.4], abs=0.01)
    assert fairsun_json("ledger", "verify", building.site_file).get("warnings") is None


@pytest.mark.parametrize("options", [(), ("--merge",)])
def test_closings_and_corrections_come_back_too(tmp_path, options):
    building = Building(tmp_path, *SITE[:-1], TARIFF.replace("0.30", "30"))
    building.run(DAY + HOUR, step_s=HOUR)
    early = back_up(building, "early")
    succeed("ledger", "close", building.site_file, "--period", "2026-06-14", "--yes")
    building.write(*SITE)
    succeed("correct", "price", building.site_file, "--period", "2026", "--reason", "x", "--yes")
    late, statements = (
        back_up(building, "late"),
        [building.statement(f"2026-06-{d}") for d in (14, 15)],
    )
    lose_the_card(building, 0)
    restore(building, early)
    restore(building, late, *options)
    assert [building.statement(f"2026-06-{day}") for day in (14, 15)] == statements
    succeed("correct", "undo", building.site_file, "1", "--reason", "x", "--yes")
    assert building.totals("2026-06-15") == {"a": 30, "b": 30}


def test_the_site_file_its_files_and_the_tokens_are_in_the_backup(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    (old / "secrets").mkdir(parents=True)
    (old / "secrets/mqtt").write_text("hunter2")
    (tmp_path / "ca.pem").write_text("authority")
    mqtt = '[mqtt]\nhost = "127.0.0.1"\nusername = "x"\npassword_file = "secrets/mqtt"\n'
    mqtt += f'tls = true\nca_file = "{tmp_path}/ca.pem"\n'
    building = Building(old, *SITE, mqtt)
    building.run(HOUR)
    secret = TokenStore(old / "state").create(Grant("a", "owner", "a"))
    backup = back_up(building, "all")
    (tmp_path / "ca.pem").unlink()

    admin = TokenStore(new / "state").create(Grant("admin", "admin"))
    assert f"Move it to {tmp_path}/ca.pem" in succeed(
        "ledger", "restore", new / "site.toml", backup
    )
    assert not (tmp_path / "ca.pem").exists()
    for name in "site.toml", "secrets/mqtt":
        assert (new / name).read_text() == (old / name).read_text()
    assert [TokenStore(new / "state").check(each).name for each in (secret, admin)] == [
        "a",
        "admin",
    ]

    TokenStore(old / "state").revoke("a")
    building.run(HOUR)
    building.write(*SITE)
    assert "site.toml.from-backup" in restore(building, backup, "--merge")
    assert "mqtt" not in building.site_file.read_text()
    assert TokenStore(old / "state").check(secret) is None


@pytest.mark.parametrize("merged_while_silent", [True, False])
def test_meters_that_the_new_card_hears_late_carry_on_from_the_backup(
    tmp_path, merged_while_silent
):
    building = Building(tmp_path, *SITE)
    building.run(DAY)
    backup = back_up(building, "old")
    building.homes[1].load_w = 3000
    lose_the_card(building, DAY)
    building.break_meters("silent", "a", "b")
    building.start()
    building.run(HOUR)
    if merged_while_silent:
        restore(building, backup, "--merge")
    building.break_meters(None, "a", "b")
    building.run(HOUR)
    restore(building, backup, "--merge")
    assert building.demands_kwh() == pytest.approx({"a": 50, "b": 102}, abs=0.01)


def test_books_that_closed_a_day_differently_are_not_merged(tmp_path):
    building = Building(tmp_path, *SITE)
    building.run(2 * DAY + HOUR, step_s=HOUR)
    unclosed = back_up(building, "unclosed")
    succeed("ledger", "close", building.site_file, "--period", "2026-06-14", "--yes")
    closed = back_up(building, "closed")
    restore(building, unclosed)
    succeed("ledger", "close", building.site_file, "--period", "2026-06-14..2026-06-15", "--yes")
    before = building.statement()
    refusal = fairsun("ledger", "restore", building.site_file, closed, "--merge").stderr
    assert "each closed 2026-06-14" in refusal
    assert building.statement() == before


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_an_undone_correction_stays_undone_in_any_order(tmp_path, order):
    building = Building(tmp_path, *SITE)
    building.run(DAY, step_s=HOUR)
    building.write(*SITE[:-1], TARIFF.replace("0.30", "3"))
    backups = []
    for kind, *options in ("price", "--period", "2026"), ("undo", "1"):
        succeed("correct", kind, building.site_file, *options, "--reason", "x", "--yes")
        backups.append(back_up(building, kind))
    lose_the_card(building, 0)
    for number in order:
        restore(building, backups[number], "--merge")
    assert building.totals() == {"a": 7.2, "b": 7.2}
    assert fairsun_json("correct", "list", building.site_file)["corrections"][0]["undone"]


@pytest.mark.parametrize("order", ["restore first", "merge later", "replace later"])
def test_what_the_battery_gave_from_its_reserve_between_two_cards_is_no_common_use(tmp_path, order):
    reserve = "reserve = 0.5\n[sim]\nbattery_soc = 0.6\n"
    building = Building(tmp_path, *SITE, BATTERY, reserve, loads_w=(300, 700), sun_w_m2=600)
    building.run(HOUR)
    backup = back_up(building, "night")
    lose_the_card(building, 4 * HOUR)
    if order == "restore first":
        restore(building, backup)
    building.start()
    building.run(6 * HOUR)
    if order != "restore first":
        restore(building, backup, *["--merge"] * (order == "merge later"))
    building.run(HOUR)
    assert building.demands_kwh() == pytest.approx({"a": 3.6, "b": 8.4}, abs=0.15)
