import pytest

from tests.support import fairsun_json, shared_file


@pytest.mark.long
def test_three_weeks_of_measured_homes_come_through_every_kind_of_fault():
    loads, solar = (
        shared_file(f"data/homes/fontana-{n}.csv") for n in ("loads-kw", "solar-per-kw")
    )
    result = fairsun_json("study", "books", "--loads", loads, "--solar", solar, "--days", 21)
    assert (result["outages"], len(result["owners"]), result["problems"]) == (5, 16, [])
    assert float(result["owners_less_site"]) == 0
    assert abs(result["import_error_kwh"]) + abs(result["export_error_kwh"]) < 0.01
    errors_pct = sorted(abs(owner["kwh_error_pct"]) for owner in result["owners"])
    # Three meters died or were replaced unread. Their gaps have the error of the site's balance.
    assert errors_pct[-4] < 0.1
    assert errors_pct[-1] < 0.5
    # A tenth of these weeks is an outage.
    assert max(abs(owner["bill_error_pct"]) for owner in result["owners"]) < 2
    assert min(float(owner["least_gain"]) for owner in result["owners"]) >= 0
