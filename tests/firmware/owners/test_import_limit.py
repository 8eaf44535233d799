"""Who yields to an import limit, and what the books make of it."""

import random
from datetime import UTC

import pytest

from firmware.forecast.forecaster import Forecaster
from firmware.forecast.settings import ForecastSettings
from firmware.owners.import_outlook import ImportOutlook
from firmware.owners.values import ImportLimit
from firmware.tariffs.settings import PeriodSettings, TariffSettings
from tests.firmware.owners.rig import HOUR, MIDNIGHT, Rig, owner
from tests.firmware.owners.test_planned import planned


def three(policy="solo", soc=0.5, **options):
    owners = [owner(name, policy) for name in "abc"]
    return Rig(owners, battery_wh=30_000, soc=soc, utc_s=MIDNIGHT, grid_charging=True, **options)


def step(rig, limit_w, sun_w=0, **demands):
    return rig.step(sun_w, dict.fromkeys("abc", 0) | demands, imports=ImportLimit(limit_w))


def test_grid_charging_yields_first_and_a_small_request_is_met_in_full():
    rig = three()
    for name, power_w in ("a", 5000), ("b", 4000), ("c", 500):
        rig.drive(name, draw_from_grid_w=power_w)
    flows = step(rig, 4500, a=1000)
    assert [flows[name].charge for name in "abc"] == [1500, 1500, 500]
    assert rig.plan.import_limited
    assert not rig.plan.unmet_import_w


def test_whoever_draws_most_covers_that_from_their_own_store():
    flows = step(three(), 4500, a=5000, b=2500, c=500)
    assert [flows[name].discharge for name in "abc"] == [3000, 500, 0]
    assert [flows[name].alone_draw for name in "abc"] == [2000, 2000, 500]


def test_the_neighbours_give_only_what_that_store_lacks_and_never_their_reserve():
    owners = [owner("a", "solo"), owner("b", "solo"), owner("c", "solo", reserve=0.4)]
    rig = Rig(owners, battery_wh=30_000, soc=0.5, utc_s=MIDNIGHT)
    flows = step(rig, 1000, a=9000)
    assert [flows[name].discharge for name in "abc"] == [5000, 2000, 1000]
    flows = step(rig, 1000, a=9000)
    assert [flows[name].discharge for name in "abc"] == [0, 3000, 0]
    assert rig.plan.unmet_import_w == pytest.approx(5000)


def test_solar_is_given_before_stored_energy():
    rig = three()
    flows = step(rig, 1000, sun_w=6000, a=10_000)
    assert [flows[name].charge for name in "abc"] == [0, 1000, 1000]
    assert [flows[name].discharge for name in "abc"] == [5000, 0, 0]


def test_solar_that_was_declined_is_taken_back_for_the_homes():
    rig = Rig([owner(name, "solo") for name in "abc"], tariff=TariffSettings(export_price=-0.1))
    step(rig, 1000, sun_w=3000, a=3600)
    assert (rig.plan.export_w, rig.plan.declined_w) == pytest.approx((-1000, 400))


@pytest.mark.parametrize("restarts", [False, True])
def test_the_helped_gain_enough_for_the_guarantee_to_repay_their_helpers(restarts):
    """`b` gives at night what it would have used at the peak, for only the night's price."""
    owners = [owner("a", "solo"), owner("b", "solo")]
    rig = Rig(owners, battery_wh=10_000, soc=0.4, utc_s=MIDNIGHT)
    gains = {"a": 0.0, "b": 0.0}
    for hour in range(24):
        if restarts and hour == 3:
            rig = Rig(owners, battery_wh=10_000, utc_s=rig.utc_s, saved=rig, soc=rig.battery.soc)
        prices = rig.tariff.prices_at(rig.utc_s)
        demands = {"a": 6000 if hour == 1 else 0, "b": 500 if 8 < hour < 16 else 0}
        for name, f in rig.step(0, demands, imports=ImportLimit(2000)).items():
            gains[name] += prices.import_price * (f.alone_draw - f.draw_from_grid + f.netted_bought)
            gains[name] += prices.lend_price * (f.netted_sold - f.netted_bought)
    assert gains["b"] < -100
    assert gains["a"] + gains["b"] >= -1e-6


