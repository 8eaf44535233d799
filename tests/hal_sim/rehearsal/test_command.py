"""`fairsun rehearse`, as CI would call it."""

import json
import re
import socket
from xml.etree import ElementTree

import pytest

from tests.firmware.site.sites import BATTERY, METER, export, inverter, owner
from tests.support import ROOT, fairsun

SITE = "".join(['name = "x"\nhal = "real"\n', inverter(8000), METER, export(1000), owner("a")])
SUNNY = "duration_s = 150\nsun_w_m2 = 950\n"
STUCK = '[[event]]\nat_s = 60\npart = "grid meter"\nfault = "stuck"\n'


@pytest.fixture
def rehearse(tmp_path):
    def rehearse(*scenarios, site=SITE, options=()):
        (tmp_path / "site.toml").write_text(site)
        paths = [tmp_path / f"day-{n}.toml" for n in range(len(scenarios))]
        for path, text in zip(paths, scenarios, strict=True):
            path.write_text(text)
        return fairsun("rehearse", tmp_path / "site.toml", *paths, *options)

    return rehearse


def test_a_real_site_is_rehearsed_with_nothing_contacted_or_left_behind(
    rehearse, tmp_path, monkeypatch
):
    monkeypatch.setattr(socket, "socket", lambda *_: pytest.fail("it opened a socket"))
    more = '[mqtt]\nhost = "127.0.0.1"\n[forecast.weather]\nlatitude = 55\nlongitude = 12\n'
    expect = '[[expect]]\nfrom_s = 120\nexport_w.at_most = 700\n[[expect]]\nalarm = "grid meter"\n'
    result = rehearse(SUNNY + STUCK + expect, site=SITE + more)
    assert (result.exit_code, result.output.splitlines()[-1]) == (0, "2 passed, 0 failed")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["day-0.toml", "site.toml"]


def test_a_failure_exits_with_1_and_each_expectation_is_a_junit_case(rehearse, tmp_path):
    expect = (
        '[[expect]]\nname = "<low> \\u0007"\nexport_w.at_most = 500\n[[expect]]\nno_alarm = true\n'
    )
    options = ("--junit", tmp_path / "out/junit.xml", "--plots", tmp_path / "out", "--json")
    result = rehearse(SUNNY + expect, SUNNY, options=options)
    assert result.exit_code == 1
    first, second = json.loads(result.stdout)["scenarios"]
    assert ([v["passed"] for v in first["expectations"]], second["passed"]) == ([False, True], True)
    cases = ElementTree.parse(tmp_path / "out/junit.xml").findall(".//testcase")
    assert [case.find("failure") is not None for case in cases] == [True, False]
    assert cases[0].get("name").startswith("<low>")
    assert (tmp_path / "out/01-day-0.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ("sun_w_m2 = 5", "`duration_s` is missing"),
        ("duration_s = 1e7", "3,000,000 steps"),
        (SUNNY + "cloudiness = 0.5", "both set"),
        ('duration_s = 9\nirradiance = "none.csv"', "none.csv"),
        (SUNNY + STUCK.replace("grid meter", "gridmeter"), "Did you mean `grid meter`?"),
        (SUNNY + STUCK.replace("stuck", "stuk"), "Did you mean `stuck`?"),
        (SUNNY + STUCK.replace("stuck", "ignores"), "cannot have the fault `ignores`"),
        (SUNNY + STUCK.replace("60", "600"), "never reaches it"),
        (SUNNY + STUCK + "until_s = 30", "later than `at_s`"),
        (SUNNY + "[[event]]\nat_s = 1", "does nothing"),
        (SUNNY + '[[event]]\nat_s = 1\nload_w = 5\nowner = "b"', "no owner `b`"),
        (SUNNY + "[[event]]\nat_s = 1\ncapacity_w = 5", "under [grid]"),
        (SUNNY + "[[event]]\nat_s = 1\nload_w = 5\non_s = 9", "a longer `every_s`"),
        (SUNNY + "step_s = 30\n" + STUCK + "until_s = 70", "shorter than `step_s`"),
        (SUNNY + "[[expect]]\nsoc.at_most = 90", "90 % as 0.9"),
        (SUNNY + "[[expect]]\nfrom_s = 1", "expects nothing"),
        (SUNNY + "[[expect]]\nexport_w.at_mots = 1", "Did you mean `at_most`?"),
        (SUNNY + "[[expect]]\nsoc.at_least = 0.1", "no battery"),
        (SUNNY + '[[expect]]\nno_alarm = "rooof"', "Did you mean `roof`?"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(rehearse, scenario, cause):
    result = rehearse(scenario)
    assert result.exit_code == 2
    assert cause in result.output


def test_a_forgotten_junit_name_does_not_cost_a_scenario(rehearse, tmp_path):
    assert rehearse(SUNNY, options=("--junit", tmp_path / "day-0.toml")).exit_code == 2
    assert (tmp_path / "day-0.toml").read_text() == SUNNY


def test_a_bad_site_file_exits_with_2(rehearse):
    assert rehearse(SUNNY, site="name = ").exit_code == 2


@pytest.mark.long
def test_the_standard_set_runs_when_no_scenario_is_named(rehearse):
    result = rehearse(site=SITE + BATTERY)
    assert result.exit_code == 0, result.output
    for name in "grid meter: reversed", "roof: ignores", "meter of a: zero", "charge stuck at 100":
        assert name in result.output


def test_the_examples_hold():
    folder = ROOT / "deploy/examples/rehearsal"
    scenarios = [*sorted(folder.glob("scenarios/*.toml")), ROOT / "tests/formats/scenario-1.toml"]
    result = fairsun("rehearse", folder / "site.toml", *scenarios)
    assert result.exit_code == 0, result.output
    assert int(re.search(r"(\d+) passed", result.output)[1]) > 8
