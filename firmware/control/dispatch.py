"""From the owners' plan and the site's limits to a command for each piece of hardware."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping

from firmware.checks.grid_meter.witnesses import Caps
from firmware.config.site import SiteConfig
from firmware.control.available import PROBE_MARGIN
from firmware.control.balance import Balance, delay_s
from firmware.control.battery_dispatch import BatteryDispatcher
from firmware.control.commands import Commands
from firmware.control.export_loop import ExportLoop
from firmware.control.lost_meter import LostMeterSteering
from firmware.control.probe_margin import ProbeMargin
from firmware.control.snapshot import MAX_AGE_S, Snapshot
from firmware.owners.values import Plan
from firmware.values.limits import LimitKind


class Dispatcher:
    def __init__(self, config: SiteConfig) -> None:
        self._config = config
        self._batteries = BatteryDispatcher(config)
        self._steering = LostMeterSteering(config)
        slowest_s = max(map(delay_s, config.array))
        self._loops: dict[LimitKind, tuple[ExportLoop, ProbeMargin]] = defaultdict(
            lambda: (ExportLoop(slowest_s), ProbeMargin(slowest_s))
        )
        # Any of the limits sent while a link was failing may be the last that arrived.
        self._last_sent_w = [deque[float](maxlen=int(MAX_AGE_S) + 2) for _ in config.array]

    def dispatch(
        self,
        snapshot: Snapshot,
        balance: Balance,
        plan: Plan,
        limits_w: Mapping[LimitKind, float],
        test: Caps | None,
    ) -> Commands:
        """`test` holds what a test of the grid meter asks for, which only ever narrows."""
        declined_w = [plan.solar_w] if plan.declined_w > 0 else []
        caps_w = [self._solar_limit_w(snapshot, plan, *limit) for limit in limits_w.items()]
        if test and test.solar_w is not None:
            caps_w.append(test.solar_w)
        array_limits_w: list[float | None] = [None] * len(self._config.array)
        if caps_w or declined_w:
            rooms_w = [w - self._battery_share_w(snapshot, kind) for kind, w in limits_w.items()]
            fallback_w = max(min([self._config.export.safe_w or 0.0, *rooms_w, *declined_w]), 0.0)
            array_limits_w[:] = self._split(min(caps_w + declined_w), fallback_w, snapshot, balance)
        for array, reading, limit_w, sent_w in zip(
            self._config.array, snapshot.arrays, array_limits_w, self._last_sent_w, strict=True
        ):
            if reading:
                sent_w.append(array.rated_w if limit_w is None else max(limit_w, reading.power_w))
        battery_w = self._battery_w(snapshot, balance, plan, limits_w, test)
        batteries_w = self._batteries.commands_w(battery_w, snapshot, balance, limits_w)
        return Commands(battery_w, batteries_w, array_limits_w)

    def _meter_lost(self, snapshot: Snapshot) -> bool:
        return self._config.meter is not None and snapshot.grid is None

    def _battery_w(
        self,
        snapshot: Snapshot,
        balance: Balance,
        plan: Plan,
        limits_w: Mapping[LimitKind, float],
        test: Caps | None,
    ) -> float | None:
        """Return the plan's power, or None where the battery's own controller knows better."""
        if snapshot.grid:
            self._steering.reset()
        battery, settings = snapshot.battery, self._config.battery
        if battery is None or settings is None:
            return 0.0 if snapshot.doubts.batteries else None
        tested_w = test.battery_w if test else None
        wanted_w = plan.battery_w
        if self._meter_lost(snapshot):
            # Its own mode knows neither the reserve nor a limit on generation.
            may_discharge = battery.soc > settings.reserve and "generation" not in limits_w
            steered_w = self._steering.battery_w(snapshot, plan, may_release=may_discharge)
            if steered_w is None:
                return tested_w if may_discharge else 0.0
            wanted_w = steered_w if may_discharge else min(steered_w, 0.0)
        caps_w = [
            self._battery_room_w(snapshot, balance.load_w, *limit) for limit in limits_w.items()
        ]
        return min(wanted_w, *caps_w, math.inf if tested_w is None else tested_w)

    def _solar_limit_w(
        self, snapshot: Snapshot, plan: Plan, kind: LimitKind, allowance_w: float
    ) -> float:
        """Return the most that the arrays whose readings are known may make together."""
        # The loop works on a hybrid's whole output, so that its battery cannot disturb it.
        hybrid_w = sum(array.battery_w for array in snapshot.arrays if array)
        if self._meter_lost(snapshot):
            safe_w = self._config.export.safe_w
            if safe_w is None:  # output within an operator's limit cannot export beyond it
                safe_w = math.inf if self._config.operator else 0.0
            limit_w = min(allowance_w, safe_w) - min(hybrid_w, 0.0)
        else:
            excess_w = snapshot.delivered_w(kind) - allowance_w
            loop, margin = self._loops[kind]
            solar_w = snapshot.known_solar_w + hybrid_w
            limit_w = loop.solar_limit_w(
                snapshot.now_s, solar_w, -snapshot.delivered_w(kind), allowance_w
            )
            if battery := snapshot.battery:
                margin_w = self._probe_margin_w(snapshot, plan, battery.power_w)
                limit_w += margin.offer_w(snapshot.now_s, margin_w, excess_w, battery.power_w)
            limit_w -= hybrid_w
        taken_w = self._unseen_solar_w(snapshot, kind) + self._battery_share_w(snapshot, kind)
        return max(limit_w - taken_w, 0.0)

    def _battery_share_w(self, snapshot: Snapshot, kind: LimitKind) -> float:
        """Return the part of a limit that batteries may use up, where no loop corrects for it.

        With the grid meter lost, discharge is taken to serve the load, as an own mode's does. Not
        so if that battery ignores commands, or if the flats' meters show less load than that.
        """
        unseen_w = self._unseen_battery_w(snapshot, kind)
        if not self._meter_lost(snapshot):
            return unseen_w
        knows_load = snapshot.knows_every_demand
        discharge_w = sum(
            max(reading.power_w, 0.0)
            for index, reading in enumerate(snapshot.batteries)
            if reading
            if kind == "generation" or knows_load or index in snapshot.doubts.ignoring_command
        )
        served_w = max(snapshot.known_demand_w, 0.0) if kind == "export" else 0.0
        return unseen_w + max(discharge_w - served_w, 0.0)

    def _battery_room_w(
        self, snapshot: Snapshot, load_w: float | None, kind: LimitKind, allowance_w: float
    ) -> float:
        """Return the most that it may discharge within a limit.

        The plan is not enough: it counts on estimated demand, and on arrays that obey.
        """
        ignoring = (snapshot.arrays[index] for index in snapshot.doubts.ignoring_limit)
        ignoring_w = sum(reading.power_w for reading in ignoring if reading)
        if not snapshot.is_metered(kind) or snapshot.lacks_some_batteries:
            load_w = snapshot.delivered_w("generation") - snapshot.delivered_w(kind)
        elif load_w is None or not ignoring_w:
            return math.inf
        unseen_w = self._unseen_solar_w(snapshot, kind) + self._unseen_battery_w(snapshot, kind)
        if kind == "export" and not snapshot.is_metered(kind):
            unseen_w += self._batteries.lost_commands_w(snapshot)
        return max(allowance_w + load_w - unseen_w - ignoring_w, 0.0)

    def _unseen_solar_w(self, snapshot: Snapshot, kind: LimitKind) -> float:
        """Return the most that lost arrays may add to a limited flow, where no meter shows it.

        Each keeps its last limit, or reverts to its fallback.
        """
        if snapshot.is_metered(kind):
            return 0.0
        config = self._config
        return sum(
            max(max(sent_w, default=array.rated_w), config.fallback_w(array) or 0.0)
            for array, reading, sent_w in zip(
                config.array, snapshot.arrays, self._last_sent_w, strict=True
            )
            if reading is None
        )

    def _unseen_battery_w(self, snapshot: Snapshot, kind: LimitKind) -> float:
        """The same for lost batteries. A silent one goes to its own mode, which never exports."""
        if snapshot.is_metered(kind):
            return 0.0
        return sum(
            battery.max_discharge_w
            for index, battery in enumerate(self._config.batteries)
            if snapshot.batteries[index] is None
            if kind == "generation" or index in snapshot.doubts.batteries
        )

    def _probe_margin_w(self, snapshot: Snapshot, plan: Plan, battery_w: float) -> float:
        """Return the margin to probe with. It is zero unless a battery may absorb it."""
        margin_w = PROBE_MARGIN * sum(
            array.rated_w
            for array, reading in zip(self._config.array, snapshot.arrays, strict=True)
            if reading and reading.available_w is None
            if not snapshot.references.get(array.name)
        )
        takes_all_surplus = plan.battery_w and not plan.curtailed_w
        is_above_plan = battery_w > plan.battery_w + margin_w  # as in its own mode
        # A lost one in its own mode would else go on discharging beside a held array.
        may_absorb = takes_all_surplus or is_above_plan or snapshot.lacks_some_batteries
        return margin_w if may_absorb else 0.0

    def _split(
        self, limit_w: float, fallback_w: float, snapshot: Snapshot, balance: Balance
    ) -> list[float]:
        """Divide a limit so that each array gives up the same fraction of what it could make.

        What one makes in spite of its limit, the others give up. An array that is lost, or known
        to ignore its limit, is left out of the loop and sent its part of `fallback_w`.
        """
        arrays, ignoring = self._config.array, snapshot.doubts.ignoring_limit
        weights_w = [
            max(available.power_w, PROBE_MARGIN * array.rated_w) if available else 0.0
            for array, available in zip(arrays, balance.arrays, strict=True)
        ]
        in_spite_w = {
            index: reading.power_w
            for index, (reading, seen) in enumerate(
                zip(snapshot.arrays, balance.arrays, strict=True)
            )
            if reading and seen and (seen.ignores_limit or index in ignoring)
        }
        left_w = max(limit_w - sum(in_spite_w.values()), 0.0)
        obeying_w = sum(w for index, w in enumerate(weights_w) if index not in in_spite_w)
        fallbacks_w = self._fallbacks_w(fallback_w, snapshot)

        def part_w(index: int, weight_w: float) -> float:
            if index in fallbacks_w:
                return fallbacks_w[index]
            if index in in_spite_w:  # perhaps only slow, so it keeps its place in the split
                return limit_w * weight_w / sum(weights_w)
            return left_w * weight_w / obeying_w

        return [min(part_w(i, w), arrays[i].rated_w) for i, w in enumerate(weights_w)]

    def _fallbacks_w(self, fallback_w: float, snapshot: Snapshot) -> dict[int, float]:
        """Return the limits of the arrays outside the loop, by their places.

        Each has a part by its rating, less what the others among them may make beyond theirs.
        """
        config, parts_w, beyond_w = self._config, {}, {}
        for index, reading in enumerate(snapshot.arrays):
            if reading is None or index in snapshot.doubts.ignoring_limit:
                parts_w[index] = fallback_w * config.array[index].rated_w / config.rated_w
                most_w = reading.power_w if reading else max(self._last_sent_w[index], default=0.0)
                beyond_w[index] = max(most_w - parts_w[index], 0.0)
        total_w = sum(beyond_w.values())
        return {index: max(w - (total_w - beyond_w[index]), 0.0) for index, w in parts_w.items()}
