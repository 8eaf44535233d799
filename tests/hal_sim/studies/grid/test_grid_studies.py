import json

import numpy as np
import pytest

from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.tree import Tree
from firmware.traces import Channel, Quantity
from hal_sim.studies.grid.case import Case, Step, read_case
from hal_sim.studies.grid.fairness import MethodSettings, bare_exports, score
from hal_sim.studies.grid.fairness_report import by_minute, plot_shapes, sweep_shapes
from hal_sim.studies.grid.hosting import Hosting, Hours, gini
from hal_sim.studies.grid.hosting_batteries import sweep_batteries
from hal_sim.studies.grid.rates import Outcome, convergence
from hal_sim.studies.grid.rates_daemons import run_daemons
from hal_sim.studies.grid.town import Town
from hal_sim.world.feeder import Feeder, Impairments
from tests.firmware.grid.rig import RATINGS_W, run, street
from tests.support import fairsun, fairsun_json, need_program, shared_file

CASE = {
    "constraints": [{"id": "T", "parent": "F"}, {"id": "F", "parent": None}],
    "arrays": [{"constraint": "T", "weight": 2}, {"constraint": "F", "weight": 6}],
    "steps": [{"capacity_kw": [9, 4], "available_kw": [2, 6]}],
}


def write_case(folder, **changes):
    (folder / "case.json").write_text(json.dumps(CASE | changes), encoding="utf-16")
    return folder / "case.json"


def write_days(folder, name, columns):
    """Three days of quarter-hours; each column is a function of the hour."""
    lines = [",".join(["time", *columns])]
    for step in range(3 * 96):
        time = f"2026-06-{step // 96 + 1:02}T{step % 96 // 4:02}:{step % 4 * 15:02}Z"
        lines.append(",".join([time, *(f"{kw(step % 96 / 4):.4f}" for kw in columns.values())]))
    (folder / name).write_text("\n".join(lines))
    return folder / name


def sun(hour):
    return max(np.sin((hour - 6) / 12 * np.pi), 0)


@pytest.mark.parametrize("rule", ["level", "central"])
def test_the_city_gets_its_expected_rates(rule):
    found = fairsun_json("study", "rates", shared_file("cases/rates-city.json"), "--rule", rule)
    expected = json.loads(shared_file("cases/rates-city-expected.json").read_text())
    np.testing.assert_allclose(found["rates_kw"], expected["rates_kw"], rtol=0.01)
    assert found["mean_rounds"] <= 2.5
    assert found["steps_needing_no_round"] == found["rounds_needed"].count(0) >= 14


@pytest.mark.parametrize(("options", "rates_kw"), [((), [1, 3]), (("--unweighted",), [2, 2])])
def test_rates_are_weighted_or_not(tmp_path, options, rates_kw):
    found = fairsun_json("study", "rates", write_case(tmp_path), "--plots", tmp_path, *options)
    assert found["rates_kw"] == [pytest.approx(rates_kw)]
    assert (tmp_path / "rates.png").exists()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"constraints": [{"id": "T", "parent": "F"}, {"id": "F", "parent": "T"}]}, "`T` -> `F`"),
        ({"arrays": [{"constraint": "X", "weight": 1}]}, "orphan: it hangs from `X`"),
        ({"steps": [{"capacity_kw": [1], "available_kw": [1, 1]}]}, "steps[0] has 1 `capacity_kw`"),
        ({"steps": [{"capacity_kw": [1, 1], "available_kw": [1, -1]}]}, "available_kw[1]"),
        ({"steps": [{"capacity_kw": [1, float("nan")], "available_kw": [1, 1]}]}, "not a case"),
    ],
)
def test_a_bad_case_is_refused_by_name(tmp_path, changes, named):
    result = fairsun("study", "rates", write_case(tmp_path, **changes))
    assert result.exit_code == 1
    assert named in result.stderr


def test_steps_that_need_no_round_or_never_settle_do_not_flatter_the_count():
    errors = ([0, 0, 0], [0, 0, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1])
    found = convergence([Outcome(np.zeros(1), each, 0) for each in errors])
    assert (found.steps_needing_no_round, found.unsettled_steps) == (3, 1)
    assert (found.median_rounds_when_needed, found.mean_rounds) == (2, None)


