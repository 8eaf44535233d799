"""The four rules must fail on firmware that lacks the protection which each one judges."""

import pytest

from hal_sim.rehearsal import rules
from hal_sim.studies.survival import search
from tests.firmware.site.sites import BATTERY, METER, export, fault, inverter, owner, rehearsed
from tests.support import fairsun, fairsun_json

SITE = (inverter(8000), METER, export(1000), owner("a"), owner("b"))


@pytest.fixture
def credulous(monkeypatch):
    """Firmware that believes every fresh reading."""
    monkeypatch.setattr("firmware.control.cross_check.CrossCheck.update", lambda _, seen, *__: seen)


@pytest.mark.usefixtures("credulous")
def test_each_rule_notices_a_site_that_believes_everything():
    assert "over its limit" in rules.limits(rehearsed(SITE, fault("grid meter", "zero")))
    noise = {"at_s": 0, "load_w": 400, "on_s": 10, "every_s": 30}
    assert rules.limits(rehearsed(SITE, fault("grid meter", "zero"), noise))
    unfair = rehearsed(SITE, fault("meter of a", "zero"), duration_s=500)
    assert "marks nothing as estimated" in rules.books(unfair)
    assert "was not named" in rules.alarms(unfair)
    assert "no fault showed" in rules.limits(rehearsed(SITE, fault("roof", "ignores")))
    pieces = inverter(), METER, BATTERY.replace("10000", "1000")
    evening = {"sun_w_m2": 0, "load_w": 3000, "battery_soc": 0.2}
    assert "below its reserve" in rules.reserve(
        rehearsed(pieces, fault("battery", "soc_stuck"), **evening)
    )


def test_blaming_a_healthy_part_breaks_a_rule(monkeypatch):
    monkeypatch.setattr("firmware.checks.array._OF_RATING", -0.5)
    assert "`roof` was blamed" in rules.alarms(rehearsed(SITE, duration_s=60))


@pytest.mark.long
def test_a_short_search_finds_nothing():
    assert fairsun_json("study", "search", "--seeds", 25) == {"seeds": 25, "failures": []}


@pytest.mark.parametrize(
    "seed",
    [161, 882, 1086, 1137],
    ids=["a hob", "a hob and a stray battery", "an ignored test", "a zero meter at night"],
)
def test_hard_cases_of_the_search_hold(seed):
    assert search.try_seed(seed) is None


@pytest.mark.usefixtures("credulous")
@pytest.mark.long
def test_a_failure_is_shrunk_to_files_that_fail_again(tmp_path):
    failure = next(filter(None, map(search.try_seed, range(20))))
    assert failure.scenario.count("[[event]]") <= 2
    (tmp_path / "site.toml").write_text(failure.site)
    (tmp_path / "scenario.toml").write_text(failure.scenario)
    result = fairsun("rehearse", tmp_path / "site.toml", tmp_path / "scenario.toml")
    assert (result.exit_code, failure.problem in result.output) == (1, True)


def test_healthy_sites_raise_no_alarm():
    report = fairsun_json("study", "healthy", "--sites", 2, "--days", 0.015)
    assert (report["alarms"], report["sites"][0]["solar_kwh"] > 0) == (0, True)
