"""The site cycle and the real drivers against what `fairsun simulate` serves, for each make."""

import random

import pytest
from msgspec.structs import replace

from drivers.modbus.profile import shipped, shipped_names
from drivers.modbus.site_lines import site_lines
from drivers.settings import parse_settings
from firmware.config.site import SiteConfig
from firmware.hardware.parts import open_parts
from firmware.ledger.ledger import Ledger
from firmware.site.site import Site
from firmware.site.wall_clock import WallClock
from firmware.tariffs.tariff import load_tariff
from hal_sim.devices.modbus.bench import DeviceBench
from hal_sim.devices.modbus.server import Fault
from tests.drivers.modbus.test_flash import HEARTBEAT

MAKES = [name for name in shipped_names() if shipped(name).battery]
LIMITABLE = [name for name in MAKES if shipped(name).inverter_control]


class Loop:
    def __init__(
        self, rig, profile, *, dry_run=False, fallback_w=0, limit_w=0, ripple_w=1, battery=True
    ):
        """With no ripple in the load the meter never changes, and gets test steps."""
        self.ripple_w = ripple_w
        self.rig = rig
        self.bench = DeviceBench(rig.sim, profile, sun_w=6000, load_w=2000, owners=0)
        head = f'name = "a"\nhal = "real"\nexport = {{ {limit_w=}, {fallback_w=} }}\n'
        if not battery:
            self.bench.battery.max_charge_w = self.bench.battery.max_discharge_w = 0
        parts = [part for part in self.bench.parts() if battery or part.role != "battery"]
        lines = site_lines(parts).replace(" }", ", timeout_s = 5 }")
        config = parse_settings(head + lines, SiteConfig, source="site.toml")
        tariff = load_tariff(config.tariff, config.zone)
        rig.crash(dry_run)
        self.site = Site(
            config,
            open_parts(config, rig.devices, None, {}),
            tariff=tariff,
            ledger=Ledger(None, tariff, config.zone),
            bus=None,
            clock=rig.clock,
            wall_clock=WallClock(rig.clock, rig.clock, lambda: True),
        )

    def run(self, seconds):
        """The true solar, battery and grid power at the end."""
        for _ in range(seconds):
            self.bench.load_w += self.ripple_w
            self.ripple_w *= -1
            self.serve()
            self.site.step()
            self.serve()
            for _ in range(4):
                with self.rig.sim.lock:
                    self.rig.now_s += 0.25
                    self.rig.sim.advance()
                    self.bench.step(0.25)
        return self.bench.inverter.power_w, self.bench.battery.power_w, self.bench.grid_w()

    def serve(self):
        for bus in self.rig.devices.buses.values():
            while bus.serve_next():
                pass


@pytest.mark.parametrize("profile", MAKES)
def test_at_zero_export_the_battery_covers_the_night_and_takes_the_next_days_sun(rig, profile):
    loop = Loop(rig, profile)
    loop.bench.sun_w = 0
    assert loop.run(45) == pytest.approx((0, 2000, 0), abs=20)
    loop.bench.sun_w = 5000
    assert loop.run(70) == pytest.approx((5000, -3000, 0), abs=20)


def test_a_hybrid_limited_in_flash_keeps_the_reserve_and_still_finds_the_morning_sun(rig):
    loop = Loop(rig, "sungrow-sh")
    loop.bench.battery.stored_wh, loop.bench.sun_w = 1010, 0
    assert loop.run(80) == pytest.approx((0, 0, 2000), abs=20)
    loop.bench.sun_w = 5000
    assert loop.run(30) == pytest.approx((5000, -3000, 0), abs=20)


@pytest.mark.parametrize("profile", LIMITABLE)
def test_a_battery_that_will_not_charge_costs_neither_the_limit_nor_the_homes_sun(rig, profile):
    loop = Loop(rig, profile)
    loop.bench.battery.max_charge_w = 0  # too cold, which its registers do not say
    loop.run(35)
    for _ in range(15):
        assert loop.run(1) == pytest.approx((2000, 0, 0), abs=20)


@pytest.mark.parametrize("profile", ["deye", "sungrow-sh"])
def test_one_sample_of_zero_charge_costs_the_whole_site_no_flash(rig, profile):
    loop = Loop(rig, profile, limit_w=9000, fallback_w=9000, ripple_w=0)
    loop.bench.sun_w = 0
    loop.run(45)
    (device,), battery = rig.sim.devices.values(), loop.bench.battery
    before, true_wh, battery.stored_wh = device.writes.copy(), battery.stored_wh, 0.0
    loop.serve()
    battery.stored_wh = true_wh
    assert loop.run(45) == pytest.approx((0, 2000, 0), abs=20)
    assert set(device.writes - before) <= {HEARTBEAT}


@pytest.mark.parametrize("profile", ["sunspec", "solaredge", "deye"])
def test_a_dry_run_writes_nothing_and_invents_no_curtailment(rig, profile):
    loop = Loop(rig, profile, dry_run=True)
    loop.bench.sun_w = 9000
    loop.run(15)
    assert loop.site.status.available_w == pytest.approx(9000, abs=5)
    assert not any(device.writes for device in rig.sim.devices.values())


@pytest.mark.parametrize("profile", ["sunspec", "fronius"])
def test_a_lost_meter_brings_the_fallback_until_it_returns(rig, profile):
    loop = Loop(rig, profile, limit_w=1500, fallback_w=500)
    loop.bench.sun_w, loop.bench.load_w = 9000, 300
    loop.run(20)
    meter = loop.site.config.meter.modbus.unit
    rig.sim.faults[meter] = Fault("exception", code=11)
    assert loop.run(15)[2] >= -500
    assert loop.site.status.grid_w is None
    del rig.sim.faults[meter]
    assert loop.run(70) == pytest.approx((6800, -5000, -1500), abs=20)


@pytest.mark.parametrize("profile", ["sunspec", "sma"])
def test_a_meter_that_sticks_on_the_bus_brings_the_fallback_within_a_minute(rig, profile):
    loop = Loop(rig, profile, limit_w=1500, fallback_w=500, ripple_w=0)
    loop.bench.sun_w, loop.bench.battery.stored_wh = 9000, loop.bench.battery.capacity_wh
    loop.run(40)
    meter = loop.site.parts.grid_meter
    stuck, read = meter.read(), meter.read
    meter.read = lambda: replace(stuck, at_s=read().at_s)
    assert loop.run(60)[0] == pytest.approx(500, abs=110)
    assert [each.part for each in loop.site.status.health if each.level == "fault"] == [
        "grid meter"
    ]


@pytest.mark.parametrize("kettle_s", [range(3, 40), range(40, 80)])
def test_a_limit_on_export_is_neither_lowered_nor_raised_by_a_noisy_load(rig, kettle_s):
    loop, dice = Loop(rig, "deye", limit_w=2200, fallback_w=500), random.Random(1)
    loop.bench.sun_w, loop.bench.battery.stored_wh = 9000, loop.bench.battery.capacity_wh
    (device,), limits_w = rig.sim.devices.values(), []
    for second in range(100):
        loop.bench.load_w = (3200 if second in kettle_s else 1200) + dice.uniform(-300, 300)
        loop.run(1)
        limits_w.append(device.holding[245])
    assert set(limits_w[10:]) == {2000}
