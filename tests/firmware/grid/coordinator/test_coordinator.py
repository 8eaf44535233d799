import itertools
import json

import numpy as np
import pytest

from drivers.errors import FairsunError
from firmware.grid.coordinator.coordinator import Coordinator
from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings, SiteEntry
from hal_sim.devices.direct import DirectMeter
from hal_sim.world.feeder import Feeder, Impairments
from tests.firmware.grid.rig import CLEAN, POOR, SUNNY_W, run, street

CLOUDED_W = np.array(SUNNY_W) * 0.3


def findings(coordinator):
    return " ".join(each.message for each in coordinator.health() if each.level != "ok")


@pytest.mark.parametrize(
    ("settings", "rates_w"),
    [
        ({}, [1500, 3000, 4500]),
        ({"rule": "adagrad"}, [1500, 3000, 4500]),
        ({"rule": "fixed"}, [1500, 3000, 4500]),
        ({"round_s": 5}, [1500, 3000, 4500]),
        ({"utility": "unweighted"}, [3000, 3000, 3000]),
        ({"weights": (2, 1, 1)}, [2571, 2571, 3857]),
    ],
)
def test_sites_settle_at_their_fair_rates_just_under_the_limit(settings, rates_w):
    feeder = street(**settings)
    assert run(feeder, 400 if "rule" in settings else 90).max() <= 9000
    assert feeder.export_w == pytest.approx(rates_w, rel=0.03)
    assert feeder.coordinators[0].status().constraints[0].state == "binding"


@pytest.mark.parametrize(
    ("impairments", "response_s"),
    [(CLEAN, 3), (POOR, 3), (Impairments(site_delays_s=(25, 40, 60)), 60)],
)
def test_a_cut_in_capacity_is_followed_without_stacked_corrections_or_oscillation(
    impairments, response_s
):
    feeder, settle_s = street(impairments, response_s=response_s), response_s + 5
    run(feeder, 4 * settle_s)
    feeder.coordinators[0].set_capacity("T1", 4000)
    flows_w = run(feeder, 10 * settle_s)
    assert flows_w.min() > 3500
    assert flows_w[4 * settle_s :] == pytest.approx(3960, rel=0.03)


