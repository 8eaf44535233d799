"""The site cycle: snapshot -> cross-checks -> owners' requests -> limits -> dispatch -> books."""

import math
from collections.abc import Sequence

from msgspec import Struct

from firmware.config.site import SiteConfig
from firmware.control.balance import Balance, Balancer
from firmware.control.commands import Commands
from firmware.control.cross_check import CrossCheck
from firmware.control.dispatch import Dispatcher
from firmware.control.import_loop import ImportLoop
from firmware.control.slow_meter import SlowGridMeter
from firmware.control.snapshot import Snapshot
from firmware.owners.community import Community
from firmware.owners.values import Conditions, Measured, Plan
from firmware.values.flows import Settlement
from firmware.values.limits import Limit, LimitKind, LimitSource

CYCLE_S = 1.0


class Decision(Struct, frozen=True):
    snapshot: Snapshot
    balance: Balance
    offers_w: list[float]  # what each limit source was offered
    allowances: dict[LimitKind, Limit]  # the tightest of each kind
    plan: Plan
    commands: Commands
    is_testing: bool  # the commands hold a test step for the grid meter

    @property
    def allowance(self) -> Limit | None:
        """The limit on export or generation that the plan comes closest to."""
        plan = self.plan
        planned_w = {"export": plan.export_w, "generation": plan.solar_w + plan.battery_w}
        margins_w = {
            kind: each.power_w - planned_w[kind]
            for kind, each in self.allowances.items()
            if kind in planned_w
        }
        return self.allowances[min(margins_w, key=margins_w.__getitem__)] if margins_w else None


class SiteCycle:
    """Decides and settles, for any step length. It does no I/O and reads no clock."""

    def __init__(
        self, config: SiteConfig, community: Community, limit_sources: Sequence[LimitSource]
    ) -> None:
        self._community = community
        self._limit_sources = limit_sources
        self.cross_check = CrossCheck(config)
        self._balancer = Balancer(config)
        self._dispatcher = Dispatcher(config)
        limits_import = any(source.kind == "import" for source in limit_sources)
        self.import_loop = ImportLoop(config) if limits_import else None
        self._slow_meter = SlowGridMeter() if config.meter and config.meter.held_s else None
        self._has_meter = config.meter is not None
        self._commands = Commands(
            None, [None] * len(config.batteries), [config.fallback_w(a) for a in config.array]
        )
        self._last: Decision | None = None

    def observe(self, snapshot: Snapshot) -> tuple[Snapshot, Balance, Settlement | None]:
        """Return what is believed of a snapshot, its balance, and the step it ends, settled."""
        last = self._last
        elapsed_s = snapshot.now_s - last.snapshot.now_s if last else 0.0
        export_limit = last.allowances.get("export") if last else None
        snapshot = self.cross_check.update(
            snapshot, elapsed_s, self._commands, export_limit.power_w if export_limit else None
        )
        if self._slow_meter:
            snapshot = self._slow_meter.update(snapshot)
        balance = self._balancer.update(snapshot, self._commands.array_limits_w, elapsed_s)
        if last is None:
            return snapshot, balance, None
        battery = snapshot.battery
        is_floor = any(each and each.is_floor for each in balance.arrays)
        settlement = self._community.settle(
            Measured(
                elapsed_s=elapsed_s,
                solar_w=balance.solar_w,
                available_w=balance.known_available_w,
                available_is_floor=is_floor,
                available_ceiling_w=self._balancer.ceiling_w(balance),
                demands_w=_demands_w(snapshot),
                grid_w=snapshot.grid.power_w if snapshot.grid else None,
                battery_w=battery.power_w if battery else None,
                soc=battery.soc if battery else None,
            )
        )
        lacks_reference = is_floor and None in snapshot.references.values()
        settlement.site_estimated |= (
            balance.inferred or lacks_reference or snapshot.doubts.unconfirmed_site
        )
        for key in snapshot.doubts.frozen_owners & settlement.flat_meters.keys():
            settlement.flat_meters[key].estimated = True
            settlement.estimated_owners |= {settlement.flat_meters[key].account}
        if snapshot.grid or not self._has_meter:
            for source, offered_w in zip(self._limit_sources, last.offers_w, strict=True):
                source.record(
                    last.snapshot.utc_s,
                    elapsed_s,
                    offered_w,
                    snapshot.delivered_w(source.kind),
                    offer_is_floor=is_floor,
                )
        return snapshot, balance, settlement

    def decide(self, snapshot: Snapshot, balance: Balance, step_s: float) -> Decision:
        export_w = self._community.request(
            Conditions(
                now_s=snapshot.now_s,
                utc_s=snapshot.utc_s,
                step_s=step_s,
                available_w=balance.available_w,
                demands_w=_demands_w(snapshot),
                load_w=balance.load_w,
                battery=snapshot.battery,
                available_ceiling_w=self._balancer.ceiling_w(balance),
            )
        )
        load_w = snapshot.known_demand_w if balance.load_w is None else balance.load_w
        offers_w, allowances = self._ask_sources(
            snapshot, {"export": export_w, "generation": export_w + load_w, "import": -export_w}
        )
        limits_w = {kind: limit.power_w for kind, limit in allowances.items()}
        limits_w.pop("import", None)  # the plan holds it, and dispatch the others
        imports, import_limit = self.import_loop, allowances.get("import")
        plan = self._community.allot(
            limits_w.get("export"),
            limits_w.get("generation"),
            imports.terms(snapshot, import_limit, step_s) if imports else None,
        )
        if imports:
            imports.follow(snapshot, import_limit, plan, step_s)
        test_caps = self.cross_check.caps
        self._commands = self._dispatcher.dispatch(snapshot, balance, plan, limits_w, test_caps)
        is_testing = self.cross_check.is_testing
        self._last = Decision(
            snapshot, balance, offers_w, allowances, plan, self._commands, is_testing
        )
        return self._last

    def _ask_sources(
        self, snapshot: Snapshot, wanted_w: dict[LimitKind, float]
    ) -> tuple[list[float], dict[LimitKind, Limit]]:
        """What one source holds back is not offered to the next, which could not free it."""
        offers_w: list[float] = []
        allowances: dict[LimitKind, Limit] = {}
        for source in self._limit_sources:
            so_far = allowances.get(source.kind)
            ceiling_w = so_far.power_w if so_far else math.inf
            offers_w.append(min(wanted_w[source.kind], ceiling_w))
            limit = source.allowance(snapshot.now_s, snapshot.utc_s, offers_w[-1])
            if limit and limit.power_w < ceiling_w:
                allowances[source.kind] = limit
        return offers_w, allowances


def _demands_w(snapshot: Snapshot) -> dict[str, float | None]:
    return {key: meter.power_w if meter else None for key, meter in snapshot.owners.items()}
