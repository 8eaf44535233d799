"""Rehearsing limits on import, phases and voltage; and that the judge can fail a site for them."""

import msgspec
import pytest

from firmware.control.import_loop import ImportLoop
from firmware.control.measured.source import MeasuredLimit
from firmware.owners.values import ImportLimit
from hal_sim.rehearsal import rules
from hal_sim.rehearsal.judge import rehearse
from hal_sim.rehearsal.scenario import Scenario
from tests.firmware.site.sites import BATTERY, METER, config_of, inverter, owner, rehearsed

HOARDER = owner("a", more='policy = "solo"')
CHARGES = {"at_s": 0, "owner": "a", "command": {"kind": "drive", "duration_s": 600, "charge_w": 0}}


def test_a_scenario_sets_the_supply_and_is_judged_by_true_volts_and_phases():
    scenario = {
        "duration_s": 20,
        "sun_w_m2": 0,
        "load_w": 2000,
        "volts_per_kw": 5,
        "event": [{"at_s": 10, "supply_v": 250}],
        "expect": [
            {"until_s": 10, "voltage_v": {"at_most": 230}, "phase_import_w": {"at_least": 1980}},
            {"from_s": 10, "phase_import_a": {"at_least": 8.25, "at_most": 8.4}},
            {"voltage_v": {"at_most": 249}},
        ],
    }
    result, _ = rehearse(config_of(inverter(), METER), msgspec.convert(scenario, Scenario))
    assert [each.passed for each in result.expectations] == [True, True, False]
    assert result.expectations[2].seen.startswith("At worst 250.0, at 10 s.")


def peak(*pieces):
    limit = {"at_s": 0, "limit_w": 2000, "applies_to": "import"}
    pieces = inverter(), METER, HOARDER, *pieces
    return rehearsed(pieces, limit, CHARGES, duration_s=60, sun_w_m2=0, load_w=4000)


def test_the_judge_fails_a_site_whose_battery_could_have_held_import(monkeypatch):
    assert rules.limits(peak(BATTERY)) is None
    monkeypatch.setattr(ImportLoop, "terms", lambda *_: ImportLimit(None))
    assert "over its limit of 2000 W" in rules.limits(peak(BATTERY))


def test_the_judge_fails_a_site_that_passes_its_import_limit_in_silence(monkeypatch):
    assert rules.limits(peak()) is None
    monkeypatch.setattr(ImportLoop, "findings", lambda _: [])
    assert "no warning showed" in rules.limits(peak())


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("max_v = 235\nfallback_w = 0", "voltage_v"),
        ("phase_limit_a = 5", "phase_export_a"),
        ("limit_va = 4000", "apparent_va"),
    ],
)
def test_the_judge_fails_a_site_that_ignores_a_measured_limit(monkeypatch, setting, key):
    pieces = inverter(), METER, f"[export]\n{setting}\n"
    assert rules.limits(rehearsed(pieces, duration_s=80, volts_per_kw=4)) is None
    monkeypatch.setattr(MeasuredLimit, "allowance", lambda *_: None)
    assert f"`{key}` was" in rules.limits(rehearsed(pieces, duration_s=80, volts_per_kw=4))
