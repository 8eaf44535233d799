"""A community on a bench, with a battery that a test may make misbehave."""

import math
from datetime import UTC, datetime

from msgspec import convert, structs

from drivers.hal import BatteryReading
from drivers.meters.settings import MeterSettings
from firmware.owners.commands import Drive
from firmware.owners.community import Community
from firmware.owners.settings import OwnerSettings, SharingSettings
from firmware.owners.values import BatterySpec, Conditions, Measured
from firmware.tariffs.tariff import load_tariff
from hal_sim.physics.battery import BatteryModel
from hal_sim.studies.sharing.run import TimeOfUse

MIDNIGHT = datetime(2026, 6, 1, tzinfo=UTC).timestamp()
HOUR = 3600.0
NOON = MIDNIGHT + 12 * HOUR


def owner(name, policy="share", **settings):
    return OwnerSettings(name=name, policy=policy, **settings)


def meter(topic, kind=MeterSettings, **settings):
    return convert({"mqtt": {"topic": topic}, **settings}, kind)


def sun_w(hour, peak_w):
    return peak_w * max(math.sin((hour % 24 - 5.5) / 12 * math.pi), 0)


class Rig:
    """Every step checks that the books balance. With hour-long steps, watts are watt-hours."""

    def __init__(
        self,
        owners,
        *,
        battery_wh=0.0,
        soc=0.0,
        utc_s=NOON,
        step_s=HOUR,
        tariff=None,
        zone=UTC,
        forecaster=None,
        delay_s=0.0,
        spec=None,
        saved=None,
        has_loads=True,
        import_limit_w=None,
        **sharing,
    ):
        self.utc_s, self.step_s, self.now_s = utc_s, step_s, 0.0
        self.spec = self.battery = None
        if battery_wh:
            size = dict.fromkeys(("capacity_wh", "max_charge_w", "max_discharge_w"), battery_wh)
            self.spec = BatterySpec(**size | {"efficiency": 1.0, "soc_step": 0.0} | (spec or {}))
            efficiency = self.spec.efficiency
            self.battery = BatteryModel(**size, soc=soc, efficiency=efficiency, delay_s=delay_s)
        self.tariff = load_tariff(tariff or TimeOfUse().settings(), zone)
        self.community = Community(
            owners,
            SharingSettings(**sharing),
            battery=self.spec,
            tariff=self.tariff,
            zone=zone,
            forecaster=forecaster,
            has_loads=has_loads,
            import_limit_w=import_limit_w,
        )
        self.stored = {}
        if saved:
            self.community.restore(saved.community.save())
            self.stored = dict(saved.stored)
        elif soc:  # the opening balance is booked with the first reading
            self.step(0, step_s=1e-9, deliver=lambda _: 0.0)

    def drive(self, name, duration_s=24 * HOUR, **primitives):
        self.community.submit(name, Drive(duration_s=duration_s, **primitives), self.now_s)

    def status(self, name):
        return next(each for each in self.community.status() if each.name == name)

    def step(
        self,
        sun_w,
        demands=None,
        *,
        common_w=0.0,
        limit_w=None,
        generation_w=None,
        imports=None,
        step_s=None,
        deliver=lambda asked_w: asked_w,
        made=lambda planned_w: planned_w,
        before=None,
        after=None,
    ):
        """`before` and `after` replace readings. Returns each owner's flows in watt-hours."""
        step_s, demands, battery = step_s or self.step_s, demands or {}, self.battery
        load_w = sum(demands.values()) + common_w
        conditions = Conditions(
            now_s=self.now_s,
            utc_s=self.utc_s,
            step_s=step_s,
            available_w=sun_w,
            demands_w=demands,
            load_w=load_w,
            battery=battery and BatteryReading(self.now_s, battery.power_w, self._soc()),
        )
        self.wanted_w = self.community.request(structs.replace(conditions, **before or {}))
        self.plan = self.community.allot(limit_w, generation_w, imports)
        battery_w, solar_w = 0.0, made(self.plan.solar_w)
        if battery:
            battery.command(deliver(self.plan.battery_w))
            battery.step(step_s)
            battery_w = battery.power_w
        measured = Measured(
            elapsed_s=step_s,
            solar_w=solar_w,
            available_w=sun_w,
            demands_w=demands,
            grid_w=load_w - solar_w - battery_w,
            battery_w=battery_w,
            soc=battery and self._soc(),
        )
        self.settlement = self.community.settle(structs.replace(measured, **after or {}))
        self.stored = check_books(self.settlement, self.stored)
        self.utc_s += step_s
        self.now_s += step_s
        return {name: WattHours(flows) for name, flows in self.settlement.owners.items()}

    def stored_wh(self, name):
        return round(self.stored[name] / 1e6, 2)

    def _soc(self):
        step = self.spec.soc_step
        return round(self.battery.soc / step) * step if step else self.battery.soc


class WattHours:
    def __init__(self, flows):
        self._flows = flows

    def __getattr__(self, kind):
        return round(getattr(self._flows, f"{kind}_uwh") / 1e6, 2)


def check_books(settlement, stored_before):
    """Every identity in `flows.py`, exactly. Returns what is stored now."""
    site, owners = settlement.site, settlement.owners

    def total(kind):
        return sum(getattr(flows, f"{kind}_uwh") for flows in owners.values())

    for name, f in owners.items():
        for kind, uwh in structs.asdict(f).items():
            assert type(uwh) is int
            assert uwh >= 0 or kind in {"common_uwh", "adjustment_uwh", "demand_uwh"}, kind
        assert (
            f.solar_uwh + f.discharge_uwh + f.draw_from_grid_uwh + f.borrow_uwh
            == f.demand_uwh + f.charge_uwh + f.send_to_grid_uwh + f.lend_uwh
        )
        change = settlement.stored_uwh[name] - stored_before.get(name, 0)
        assert change == f.charge_uwh - f.discharge_uwh - f.loss_uwh + f.adjustment_uwh
        assert settlement.stored_uwh[name] >= 0
        assert f.netted_sold_uwh <= f.send_to_grid_uwh
        assert f.netted_bought_uwh <= f.draw_from_grid_uwh - f.supplied_uwh
        meters = [each for each in settlement.flat_meters.values() if each.account == name]
        assert sum(each.energy_uwh for each in meters) == f.demand_uwh - f.common_uwh
    assert not any(uwh for name, uwh in stored_before.items() if name not in owners)
    assert total("lend") == total("borrow")
    assert (total("solar"), total("demand")) == (site.solar_uwh, site.load_uwh)
    assert total("discharge") - total("charge") == site.discharge_uwh - site.charge_uwh
    assert total("draw_from_grid") - site.import_uwh == site.netting_uwh
    assert total("netted_sold") == total("netted_bought") == site.netting_uwh - site.passed_uwh
    assert 0 <= site.passed_uwh <= site.supplied_uwh == total("supplied")
    assert (total("netting"), total("wear")) == (0, total("discharge"))
    assert total("send_to_grid") - site.export_uwh == site.netting_uwh
    return dict(settlement.stored_uwh)
