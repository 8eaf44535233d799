"""From the owners' plan and the export allowance to a command for each piece of hardware."""

from msgspec import Struct

from firmware.limits import Limit
from firmware.owners.values import Plan
from firmware.site.available import ROOM_TO_SHOW
from firmware.site.balance import Balance, delay_s
from firmware.site.config import SiteConfig
from firmware.site.export_loop import ExportLoop
from firmware.site.snapshot import Snapshot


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
        if plan.battery_w and not plan.curtailed_w:
            # The battery holds export at the allowance, which would pin each limit to its array's
            # output. An array that shows its sun only by making more needs a little room.
            limit_w += ROOM_TO_SHOW * sum(
                array.rated_w
                for array, reading in zip(self._config.array, snapshot.arrays, strict=True)
                if reading and reading.available_w is None
                if not snapshot.references.get(array.name)
            )
        return limit_w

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
            max(available.power_w, ROOM_TO_SHOW * array.rated_w) if available else 0.0
            for array, available in zip(arrays, balance.arrays, strict=True)
        ]
        return [
            min(limit_w * weight / sum(weights), array.rated_w)
            if weight
            else min(limit_w, self._config.fallback_w(array) or 0.0)
            for array, weight in zip(arrays, weights, strict=True)
        ]
