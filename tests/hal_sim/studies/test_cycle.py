from tests.support import fairsun_json


def test_the_benchmark_times_cycles_in_which_a_limit_binds():
    (site,) = fairsun_json("study", "cycle", "--owners", 12, "--cycles", 20)["sites"]
    assert site["owners"] == 12
    assert site["limited_pct"] > 50
    assert 0 < site["median_ms"] <= site["worst_ms"]