def test_a_tuned_fixed_step_needs_fewer_rounds_than_the_papers(tmp_path):
    case = write_case(tmp_path, steps=[{"capacity_kw": [9, 2], "available_kw": [2, 6]}])
    study = ["study", "rates", case, "--rule", "fixed", "--rounds", 40]
    tuned = fairsun_json(*study, "--tune")
    assert fairsun_json(*study)["unsettled_steps"] == 1
    assert tuned["worst_rounds"] < 10
    assert fairsun_json(*study, "--step-gain", tuned["step_gain"]) == tuned


def test_the_daemons_settle_a_margin_below_the_optimum_and_later_than_the_bare_rule(tmp_path):
    steps = [{"capacity_kw": [9, feeder_kw], "available_kw": [2, 6]} for feeder_kw in (4, 2)]
    study = ["study", "rates", write_case(tmp_path, steps=steps), "--rounds", 60]
    found = fairsun_json(*study, "--daemons")
    np.testing.assert_allclose(found["rates_kw"], [[0.99, 2.97], [0.495, 1.485]], rtol=2e-3)
    assert min(found["rounds_needed"]) > fairsun_json(*study)["worst_rounds"]
    assert found["over_pct"] > 0  # the cut in capacity comes unannounced
    assert found["static_delivered_pct"] == pytest.approx(100 * 4 / 6)
    assert found["static_delivered_pct"] < found["delivered_pct"] < 99


def test_the_daemons_settle_when_the_weights_are_less_than_the_arrays_make(tmp_path):
    case = write_case(tmp_path, steps=[{"capacity_kw": [90, 20], "available_kw": [6, 18]}])
    found = fairsun_json("study", "rates", case, "--rounds", 60, "--daemons")
    assert found["rates_kw"] == [pytest.approx([4.95, 14.85], rel=2e-3)]


def test_arrays_that_share_a_follower_export_what_their_own_followers_would_allow():
    available_kw = np.array([1.0, 7.2, 10.8])
    step = Step(np.array([9.0]), available_kw)
    case = Case(Tree([("T", None)]), np.zeros(3, int), np.array(RATINGS_W) / 1000, [step])
    [outcome] = run_daemons(case, GridSettings(), 30)
    feeder = Feeder(street().grid, Impairments(site_delays_s=[1.0]))
    flows_w = run(feeder, 31, 1000 * available_kw)
    assert 1000 * outcome.rates_kw == pytest.approx(feeder.export_w)
    assert 1000 * outcome.mean_export_kw == pytest.approx(flows_w.mean())


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (["rates", "case.json", "--daemons", "--rule", "central"], "neither --tune nor"),
        (["rates", "case.json", "--step-gain", 2], "need --rule adagrad"),
        (["rates", "case.json", "--rule", "fixed", "--tune", "--step-gain", 2], "not both"),
        (["fairness", "--daemons", "--solar-fraction", 0.5], "needs --limit-kw"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, named):
    result = fairsun("study", *options)
    assert result.exit_code == 2
    assert named in result.stderr


def test_level_beats_the_papers_rules_on_generated_towns():
    found = fairsun_json("study", "rounds", "--transformers", 30, "--rounds", 12)
    unsettled = {"level": 0, "adagrad": 0, "fixed": 0}
    for row in found["convergence"]:
        unsettled[row["rule"]] += row["unsettled_steps"]
    assert unsettled["level"] == 0 < min(unsettled["adagrad"], unsettled["fixed"])
    assert found["cost"][1]["constraints"] >= 10 * found["cost"][0]["constraints"]


@pytest.mark.long
def test_the_san_diego_month_ends_fair():
    solar, spreads = shared_file("data/sites/san-diego-2019-10-kw.csv"), {}
    for method in ("equal", "fast", "slow", "gossip", "price"):
        found = fairsun_json(
            "study", "fairness", "--solar", solar, "--limit-kw", 600, "--method", method
        )
        fractions = list(found["energy_fraction"].values())
        spreads[method] = found["spread_points"]
        assert spreads[method] == pytest.approx(100 * np.ptp(fractions))
        assert found["mape_pct"] < 1
    assert spreads["slow"] < spreads["equal"]
    assert max(spreads["fast"], spreads["gossip"]) < 1
    assert spreads["price"] < 0.3


