"""From the power wanted of a site's batteries to a command for each."""

import math
from collections import deque
from collections.abc import Mapping

from firmware.config.site import SiteConfig
from firmware.control.balance import Balance
from firmware.control.batteries import split, within
from firmware.control.probe_margin import ProbeMargin
from firmware.control.snapshot import MAX_AGE_S, Snapshot
from firmware.values.limits import LimitKind

# How far a plan may be from the site's net load and still be self-consumption, as a part of the
# batteries' rating. Less writes to flash for a rounding error; more ignores an owner's request.
_SELF_CONSUMPTION = 0.05
# What is left to the grid while a lost battery's flow cannot be told from load, as a part of the
# same. Less lets one battery charge from another for longer; more is bought from the grid.
_YIELD = 0.01


class BatteryDispatcher:
    """A battery in its own mode steers the grid meter to zero. The others never pull against it."""

    def __init__(self, config: SiteConfig) -> None:
        self._batteries = config.batteries
        self._rated_w = sum(each.rated_w for each in self._batteries)
        self._yield = ProbeMargin(delay_s=0.0)  # so that it ends before the arrays are held for it
        # Any of the commands sent while a link was failing may be the last that arrived.
        self._sent_w = [deque[float](maxlen=int(MAX_AGE_S) + 2) for _ in self._batteries]

    def lost_commands_w(self, snapshot: Snapshot) -> float:
        """Return the most that silent batteries discharge, if they keep their last commands."""
        return sum(
            max([0.0, *sent_w])
            for index, sent_w in enumerate(self._sent_w)
            if snapshot.batteries[index] is None and index not in snapshot.doubts.batteries
        )

    def commands_w(
        self,
        total_w: float | None,
        snapshot: Snapshot,
        balance: Balance,
        limits_w: Mapping[LimitKind, float],
    ) -> list[float | None]:
        """Return each one's command. A doubted one is held still, and a silent one is released."""
        parts_w: list[float | None]
        if total_w is None:  # an own mode does not know the reserve
            parts_w = [
                0.0 if reading and reading.soc <= each.reserve else None
                for each, reading in zip(self._batteries, snapshot.batteries, strict=True)
            ]
        elif len(self._batteries) == 1:
            parts_w = [total_w]
        else:
            parts_w = self._parts_w(total_w, snapshot, balance, limits_w)
        for index, reading in enumerate(snapshot.batteries):
            if reading is None:
                parts_w[index] = 0.0 if index in snapshot.doubts.batteries else None
            else:
                self._sent_w[index].append(parts_w[index] or 0.0)
        return parts_w

    def _parts_w(
        self,
        total_w: float,
        snapshot: Snapshot,
        balance: Balance,
        limits_w: Mapping[LimitKind, float],
    ) -> list[float | None]:
        """Give each its share. Those that follow at once then make up for those that do not."""
        readings = snapshot.batteries
        shares_w = split(total_w, self._batteries, readings)
        net_load_w = self._net_load_w(snapshot, balance, limits_w.get("export", math.inf))
        spared = None if "generation" in limits_w else self._spared(total_w, net_load_w, snapshot)
        left_w, has_own_mode = total_w, None in readings
        prompt = list(readings)
        for index, reading in enumerate(readings):
            if reading is None:
                continue
            if reading.in_own_mode or index == spared:
                # It takes whatever the others leave, so its power says nothing of what it could do.
                left_w -= shares_w[index]
                prompt[index], has_own_mode = None, True
            elif reading.wears_flash or index in snapshot.doubts.ignoring_command:
                left_w -= reading.power_w
                prompt[index] = None
        left_w = within(left_w, total_w)
        if has_own_mode and net_load_w is not None:
            left_w = within(left_w, net_load_w)
        prompt_w = split(left_w, self._batteries, prompt)
        return [
            None if index == spared else prompt_w[index] if prompt[index] else shares_w[index]
            for index in range(len(readings))
        ]

    def _net_load_w(self, snapshot: Snapshot, balance: Balance, export_w: float) -> float | None:
        """Return the load less the sun: all that the batteries can serve with no grid flow."""
        if balance.load_w is None or balance.available_w is None:
            return None
        net_w = balance.load_w - balance.available_w
        if None not in snapshot.batteries or snapshot.meters_every_owner:
            return net_w
        # A lost battery's flow looks like load or sun. If the others leave a little to the grid,
        # it takes that on, and step by step all that flowed between them.
        yield_w = _YIELD * self._rated_w
        if net_w > 0:
            return within(net_w - yield_w, net_w)
        excess_w = snapshot.delivered_w("export") - export_w
        return within(net_w + self._yield.offer_w(snapshot.now_s, yield_w, excess_w, 0.0), net_w)

    def _spared(self, total_w: float, net_load_w: float | None, snapshot: Snapshot) -> int | None:
        """Return the place of the one battery that wears flash, if its own mode serves as well.

        It then follows the load with no write at all. Two in their own modes would not share it.
        """
        if net_load_w is None or abs(total_w - net_load_w) > _SELF_CONSUMPTION * self._rated_w:
            return None
        wearing = [
            (i, each) for i, each in enumerate(snapshot.batteries) if each and each.wears_flash
        ]
        if len(wearing) != 1:
            return None
        index, reading = wearing[0]
        return index if reading.soc > self._batteries[index].reserve else None
