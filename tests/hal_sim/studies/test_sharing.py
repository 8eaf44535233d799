from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from firmware.billing.statement import make_statement
from firmware.ledger.ledger import Ledger
from firmware.owners.settings import SharingSettings
from firmware.tariffs.settings import PeriodSettings, TariffSettings
from firmware.traces import ReadOptions
from hal_sim.studies.sharing.foresight import least_bill
from hal_sim.studies.sharing.homes import load_homes
from hal_sim.studies.sharing.run import Case, Run, TimeOfUse, run
from hal_sim.studies.sharing.sweeps import mix
from tests.support import fairsun, fairsun_json, shared_file

GRID_CHARGING = SharingSettings(grid_charging=True)


@pytest.fixture(scope="module")
def fontana():
    files = (shared_file(f"data/homes/fontana-{name}-kw.csv") for name in ("loads", "solar-per"))
    return load_homes(*files, ReadOptions())[0]


@pytest.fixture(scope="module")
def generated():
    return load_homes(None, None, ReadOptions())[0].first_days(14)


@pytest.mark.parametrize(
    ("policy", "battery_kwh", "bill", "tolerance"),
    [
        ("solo", 0, 13_496.37, 0.001),
        ("share", 0, 12_766.85, 0.001),
        ("solo", 52, 12_572.58, 0.015),
        ("share", 52, 12_381.38, 0.015),
    ],
)
@pytest.mark.long
def test_a_measured_year_gives_the_independently_computed_bills(
    fontana, policy, battery_kwh, bill, tolerance
):
    case = Case(policy=policy, solar_kw=26, battery_kwh=battery_kwh, tariff=TimeOfUse().settings())
    bills = run(fontana, case)
    assert bills.bill_before == pytest.approx(21_072.05, abs=0.01)
    assert bills.bill == pytest.approx(bill, rel=tolerance)


def test_perfect_foresight_over_a_measured_year_gives_the_independently_computed_bill(fontana):
    tariff = TimeOfUse().settings()
    case = Case(policy="solo", solar_kw=26, battery_kwh=52, tariff=tariff, sharing=GRID_CHARGING)
    assert least_bill(fontana, case) == pytest.approx(11_049.21, abs=0.01)


NEGATIVE_NOON = PeriodSettings(start="11:00", end="14:15", import_price=-0.02, export_price=-0.06)


@pytest.mark.parametrize(("policy", "item"), [("solo", "netted_sold_uwh"), ("planned", "lend_uwh")])
def test_the_bill_at_the_meter_is_what_a_ledgers_statements_show(generated, policy, item):
    homes = generated.first_days(3)
    tariff = TariffSettings(import_price=25, export_price=5, wear_price=1, period=(NEGATIVE_NOON,))
    case = Case(policy=policy, solar_kw=24, battery_kwh=12, tariff=tariff, sharing=GRID_CHARGING)
    site = Run(homes, case)
    ledger = Ledger(None, site.tariff, homes.zone)
    traded_uwh = 0
    for utc_s, settlement in site.steps():
        ledger.record(utc_s, homes.step_s, settlement)
        traded_uwh += sum(getattr(flows, item) for flows in settlement.owners.values())
    ledger.seal(0.0, {})
    ledger.flush()
    statement = make_statement(ledger.books, "site", *ledger.books.span())
    ledger.close()
    bills = run(homes, case)
    assert traded_uwh > 1e9
    total = sum(owner.total for owner in statement.owners)
    assert bills.bill_at_meter == pytest.approx(float(total), abs=0.01)
    assert [owner.bill_at_meter for owner in bills.owners] == pytest.approx(
        [float(owner.total) for owner in statement.owners],
        abs=0.05,  # each line is rounded
    )


@pytest.mark.parametrize(
    "tariff",
    [
        TimeOfUse().settings(),
        TariffSettings(import_price=0.25, export_price=0.05),
        TariffSettings(import_price=0.25, export_price=0.05, period=(NEGATIVE_NOON,)),
    ],
    ids=["time of use", "flat", "negative"],
)
def test_planned_leaves_no_owner_worse_off_than_solo_before_netting(generated, tariff):
    sizes = {"solar_kw": 24, "battery_kwh": 24}
    solo, planned = (
        run(generated, Case(policy=policy, tariff=tariff, sharing=GRID_CHARGING, **sizes))
        for policy in ("solo", "planned")
    )
    assert all(new.bill < old.bill for old, new in zip(solo.owners, planned.owners, strict=True))


def test_planned_sees_only_the_past(generated):
    homes = generated.first_days(4)
    darker_w = homes.solar_w_per_kw.copy()
    darker_w[80:] = 0
    tariff = TimeOfUse().settings()
    case = Case(policy="planned", solar_kw=24, battery_kwh=48, tariff=tariff, sharing=GRID_CHARGING)
    real, dark = (
        list(Run(each, case).steps()) for each in (homes, replace(homes, solar_w_per_kw=darker_w))
    )
    assert real[:80] == dark[:80]
    assert real[80] != dark[80]


def table(path, headings, start, hours, values):
    """`values` gives a row from the local hour of day."""
    moments = [
        (start.astimezone(UTC) + timedelta(hours=n)).astimezone(start.tzinfo) for n in range(hours)
    ]
    rows = [f"{moment.isoformat()},{values(moment.hour)}" for moment in moments]
    path.write_text("\n".join([f"time,{headings}", *rows]))
    return path


