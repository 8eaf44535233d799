import json

import pytest

from hal_sim.devices.bus import MemoryBroker
from hal_sim.devices.direct import VirtualClock
from tests.firmware.grid.rig import UTC_S, follower, price


class Site:
    """A 4 kW site with a fallback of 500 W, which hears one price a second."""

    def __init__(self, **settings):
        self.clock, self.round, self.reports = VirtualClock(0.0), 0, []
        broker = MemoryBroker(self.clock)
        self.bus = broker.connect()
        self.bus.subscribe(
            "fairsun/site/a/report", lambda m: self.reports.append(json.loads(m.payload))
        )
        self.follower = follower(broker.connect(), self.clock, constraint="T1", **settings)

    def run(
        self, seconds, *, export_w=None, import_w=0.0, wanted_import_w=0.0, heard=True, **message
    ):
        """The export limit in each second. The site follows at once, or keeps to `export_w`."""
        limits_w = []
        for _ in range(seconds):
            self.clock.now_s += 1
            self.round += 1
            if heard:
                self.bus.publish("fairsun/grid/price/T1", price(self.round, **message))
            imports = self.follower.imports.allowance(self.clock(), UTC_S, wanted_import_w)
            limit = self.follower.allowance(self.clock(), UTC_S, 4000)
            limits_w.append(limit.power_w if limit else 4000)
            self.import_limit_w = imports and imports.power_w
            self.follower.record(UTC_S, 1, 4000, limits_w[-1] if export_w is None else export_w)
            self.follower.imports.record(UTC_S, 1, wanted_import_w, import_w)
        return limits_w


@pytest.mark.parametrize(("prices", "limit_w"), [((2.0,), 2000), ((0.0,), 4000)])
def test_under_a_coordinator_of_release_1_a_site_takes_a_minute_or_so_to_its_limit(prices, limit_w):
    site = Site()
    for _ in range(2):
        limits_w = site.run(100, prices=prices, ramp=None)
        assert limits_w[0] < 550
        assert limits_w[40] < 0.8 * limit_w
        assert limits_w[-1] == limit_w
        site.run(15, heard=False)
    assert not site.reports


def test_a_site_rises_at_the_coordinators_rate_and_then_follows_at_once():
    site = Site()
    limits_w = site.run(20, ramp=0.025)
    assert limits_w[:4] == pytest.approx([500, 600, 700, 800])
    assert limits_w[-1] == 2000
    assert site.run(1, prices=(1.25,), ramp=0.025) == [3200]


def test_the_ramp_waits_for_a_slow_inverter():
    assert Site().run(20, export_w=500, ramp=0.025)[-1] < 900


def test_a_starting_site_says_what_it_has_yet_to_take_up_and_then_falls_silent():
    site = Site()
    site.run(30, ramp=0.025, pending_report_s=1)
    pending_w = [report.get("pending_export_w", 0) for report in site.reports]
    assert pending_w == pytest.approx([*range(1500, 100, -100), 0])


def quotes(*prices, ramp=1000):
    return [{"price": each, "source": f"limit {n}", "ramp": ramp} for n, each in enumerate(prices)]


@pytest.mark.parametrize(("phase", "limit_w"), [(None, 1000), (1, 2000), (2, 1000), (3, 4000)])
def test_a_single_phase_site_follows_its_own_phase_and_a_three_phase_one_the_worst(phase, limit_w):
    site = Site(phase=phase)
    assert site.run(3, prices=(4.0,), exports=quotes(4, 2, 4, 0))[-1] == limit_w


def test_import_is_limited_only_where_it_is_priced_and_falls_back_to_nothing():
    site = Site()
    site.run(3)
    site.run(15, heard=False)
    assert site.import_limit_w is None
    site.run(3, imports=quotes(2, 2, 2, 2))
    assert site.import_limit_w == 2000
    assert site.follower.status().import_source == "limit 0"
    site.run(15, heard=False)
    assert site.import_limit_w == 0


def test_import_ramps_at_every_rise_however_low_the_price():
    site, message = Site(), {"imports": quotes(0, 0, 0, 0, ramp=0.025)}
    site.run(60, import_w=300, wanted_import_w=300, **message)
    site.run(1, import_w=300, wanted_import_w=5000, **message)
    assert 1000 < site.import_limit_w < 1500
