"""A limit on import, in closed loop with the simulated world."""

from itertools import pairwise

import pytest

from firmware.owners.commands import Drive
from firmware.values.limits import Limit
from hal_sim.devices.faults import PartFault
from hal_sim.world.virtual_site import Metering
from tests.firmware.site.sites import (
    BATTERY,
    LIVELY,
    METER,
    export,
    inverter,
    owner,
    steady_site,
    warnings,
)


def imports(limit_w):
    return f"[import]\nlimit_w = {limit_w}\n"


def charging_site(*pieces, meter=METER, metering=LIVELY, **options):
    """A site at night, whose owner asks to charge from the grid at full power."""
    sharing = "[sharing]\ngrid_charging = true\n"
    pieces = inverter(), meter, BATTERY, owner("a"), sharing, *pieces
    virtual, steady = steady_site(*pieces, sun_w_m2=0, metering=metering, **options)
    virtual.site.submit("a", Drive(duration_s=3600, draw_from_grid_w=1e5))
    return virtual, steady


def watch(virtual, seconds):
    return [virtual.run(1) or virtual.grid_w for _ in range(seconds)]


class Listening:
    kind = "import"

    def __init__(self, limit_w):
        self.limit_w = limit_w

    def allowance(self, now_s, utc_s, offered_w):
        self.offered_w = offered_w
        return Limit(self.limit_w, "a test")

    def record(self, utc_s, step_s, offered_w, delivered_w, *, offer_is_floor=False):
        self.delivered_w = delivered_w


def test_each_source_is_offered_the_import_that_the_earlier_ones_leave():
    first, second = Listening(700), Listening(5000)
    virtual, _ = steady_site(inverter(), METER, sun_w_m2=0, more_limits=[first, second])
    virtual.run(60)
    assert (first.offered_w, second.offered_w) == pytest.approx((1000, 700), abs=1)
    assert second.delivered_w == pytest.approx(1000)
    assert virtual.site.status.export_limit is None


def test_grid_charging_starts_softly_and_stops_at_the_limit():
    virtual, _ = charging_site(imports(3000))
    imports_w = watch(virtual, 150)
    assert max(after - before for before, after in pairwise(imports_w)) < 60
    assert imports_w[20] < 1600
    assert max(imports_w) < 3030
    assert imports_w[-1] > 2950
    status = virtual.site.status
    assert status.binding == "held to 3.0 kW of import by the site's import limit"
    assert (status.import_limit.power_w, status.export_limit) == (3000, None)


def test_a_site_with_no_source_of_import_limits_charges_at_once():
    virtual, _ = charging_site()
    assert watch(virtual, 5)[-1] == pytest.approx(4000, abs=20)


@pytest.mark.parametrize("seed", range(4))
def test_a_load_takes_the_place_of_charging_and_then_of_the_grid(seed):
    """The battery reads 3 % out, so only the grid meter can close the loop."""
    metering = Metering(0.03, 3.0, skew_s=2, seed=seed, grid_error=0.0)
    virtual, steady = charging_site(more_limits=[Listening(2000)], metering=metering)
    virtual.run(60)
    steady.load_w = 4500
    imports_w = watch(virtual, 100)
    assert max(imports_w[8:]) < 2150
    assert 1850 < min(imports_w[-30:]) <= max(imports_w[-30:]) < 2020
    assert not warnings(virtual)


def test_the_status_says_when_the_homes_alone_pass_the_limit():
    near_reserve = "[sim]\nbattery_soc = 0.11\n"
    virtual, steady = charging_site(imports(2000), near_reserve, load_w=4500)
    virtual.run(240)
    assert virtual.world.battery.soc > 0.09
    assert "over the 2.0 kW of import" in virtual.site.status.binding
    assert "nothing left to give" in warnings(virtual)["import limit"]
    steady.load_w = 500
    virtual.run(15)
    assert not warnings(virtual)


def test_a_battery_that_ignores_its_command_is_not_called_empty():
    virtual, _ = charging_site(imports(2000), load_w=3000)
    virtual.devices["battery"].fault = PartFault("ignores")
    virtual.run(25)
    assert "takes commands" in next(
        each.remedy for each in virtual.site.status.health if each.part == "import limit"
    )


def test_with_the_grid_meter_lost_the_battery_covers_the_homes_in_its_own_mode():
    virtual, steady = charging_site(imports(3000))
    virtual.run(100)
    virtual.devices["grid meter"].fault = PartFault("silent")
    steady.load_w = 2900
    assert max(watch(virtual, 30)[8:]) < 3000
    assert virtual.world.battery.is_in_own_mode


def test_with_no_grid_meter_nothing_is_charged_from_the_grid_and_the_flats_meters_count():
    virtual, steady = charging_site(imports(3000), meter="")
    assert max(watch(virtual, 30)) == pytest.approx(1000, abs=20)
    steady.load_w = 4000
    assert watch(virtual, 10)[-1] == pytest.approx(3000, abs=20)


def test_a_limit_on_generation_wins_over_one_on_import():
    limits = imports(1000), export(500, 'applies_to = "generation"')
    virtual, _ = charging_site(*limits, load_w=3000)
    virtual.run(30)
    assert virtual.world.battery_w() == pytest.approx(500, abs=20)
    assert "a limit on export or generation" in warnings(virtual)["import limit"]


def test_limits_of_zero_both_ways_still_store_the_sun():
    virtual, _ = steady_site(
        inverter(), METER, BATTERY, owner("a"), export(0), imports(0), metering=LIVELY
    )
    virtual.run(150)
    assert virtual.world.battery_w() == pytest.approx(-3000, abs=50)
    assert abs(virtual.grid_w) < 50