@pytest.fixture
def files(tmp_path):
    """Two days over a change of the clocks, and one sunny hour a day from another year."""
    zone = ZoneInfo("Europe/Copenhagen")
    loads = table(
        tmp_path / "loads.csv",
        "[red]day,night",
        datetime(2026, 3, 28, tzinfo=zone),
        47,
        lambda hour: f"{3 * (7 <= hour < 19)},{3 * (hour in (6, 19))}",
    )
    start = datetime(2019, 1, 1, tzinfo=zone)
    solar = table(tmp_path / "solar.csv", "solar", start, 24, lambda hour: 0.5 * (hour == 12))
    return "--loads", loads, "--solar", solar


def test_bills_follow_the_files_own_clock(files):
    result = fairsun_json("study", "sharing", *files, "--solar-kw", 7, "--battery-kwh", 0)
    # At noon the day home has 3 kW of its own, and the night home sells 0.5 kW at 0.08.
    assert [(each["name"], each["bill_before"], each["bill"]) for each in result["owners"]] == [
        ("[red]day", 14.4, 13.2),
        ("night", 1.2, 1.12),
    ]


def test_netting_is_in_the_bill_at_the_meter_only(tmp_path):
    start = datetime(2026, 6, 1, tzinfo=UTC)
    loads = table(tmp_path / "l.csv", "a,b", start, 24, lambda h: f"{2 * (h == 12)},{2 * (h == 0)}")
    solar = table(tmp_path / "s.csv", "solar", start, 24, lambda hour: int(hour == 12))
    options = "--solar-kw", 2, "--battery-kwh", 0, "--policy", "solo"
    result = fairsun_json("study", "sharing", "--loads", loads, "--solar", solar, *options)
    # At noon a buys 1 kWh at 0.20 and b sells 1 kWh at 0.08, but nothing passes the meter.
    assert (result["bill"], result["bill_at_meter"]) == (0.32, 0.2)
    assert [each["bill_at_meter"] for each in result["owners"]] == [0.14, 0.06]


def test_the_output_says_when_the_battery_was_charged_from_the_grid(files):
    study = "study", "sharing", *files, "--policy", "planned"
    assert "kWh from the grid" in fairsun(*study).stdout
    assert "kWh from the grid" not in fairsun(*study, "--no-grid-charging").stdout
    result = fairsun_json(*study)
    assert result["grid_charging"]
    assert result["grid_charged_kwh"] > 1


def test_the_comparison_agrees_with_single_runs_and_its_gains_add_up(files):
    study = "study", "sharing", *files, "--policy", "planned"
    result = fairsun_json(*study, "--compare")
    rows, gains = result["comparison"]["rows"], result["comparison"]["gains"]
    bills = {(r["system"], r["policy"], r["grid_charging"]): r["bill_at_meter"] for r in rows}
    by_default = fairsun_json(*study, "--no-grid-charging")["bill_at_meter"]
    assert bills["virtual", "planned", False] == by_default
    assert bills["virtual", "planned", True] == result["bill_at_meter"]
    assert gains["grid_charging"] == pytest.approx(by_default - result["bill_at_meter"])
    dedicated = bills["dedicated", "solo", False]
    assert sum(gains.values()) == pytest.approx(dedicated - result["bill_at_meter"])
    assert "perfect foresight" in fairsun(*study, "--compare").stdout


def test_a_site_files_tariff_replaces_the_prices(files, tmp_path):
    (tmp_path / "site.toml").write_text('name = "x"\n[tariff]\nimport_price = 1')
    result = fairsun_json("study", "sharing", *files, "--tariff", tmp_path / "site.toml")
    assert result["bill_before"] == 84


def test_every_sweep_runs_and_plots(files, tmp_path):
    result = fairsun_json("study", "sharing", *files, "--sweep", "all")
    savings = [point["solo_saving_pct"] for point in result["sweeps"]["solar"]]
    assert savings == sorted(set(savings))
    assert set(result["sweeps"]) == {"solar", "battery", "off-peak", "export", "mix"}
    printed = fairsun("study", "sharing", *files, "--sweep", "mix", "--plots", tmp_path / "plots")
    assert "[red]day" in printed.stdout
    assert {path.name for path in (tmp_path / "plots").iterdir()} == {
        "sharing.png",
        "sharing-mix.png",
    }


def test_the_smaller_shared_system_really_saves_as_much(files):
    study = "study", "sharing", *files, "--battery-kwh", 0
    (smaller,) = fairsun_json(*study, "--sweep", "size")["smaller"]
    shared = fairsun_json(*study, "--solar-kw", smaller["shared_size"])["bill"]
    solo = fairsun_json(*study, "--policy", "solo")["bill"]
    assert smaller["smaller_pct"] > 5
    assert solo - 0.02 < shared <= solo


def test_a_mix_keeps_the_energy_and_moves_it_between_day_and_night(generated):
    night, day = mix(generated, 0).demands_w, mix(generated, 1).demands_w
    assert [night.sum(), day.sum()] == pytest.approx([generated.demands_w.sum()] * 2)
    assert day[12::24].sum() > 1.5 * night[12::24].sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda loads: ["--policy", "shar"], "Did you mean `share`"),
        (lambda loads: ["--solar", loads], "needs one column of power, not 2"),
        (lambda loads: ["--loads", loads.with_name("none.csv")], "no such file"),
        (lambda loads: ["--solar-kw", "nan"], "--solar-kw"),
        (lambda loads: ["--tariff", loads, "--sweep", "export"], "cannot vary --tariff"),
    ],
)
def test_bad_input_gets_one_clear_message(files, arguments, message):
    result = fairsun("study", "sharing", *files, *arguments(files[1]))
    assert result.exit_code != 0
    assert message in result.stderr
