"""Whole sites, with their own loops and checks, under a coordinator."""

from random import Random

import numpy as np
from msgspec.structs import replace

from firmware.grid.coordinator.coordinator import Coordinator
from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings, SiteEntry
from hal_sim.devices.bus import MemoryBroker
from hal_sim.devices.direct import DirectMeter, VirtualClock
from hal_sim.world.surroundings import Surroundings
from hal_sim.world.virtual_site import VirtualSite
from tests.firmware.site.sites import (
    BATTERY,
    GRID,
    LIVELY,
    METER,
    Steady,
    config_of,
    export,
    inverter,
    owner,
)

CHEAP_NOON = """
[tariff]
import_price = 0.4
[[tariff.period]]
start = "12:15"
end = "12:30"
import_price = 0.05
[sharing]
grid_charging = true
"""


class Street:
    def __init__(self, count, *pieces, sun_w_m2, past_days=0, **limits):
        self.clock = VirtualClock(0.0)
        broker, names = MemoryBroker(self.clock), [f"site-{n}" for n in range(count)]
        config, steady = (
            config_of(inverter(), METER, GRID, export(1e5, "fallback_w = 500"), *pieces),
            Steady(sun_w_m2),
        )
        around = Surroundings(steady, start_s=12 * 3600 + 600, seed=0, measured_homes=[steady])
        self.sites = [
            VirtualSite(
                replace(config, name=name),
                around,
                metering=LIVELY._replace(seed=seed),
                bus=broker.connect(),
            )
            for seed, name in enumerate(names)
        ]
        for each in self.sites:
            each.run(past_days * 86_400, step_s=1800)
        self.clock.now_s = self.sites[0].clock()
        grid = GridSettings(
            constraint=(ConstraintSettings(id="T1", **limits),),
            site=tuple(SiteEntry(name=name, constraint="T1", rated_w=10_000) for name in names),
        )
        dice = Random(0)
        meter = DirectMeter("T1", self.clock, lambda: self.import_w() * dice.gauss(1, 0.003))
        self.coordinator = Coordinator(grid, {"T1": [meter]}, broker.connect(), self.clock)

    def import_w(self):
        return sum(each.grid_w for each in self.sites)

    def run(self, seconds):
        imports_w = []
        for _ in range(seconds):
            self.coordinator.step()
            for each in self.sites:
                each.run(1)
            self.clock.now_s += 1
            imports_w.append(self.import_w())
        return np.array(imports_w)


def test_three_planned_sites_share_one_cheap_quarter_hour():
    street = Street(
        3,
        BATTERY,
        owner("a", more='policy = "planned"'),
        CHEAP_NOON,
        sun_w_m2=0,
        past_days=2,
        import_w=9000,
    )
    imports_w = street.run(600)
    assert imports_w.max() < 1.1 * 9000
    assert imports_w[-60:].mean() > 0.95 * 9000
    assert street.sites[0].site.status.binding.endswith("of import by transformer T1")


def test_a_sites_own_volts_set_its_price():
    street = Street(
        1, "[sim]\nsupply_v = 245\nvolts_per_kw = 2\nphases = 1\n", sun_w_m2=950, max_v=253
    )
    volts = 245 - 2e-3 * street.run(300)
    assert volts.max() < 253.5
    assert volts[-60:].mean() > 252
    assert "by the voltage on" in street.sites[0].site.status.binding