@pytest.mark.parametrize("sites", [2, 60])
def test_the_step_suits_any_number_of_sites_and_unused_shares_are_passed_on(sites):
    grid = GridSettings(
        constraint=(ConstraintSettings(id="T1", capacity_w=1500 * sites),),
        site=tuple(SiteEntry(name=str(n), constraint="T1", rated_w=6000) for n in range(sites)),
    )
    feeder = Feeder(grid, POOR)
    flows_w = run(feeder, 200, [6000, -1000] * (sites // 2))
    assert flows_w[140:] == pytest.approx(1485 * sites, rel=0.04)
    assert feeder.export_w[0] == pytest.approx(3970, rel=0.04)


@pytest.mark.parametrize("rule", ["level", "adagrad", "fixed"])
def test_every_rule_recovers_from_a_spell_at_zero(rule):
    feeder = street(rule=rule)
    feeder.coordinators[0].set_capacity("T1", 0)
    assert run(feeder, 90)[-1] < 50
    feeder.coordinators[0].set_capacity("T1", 9000)
    flows_w = run(feeder, 120)
    assert flows_w.max() < 9300
    assert flows_w[-1] > 8000


def test_a_larger_step_gain_brings_a_gradient_rule_to_the_limit_sooner():
    shaded_w = (3600, 7200, 500)
    slow, quick = (run(street(rule="fixed", step_gain=gain), 60, shaded_w) for gain in (0.1, 1))
    assert slow[-1] < 0.9 * quick[-1] < 9000


def test_the_level_does_not_climb_under_a_passing_cloud():
    feeder = street()
    run(feeder, 60)
    run(feeder, 60, CLOUDED_W)
    flows_w = run(feeder, 30)
    # Unchecked, the whole 21.6 kW would come through.
    assert flows_w.max() < 12_000
    assert flows_w[12:].max() < 9000


@pytest.mark.long
def test_a_level_that_rose_all_night_comes_down_in_the_morning():
    feeder = street(POOR)
    run(feeder, 1500, [0, 0, 0])
    assert feeder.followers[0].status().allowance_w is None
    flows_w = np.concatenate([run(feeder, 1, np.array(SUNNY_W) * t / 1500) for t in range(1000)])
    assert flows_w.max() < 9000 * 1.1
    assert flows_w[-100:] == pytest.approx(8910, rel=0.03)


def test_solar_that_ignores_prices_is_made_room_for():
    feeder = street()
    flows_w = run(feeder, 150, load_w=-5000)
    assert flows_w.max() < 9300
    assert flows_w[-1] == pytest.approx(8910, rel=0.02)


def test_the_lowest_level_on_the_path_binds_and_a_feeder_may_allow_no_backflow():
    constraints = (
        ConstraintSettings(id="F1", kind="feeder", capacity_w=0),
        ConstraintSettings(id="T1", parent="F1", capacity_w=2000),
        ConstraintSettings(id="T2", parent="F1", capacity_w=50_000),
    )
    sites = tuple(SiteEntry(name=name, constraint=name, rated_w=10_000) for name in ("T1", "T2"))
    feeder = Feeder(GridSettings(constraint=constraints, site=sites), CLEAN)
    del feeder.meters["F1"]  # so its children's are summed
    feeder.coordinators = [feeder.new_coordinator()]
    run(feeder, 150, [9000, 9000], np.array([0, 0, 8000]))
    assert feeder.export_w == pytest.approx([2000, 6000], rel=0.02)
    assert [each.status().source for each in feeder.followers] == ["transformer T1", "feeder F1"]


def test_one_lost_meter_of_many_does_not_blind_their_feeder():
    constraints = (
        ConstraintSettings(id="F1", kind="feeder", capacity_w=5000),
        ConstraintSettings(id="T1", parent="F1", capacity_w=2000),
        ConstraintSettings(id="T2", parent="F1", capacity_w=50_000),
    )
    sites = tuple(SiteEntry(name=name, constraint=name, rated_w=10_000) for name in ("T1", "T2"))
    feeder = Feeder(GridSettings(constraint=constraints, site=sites), CLEAN)
    del feeder.meters["F1"]
    feeder.coordinators = [feeder.new_coordinator()]
    feeder.meters["T1"].working = False
    assert run(feeder, 150, [9000, 9000]).max() <= 5000
    assert feeder.export_w == pytest.approx([1000, 4000], rel=0.02)
    feeder.meters["T2"].working = False
    assert run(feeder, 20, [9000, 9000])[-1] <= 2500


@pytest.mark.parametrize(
    ("cap", "blind_w"), [({}, 4500), ({"fallback_w": 1200}, 1200), ({"fallback_w": 99_000}, 8910)]
)
def test_a_lost_sensor_holds_its_sites_to_the_fallback_and_never_raises_them(cap, blind_w):
    feeder = street(cap={"capacity_w": 9000, **cap})
    run(feeder, 40)
    feeder.meters["T1"].working = False
    flows_w = run(feeder, 20)
    assert flows_w.max() <= 9000
    assert flows_w[-1] == pytest.approx(blind_w, rel=0.01)
    assert feeder.coordinators[0].status().constraints[0].state == "blind"
    assert "No fresh reading for T1" in findings(feeder.coordinators[0])
    feeder.meters["T1"].working = True
    flows_w = run(feeder, 60)
    assert flows_w.max() <= 9000
    assert flows_w[-1] == pytest.approx(8910, rel=0.02)


@pytest.mark.parametrize("down_s", [1, 60])
@pytest.mark.parametrize("remembers", [True, False])
def test_a_restarted_coordinator_resumes_without_a_surge(down_s, remembers):
    feeder = street()
    run(feeder, 200, load_w=-2000)
    checkpoint = feeder.coordinators.pop().checkpoint()
    run(feeder, down_s, load_w=-2000)
    feeder.coordinators.append(feeder.new_coordinator())
    feeder.coordinators[0].resume(checkpoint if remembers else {}, age_s=down_s)
    flows_w = run(feeder, 90, load_w=-2000)
    assert flows_w.max() < 9100
    assert flows_w[-1] == pytest.approx(8910, rel=0.02)
    if remembers and down_s == 1:
        assert flows_w.min() > 8700


def test_a_checkpoint_made_at_a_higher_capacity_causes_no_surge():
    before, after = street(), street(cap={"capacity_w": 3000})
    run(before, 60)
    after.coordinators[0].resume(before.coordinators[0].checkpoint(), age_s=5)
    assert run(after, 40).max() <= 3000


def test_after_a_network_outage_there_is_no_surge():
    feeder = street()
    run(feeder, 40)
    feeder.broker.set_cut(True)
    assert run(feeder, 300)[15:] == pytest.approx(1500)
    assert feeder.coordinators[0].status().state == "offline"
    feeder.broker.set_cut(False)
    flows_w = run(feeder, 60)
    assert flows_w.max() <= 9000
    assert flows_w[-1] > 8800


@pytest.mark.parametrize("head_start_s", [0, 30])
def test_a_second_coordinator_is_detected_stands_by_and_takes_over(head_start_s):
    feeder = street(Impairments(max_delay_s=1))
    run(feeder, head_start_s)
    feeder.coordinators.append(feeder.new_coordinator())
    assert run(feeder, 60).max() < 9100
    by_state = {each.status().state: each for each in feeder.coordinators}
    assert set(by_state) == {"active", "standby"}
    assert "Another coordinator" in findings(by_state["standby"])
    feeder.coordinators.remove(by_state["active"])
    flows_w = run(feeder, 90)
    assert flows_w.max() < 9100
    assert flows_w[-1] > 8700


@pytest.mark.parametrize(
    ("cap", "reference_w", "export_w"),
    [
        ({"demand_fraction": 0.25}, None, 5000),
        ({"demand_fraction": 0.25}, 20_000, 5000),
        ({"solar_fraction": 0.5}, None, 10_800),
        ({"solar_fraction": 0.5}, 12_000, 6000),
    ],
)
def test_a_cap_may_be_a_fraction_of_demand_or_of_expected_solar(cap, reference_w, export_w):
    feeder = street(POOR, cap=cap)
    if reference_w:
        reference = {"T1": DirectMeter("reference", feeder.clock, lambda: reference_w)}
        sensors, bus = {"T1": [feeder.meters["T1"]]}, feeder.broker.connect()
        feeder.coordinators = [Coordinator(feeder.grid, sensors, bus, feeder.clock, reference)]
    exports_w = run(feeder, 240, load_w=20_000) + 20_000
    assert exports_w.max() < 1.1 * export_w
    assert exports_w[-60:].mean() == pytest.approx(export_w, rel=0.03)


@pytest.mark.parametrize("fraction", ["solar_fraction", "demand_fraction"])
def test_a_wild_sample_from_a_caps_reference_does_not_move_export(fraction):
    feeder = street(cap={fraction: 0.25})
    samples_w = itertools.cycle([20_000, 20_001] * 10 + [8.5e6])
    reference = {"T1": DirectMeter("reference", feeder.clock, samples_w.__next__)}
    sensors, bus = {"T1": [feeder.meters["T1"]]}, feeder.broker.connect()
    feeder.coordinators = [Coordinator(feeder.grid, sensors, bus, feeder.clock, reference)]
    exports_w = run(feeder, 240, load_w=20_000) + 20_000
    assert exports_w[-120:] == pytest.approx(5000, rel=0.03)


def test_a_demand_cap_without_a_meter_is_refused():
    feeder = street(cap={"demand_fraction": 0.25})
    with pytest.raises(FairsunError, match="`T1` has `demand_fraction`, so it needs a `meter`"):
        Coordinator(feeder.grid, {}, feeder.broker.connect(), feeder.clock)


def test_reports_are_checked_and_bounded():
    feeder = street(reports=True)
    bus = feeder.broker.connect()

    def report(topic_site, **changes):
        message = {"v": 1, "run": "r", "seq": 1, "sent_s": 0, "site": topic_site}
        message |= {"constraint": "T1", "rated_w": 1, "weight": 1, "claim_w": 1, "offered_w": 1}
        message |= {"export_w": 1, "offered_wh": 4, "exported_wh": 3} | changes
        bus.publish(f"fairsun/site/{topic_site}/report", json.dumps(message).encode())

    run(feeder, 10)
    report("x", site="a")
    report("x", constraint="nowhere")
    report("x", offered_w=-1)
    for name in ["x", "x", *map(str, range(200))]:
        report(name)
    run(feeder, 1)
    status = feeder.coordinators[0].status()
    assert status.dropped == {"invalid": 2, "malformed": 1, "replayed": 1, "crowded": 98}
    assert [site.name for site in status.sites[:4]] == ["a", "b", "c", "x"]
    assert status.sites[3].energy_fraction == 0.75


def test_one_wild_report_spoils_neither_the_price_nor_the_next_minutes():
    feeder = street()
    run(feeder, 60)
    message = {"v": 1, "run": "r", "seq": 1, "sent_s": 0, "site": "x", "constraint": "T1"}
    message |= {"rated_w": 1, "weight": 1, "claim_w": 1, "offered_w": 1, "export_w": 1}
    message |= {"offered_wh": 1e-9, "exported_wh": 1e9, "pending_export_w": 1e12}
    feeder.broker.connect().publish("fairsun/site/x/report", json.dumps(message).encode())
    assert run(feeder, 60)[-1] == pytest.approx(8910, rel=0.02)
    assert feeder.followers[0].status().dropped == {}