def test_each_minute_is_decided_from_the_one_before():
    available_w, limit_w = np.array([[8.0], [20], [40], [40]]), np.full(4, 10.0)
    exports = bare_exports(available_w, limit_w, MethodSettings("equal", np.ones(1)))
    assert exports.by_site_w.ravel() == pytest.approx([8, 20, 20, 10])
    found = score(available_w, exports, limit_w, np.zeros(4), np.ones(1))
    assert found.mape_pct == pytest.approx(200 / 3)
    assert found.variance_index == pytest.approx(np.var([8, 20, 20, 10]) / np.var([8, 20, 40, 40]))


@pytest.mark.parametrize(
    ("hold", "expected_w"),
    [(False, [0, 3, 3, 3, 5, 7, 9, 9, 4, 4]), (True, [0, 3, 3, 3, 9, 9, 9, 9, 4, 4])],
)
def test_no_minute_depends_on_a_sample_that_starts_after_it(hold, expected_w):
    starts_s, ends_s = 60.0 * np.array([[1, 4, 8], [4, 7, 9]])
    channel = Channel("pv", Quantity.POWER, starts_s, ends_s, np.array([3.0, 9, 4]))
    assert by_minute(channel, 60.0 * np.arange(10), hold) == pytest.approx(expected_w)


def test_instant_shares_by_rating_and_equal_by_what_is_available():
    available_w, limit_w = np.array([[8.0, 8], [8, 4], [8, 4]]), np.full(3, 6.0)
    for method, expected_w in (("instant", [3, 3]), ("equal", [4, 2])):
        exports = bare_exports(available_w, limit_w, MethodSettings(method, np.ones(2)))
        assert exports.by_site_w[-1] == pytest.approx(expected_w)


def test_in_the_daemons_catching_up_narrows_the_spread_and_the_limit_holds(tmp_path):
    """One site exports freely for two hours, and then the other's sun makes the limit bind."""
    rows = [
        f"2026-06-01T{m // 60:02}:{m % 60:02}Z,{1 if m < 120 else 8},{8 * (m >= 120)}"
        for m in range(0, 135, 5)
    ]
    (tmp_path / "pv.csv").write_text("\n".join(["time,early,late", *rows]))
    study = ["study", "fairness", "--solar", tmp_path / "pv.csv", "--limit-kw", 8, "--daemons"]
    equal = fairsun_json(*study, "--method", "equal")
    assert equal["energy_fraction"] == pytest.approx({"early": 0.75, "late": 0.5}, abs=0.02)
    for method in ("price", "gossip"):
        found = fairsun_json(*study, "--method", method)
        assert found["spread_points"] < equal["spread_points"] / 2
        assert found["peak_pct"] < 110


@pytest.fixture
def solar(tmp_path):
    sites = {"east": lambda h: 8 * sun(h + 2), "shaded": lambda h: 10 * sun(h) * (h > 11)}
    return write_days(tmp_path, "solar.csv", sites | {"dead": lambda h: 0})


def test_weights_hold_under_gossip_that_loses_a_third_of_its_messages(solar):
    options = ["--limit-kw", 4, "--method", "gossip", "--loss", 0.33, "--weight", "east", 1.5]
    found = fairsun_json("study", "fairness", "--solar", solar, *options, "--plots", solar.parent)
    fractions = found["energy_fraction"]
    assert fractions["east"] / fractions["shaded"] == pytest.approx(1.5, rel=0.1)
    assert found["mape_pct"] < 3


def test_every_kind_of_cap_delivers_more_as_it_rises(solar, tmp_path):
    loads = write_days(tmp_path, "loads.csv", {"town": lambda h: 10 + h / 4})
    options = ["--sweep", "caps", "--loads", loads, "--method", "equal", "--plots", tmp_path]
    rows = fairsun_json("study", "fairness", "--solar", solar, *options)["caps"]
    for cap in ("fixed", "demand", "solar"):
        delivered = [row["score"]["delivered_pct"] for row in rows if row["cap"] == cap]
        assert 10 < delivered[0] < delivered[1] < delivered[2] < delivered[3] < 100


def test_equal_rates_wrong_a_cut_or_squeezed_site_and_catching_up_mends_it(tmp_path):
    rows = list(sweep_shapes(MethodSettings("fast", np.ones(2)), days=1))
    plot_shapes(rows, "fast", tmp_path / "shapes.png")
    for row in rows:
        if row.shape == "shifted":
            assert row.equal_spread_points < 0.1  # the morning's loss is the evening's gain
        elif row.hours >= 4:
            assert row.equal_spread_points > 1.5 * row.spread_points


