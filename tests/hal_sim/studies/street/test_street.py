import numpy as np
import pytest

from drivers.errors import FairsunError
from hal_sim.studies.street.networks import network_script
from hal_sim.studies.street.power_flow import PowerFlow
from hal_sim.studies.street.rivals import ac_optimum_w, fixed_limit_w, volt_watt_w
from tests.support import fairsun, fairsun_json

# Resistive cables of 0.5 ohm a km with an ideal neutral, from a very stiff transformer.
LANE = """
Clear
New Circuit.lane basekv=11 mvasc3=1e5 mvasc1=1e5
New Transformer.T Buses=[sourcebus bar] Conns=[delta wye] kVs=[11 0.4] kVAs=[1e5 1e5] XHL=1
New Linecode.c nphases=3 r1=0.5 r0=0.5 x1=0 x0=0 c1=0 c0=0 units=km
New Line.a Bus1=bar Bus2=near Linecode=c Length=400 Units=m
New Line.b Bus1=near Bus2=far Linecode=c Length=400 Units=m
New Line.c Bus1=bar Bus2=other Linecode=c Length=100 Units=m
New Load.near Bus1=near.1 Phases=1 kV=0.23 kW=1
New Load.far Bus1=far.1 Phases=1 kV=0.23 kW=1
New Load.other Bus1=other Phases=3 kV=0.4 kW=1
New Generator.old Bus1=far.2 Phases=1 kV=0.23 kW=20
"""


def flow(name):
    return PowerFlow(name, network_script(name, 0), 240)


@pytest.fixture
def lane(tmp_path):
    (tmp_path / "a lane.dss").write_text(LANE)
    return str(tmp_path / "a lane.dss")


def test_a_users_network_gives_the_volts_that_ohms_law_does(lane):
    network = flow(lane)
    assert [(home.phase, home.distance_m) for home in network.homes] == [
        (1, 400),
        (1, 800),
        (None, 100),
    ]
    assert network.homes[0].feeder == network.homes[1].feeder != network.homes[2].feeder
    solution = network.solve(np.array([0, 5000.0, 0]))
    far_v = 120 + np.sqrt(120**2 + 0.4 * 5000)
    assert solution.volts[1, 0] == pytest.approx(far_v, abs=0.02)
    assert solution.export_w == pytest.approx([5000 * 240 / far_v, 0, 0], abs=2)


def test_the_rivals_reach_the_limit_and_the_optimum_shares_by_inverse_sensitivity(lane):
    network, offered_w = flow(lane), np.full(3, 12_000.0)
    best_w = ac_optimum_w(network, offered_w, 250)
    assert best_w[0] == pytest.approx(2 * best_w[1], rel=0.03)
    for export_w in (best_w, np.full(3, fixed_limit_w(network, 12_000, 250))):
        assert np.nanmax(network.solve(export_w).volts) == pytest.approx(250, abs=0.02)
    export_w = volt_watt_w(network, offered_w, 12_000, 250)
    far_v = network.solve(export_w).volts[1, 0]
    assert export_w[1] == pytest.approx(12_000 * (250 - far_v) / 7, rel=0.01)


@pytest.mark.parametrize(
    ("name", "homes", "feeders"), [("ieee-european-lv", 55, 1), ("simbench-rural2", 99, 4)]
)
def test_the_published_networks_have_their_published_homes(name, homes, feeders):
    found = flow(name).homes
    assert (len(found), len({home.feeder for home in found})) == (homes, feeders)


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.dss", "New Circuit.c\nNew Lime.a", "OpenDSS says"),
        ("a.dss", "New Circuit.c", "0 three-phase low-voltage transformers"),
        ("a.dss", LANE + "New Load.x Bus1=far.1.2 Phases=1 kW=1", "load x is not below"),
        ("a.json", "[]", "not a network from pandapower"),
        ("simbench-rural", "", "simbench-rural"),
    ],
)
def test_a_network_that_cannot_be_used_is_refused_with_the_cause(tmp_path, name, text, said):
    (tmp_path / name).write_text(text)
    with pytest.raises(FairsunError, match=said):
        flow(str(tmp_path / name))


def test_voltage_is_held_on_the_european_test_feeder_at_little_cost():
    found = fairsun_json("study", "street", "--trial", "voltage", "--seeds", "1")
    worst = {each["name"]: each["worst"] for each in found["measures"]}
    assert worst["Voltage with no limit"] > 259
    assert worst["Voltage from a cold start"] <= 253
    assert worst["Fairsun: export, of the AC optimum's"] > 88
    assert worst["Fairsun: worst-off home, of the AC optimum's"] > 100


def test_phases_and_kva_are_held_through_a_power_flow_and_the_plot_is_drawn(tmp_path):
    arguments = ["simbench-rural1", "--trial", "phases", "--seeds", "1", "--plots", tmp_path]
    worst = {m["name"]: m["worst"] for m in fairsun_json("study", "street", *arguments)["measures"]}
    for name in ("Worst phase", "kVA with volt-var"):
        assert 97 < worst[f"{name}: mean once settled"] <= worst[f"{name}: peak once settled"] < 101
    assert (tmp_path / "street.png").stat().st_size > 10_000


def test_a_limit_below_the_supply_is_refused():
    assert "--max-v must be above" in fairsun("study", "street", "--max-v", "230").stderr