@pytest.mark.parametrize("seed", range(5))
def test_the_limit_holds_while_anything_is_stored_and_the_books_balance(seed):
    dice = random.Random(seed)
    policies = ["solo", "share", "share-first", "export"]
    owners = [owner(name, dice.choice(policies)) for name in "abc"]
    rig = Rig(owners, battery_wh=20_000, soc=0.5, step_s=900, grid_charging=True)
    for _ in range(200):
        rig.drive(dice.choice("abc"), HOUR, draw_from_grid_w=dice.uniform(0, 9000))
        limit_w = dice.choice([-500, 0, 2000, 6000])
        demands = {name: dice.uniform(0, 3000) for name in "abc"}
        step(rig, limit_w, dice.choice([0, 4000, 9000]), **demands)
        site = rig.settlement.site
        over_w = (site.import_uwh - site.export_uwh) * 4 / 1e6 - limit_w
        assert over_w <= rig.plan.unmet_import_w + 0.01
        assert over_w < 0.01 or rig.battery.stored_wh < 1


def night(limit_at, known_w=None, days=1):
    """Return what is stored as the peak begins, by an owner who needs a full battery for it."""
    tariff = TariffSettings(
        import_price=0.2,
        period=(
            PeriodSettings(start="3:00", end="4:00", import_price=0.1),
            PeriodSettings(start="7:00", end="19:00", import_price=0.5),
        ),
    )
    rig = planned([1000] * 8, tariff=tariff, step_s=900, import_limit_w=known_w)
    for _ in range(4 * (24 * (days - 1) + 7)):
        rig.step(0, {"a": 1000}, imports=ImportLimit(limit_at(rig.utc_s % 86400 / HOUR)))
    return rig.stored_wh("a")


def test_planned_spreads_its_charging_over_more_slots():
    assert night(lambda hour: 2500, known_w=2500) == pytest.approx(10_000, rel=0.02)
    assert night(lambda hour: 2500) > 9000  # its first schedule is made before it knows


def test_planned_expects_a_limit_from_outside_where_it_stood_the_day_before():
    def limit_at(hour):
        return 1500 if 3 <= hour < 7 else None

    assert night(limit_at) < 3000
    assert night(limit_at, days=2) == pytest.approx(10_000, rel=0.02)


@pytest.mark.parametrize(("known_w", "unmet_wh"), [(None, 3000), (3000, 0)])
def test_planned_keeps_energy_for_a_peak_that_it_foresees(known_w, unmet_wh):
    """The peak comes at a cheap hour, so price alone would have the battery empty by then."""

    def demand_w(hour):
        return 6000 if hour % 24 == 22 else 800

    forecaster = Forecaster(ForecastSettings(), UTC)
    for hour in range(-8 * 24, 7):
        forecaster.observe(MIDNIGHT + hour * HOUR, HOUR, 0.0, {"a": demand_w(hour)})
    options = {"utc_s": MIDNIGHT + 7 * HOUR, "forecaster": forecaster, "import_limit_w": known_w}
    rig = Rig([owner("a", "planned")], battery_wh=6000, soc=1.0, **options)
    unmet = []
    for hour in range(7, 24):
        limit_w = known_w or (3000 if hour == 22 else None)
        rig.step(0, {"a": demand_w(hour)}, imports=ImportLimit(limit_w))
        unmet.append(rig.plan.unmet_import_w)
    assert sum(unmet) == pytest.approx(unmet_wh, abs=150)


def test_a_limit_that_moved_with_the_flow_and_never_bound_is_not_planned_with():
    outlook = ImportOutlook(standing_w=17_000)
    for second in range(600):
        outlook.note(MIDNIGHT + second, 1, 400 + second % 7, binds=False)
        assert outlook.limit_w(MIDNIGHT + 24 * HOUR) == 17_000
