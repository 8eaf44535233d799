"""From the owners' plan and the export allowance to a command for each piece of hardware."""

from msgspec import Struct

from firmware.limits import Limit
from firmware.owners.values import Plan
from firmware.site.balance import Balance, delay_s
from firmware.site.config import SiteConfig
from firmware.site.export_loop import ExportLoop
from firmware.site.snapshot import Snapshot

# Of the rating: enough room for an array to show that it has sun.
_WAKING_ROOM = 0.01


class Commands(Struct, frozen=True):
    battery_w: float | None  # None leaves the battery to its own mode
    array_limits_w: list[float | None]


class Dispatcher:
    def __init__(self, config: SiteConfig) -> None:
        self._config = config
        self._loop = ExportLoop(max(map(delay_s, config.array)))

    def dispatch(
        self, snapshot: Snapshot, balance: Balance, plan: Plan, allowance: Limit | None
    ) -> Commands:
        caps_w = [plan.solar_w] if plan.declined_w > 0 else []
        if allowance:
            caps_w.append(self._solar_limit_w(snapshot, plan, allowance.power_w))
        # Blind to the grid, the battery's own controller does better than a guess of ours.
        blind = snapshot.battery is None or self._meter_lost(snapshot)
        return Commands(
            battery_w=None if blind else plan.battery_w,
            array_limits_w=self._split(min(caps_w), balance) if caps_w else self._unlimited(),
        )

    def _meter_lost(self, snapshot: Snapshot) -> bool:
        return self._config.meter is not None and snapshot.grid is None

    def _solar_limit_w(self, snapshot: Snapshot, plan: Plan, allowance_w: float) -> float:
        if self._meter_lost(snapshot):
            return min(allowance_w, self._config.export.safe_w or 0.0)
        limit_w = self._loop.solar_limit_w(
            snapshot.now_s, snapshot.known_solar_w, self.limited_flow_w(snapshot), allowance_w
        )
        # Else a discharging battery would keep the arrays at zero right through a sunrise.
        return limit_w + min(max(plan.battery_w, 0.0), _WAKING_ROOM * self._config.rated_w)

    def limited_flow_w(self, snapshot: Snapshot) -> float:
        """The flow that limits apply to, signed like a grid meter."""
        battery_w = snapshot.battery.power_w if snapshot.battery else 0.0
        generation_w = snapshot.known_solar_w + battery_w
        if self._config.export.applies_to == "generation":
            return -generation_w
        return snapshot.grid.power_w if snapshot.grid else snapshot.known_demand_w - generation_w

    def _unlimited(self) -> list[float | None]:
        return [None] * len(self._config.array)

    def _split(self, limit_w: float, balance: Balance) -> list[float | None]:
        """Each array gives up the same fraction. A silent one is left at its fallback."""
        arrays = self._config.array
        weights = [
            max(available.power_w, _WAKING_ROOM * array.rated_w) if available else 0.0
            for array, available in zip(arrays, balance.arrays, strict=True)
        ]
        return [
            min(limit_w * weight / sum(weights), array.rated_w)
            if weight
            else min(limit_w, self._config.fallback_w(array) or 0.0)
            for array, weight in zip(arrays, weights, strict=True)
        ]