@pytest.mark.long
def test_the_closed_loop_keeps_its_limits_under_measured_cloud(tmp_path):
    options = ["--transformers", 2, "--sites", 5, "--plots", tmp_path]
    irradiance = shared_file("data/irradiance/melpitz-1s.csv")
    found = fairsun_json("study", "feeder", "--irradiance", irradiance, *options)
    assert found["curtailed_pct"] > 10
    assert found["over_pct"] < 0.5
    assert found["delivered_pct"] > 97
    assert found["ripple_pct"] < 1
    assert 50 < found["static_delivered_pct"] < found["delivered_pct"]


def small_town():
    """A hundred homes that draw 1 kW, under a 15 kW cap; two hours of full sun and two of half."""
    tree = Tree([("wide", "grid"), ("narrow", "grid"), ("grid", None)])
    town = Town(tree, np.array([500.0, 0, 0]), np.array([96, 4, 0]))
    day = np.array([0] * 10 + [0.5, 1, 1, 0.5] + [0] * 10)
    return town, Hours(np.tile(day, 2), np.ones(48))


def test_hosting_finds_the_most_homes_for_a_daily_curtailment():
    town, hours = small_town()
    town = town._replace(rating_kw=np.array([500.0, 500, 0]))
    hosting = Hosting(town, hours, array_kw=5, grid_fraction=0.15, seed=0)
    assert [hosting.host(limit_h).homes for limit_h in (0, 2, 4)] == [3, 6, 100]
    assert hosting.host(2).curtailed_pct == pytest.approx(100 / 3)
    ginis = hosting.ginis(20)
    assert ginis["weighted"] == pytest.approx(ginis["uncontrolled"])
    assert ginis["unweighted"] == pytest.approx(0, abs=1e-9)
    assert gini(np.array([0.0, 0, 0, 1])) == 0.75


def test_batteries_store_what_would_be_curtailed_and_sell_it_later():
    # With every home fitted, only the four behind the narrow transformer are held, to 1 kW each.
    hosting = Hosting(*small_town(), array_kw=5, grid_fraction=100, seed=0)
    rows = {(row.battery_h, row.charge_c): row for row in sweep_batteries(hosting, 100)}
    per_kwh = 100 * 4 / (100 * 15)
    assert rows[0, 0.5].curtailed_pct == pytest.approx(11 * per_kwh, rel=1e-3)
    assert rows[0.5, 0.125].curtailed_pct == pytest.approx((11 - 1.25) * per_kwh, rel=1e-3)
    assert rows[1, 0.5].curtailed_pct == pytest.approx((11 - 5 / 0.95) * per_kwh, rel=1e-3)
    gained_pct = rows[1, 0.5].delivered_pct - rows[0, 0.5].delivered_pct
    assert gained_pct == pytest.approx(5 * 0.95 * per_kwh, rel=1e-3)


def test_hosting_reads_a_users_files(tmp_path):
    (tmp_path / "tree.csv").write_text("feeder,transformer,rating_kva,homes\nF,A,100,200\n")
    files = ["--tree", tmp_path / "tree.csv", "--solar", write_days(tmp_path, "s.csv", {"pv": sun})]
    files += [
        "--loads",
        write_days(tmp_path, "l.csv", {"flat-1": lambda h: 1, "flat-2": lambda h: 3}),
    ]
    found = fairsun_json("study", "hosting", *files, "--plots", tmp_path)
    assert found["hosted"][0]["homes"] == 0.15 * 400 / 5
    assert found["hosted"][-1]["homes"] > found["hosted"][0]["homes"]


@pytest.mark.long
def test_the_broker_benchmark_reaches_every_array():
    need_program("mosquitto")
    found = fairsun_json("study", "broker", "--arrays", 12, "--rounds", 1)
    assert (found["missed"], found["topics"]) == (0, 5)


@pytest.mark.long
def test_the_real_coordinator_settles_the_citys_changing_sun_within_forty_rounds():
    case = read_case(shared_file("cases/rates-city.json"))
    outcomes = run_daemons(case._replace(steps=case.steps[9:13]), GridSettings(), 120)
    found = convergence(list(outcomes))
    assert found.unsettled_steps == 0
    assert found.worst_rounds <= 40
    assert found.median_rounds_when_needed <= 15
