import subprocess
import sys
import zipfile

import pytest
from rich.console import Console

from firmware.config.site_tables import SimSettings
from hal_sim.demo.town import Town
from hal_sim.demo.view import render
from hal_sim.world.surroundings import load_surroundings
from tests.support import ROOT, fairsun, fairsun_json, shared_file


def headless(*arguments):
    return fairsun_json("demo", "--headless", *arguments)


@pytest.mark.long
def test_on_measured_sun_and_load_the_energy_balances_and_the_limit_binds():
    totals = headless(
        *("--start", "10:00", "--hours", 2),
        *("--irradiance", shared_file("data/irradiance/lyngby-variable.csv")),
        *("--loads", shared_file("data/homes/fontana-loads-kw.csv")),
    )
    for site in totals["sites"]:
        kwh = site["kwh"]
        booked = {
            key: sum(o["kwh"][key] for o in site["owners"]) for key in site["owners"][0]["kwh"]
        }
        sources = kwh["solar"] + kwh["discharge"] + kwh["import"]
        assert sources == pytest.approx(kwh["load"] + kwh["charge"] + kwh["export"], rel=1e-3)
        assert kwh["solar"] <= kwh["available"]
        # The books come from sensors, and these from the physics.
        assert booked["solar"] == pytest.approx(kwh["solar"], rel=1e-3)
        assert booked["demand"] == pytest.approx(kwh["load"], rel=1e-3)
        assert booked["lend"] == pytest.approx(booked["borrow"], abs=1e-9)
    assert sum(owner["kwh"]["lend"] for owner in totals["sites"][0]["owners"]) > 0.5
    assert totals["limit"]["binding_s"] > 600
    exported_kwh = sum(site["kwh"]["export"] for site in totals["sites"])
    assert totals["limit"]["over_kwh"] < 0.02 * exported_kwh


def test_the_seed_decides_the_run():
    first, again, other = (headless("--hours", 0.03, "--seed", seed) for seed in (1, 1, 2))
    assert first == again != other


def test_it_soon_shows_lending_charging_and_a_binding_limit():
    town = Town(load_surroundings(SimSettings()))
    for _ in range(90):
        town.step()
    status = town.sites[0].site.status
    assert len(status.owners) >= 6
    assert any(owner.lend_w > 100 for owner in status.owners)
    assert status.battery.power_w < -100
    console = Console(record=True, width=80)
    console.print(render(town, "http://127.0.0.1:1"))
    assert "by transformer T1" in console.export_text()


def test_files_of_different_dates_and_zones_are_aligned_by_time_of_day(tmp_path):
    sun, loads = tmp_path / "sun.csv", tmp_path / "loads.csv"
    sun.write_text("time,irradiance_w_m2\n2024-07-07T09:00+02:00,0\n2024-07-07T10:00+02:00,600\n")
    loads.write_text("time,a\n" + "".join(f"2016-08-01T{h:02}:00-08:00,{h}\n" for h in range(24)))
    around = load_surroundings(SimSettings(irradiance=sun, loads=loads))
    assert around.sky.irradiance_w_m2(9.5 * 3600) == 300
    assert around.home(0).demand_w(9.5 * 3600) == 9000
    result = fairsun("demo", "--headless", "--irradiance", sun, "--start", "14:00")
    assert "runs only from 09:00 to 11:00" in result.stderr


def test_the_sun_is_the_whole_sun_and_not_just_the_first_column(tmp_path):
    path = tmp_path / "station.csv"
    path.write_text("time,dni,dhi,ghi\n2024-07-07T10:00Z,900,90,700\n2024-07-07T11:00Z,9,9,700\n")
    assert load_surroundings(SimSettings(irradiance=path)).sky.irradiance_w_m2(37_000) == 700


@pytest.mark.long
def test_the_built_wheel_runs_the_demo_away_from_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "installed")
    packaged = {path.suffix for path in (tmp_path / "installed").rglob("*")}
    assert {".toml", ".html", ".js", ".css"} <= packaged
    # `-m` puts the working directory first on the path, ahead of the checkout.
    demo = [sys.executable, "-m", "firmware", "demo", "--port", "0", "--hours", "0.01"]
    shown = subprocess.run(demo, cwd=tmp_path / "installed", capture_output=True, text=True)
    assert (shown.returncode, shown.stderr) == (0, "")
    assert "Dashboard: http://127.0.0.1:" in shown.stdout
    assert "Maple Court" in shown.stdout
