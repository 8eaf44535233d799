"""Steering the batteries by the arrays' and flats' meters, while the grid meter is lost."""

from firmware.checks.debounce import Debounce
from firmware.config.site import SiteConfig
from firmware.control.batteries import split
from firmware.control.snapshot import Snapshot
from firmware.owners.values import Plan

# An own mode is idle below the first part of the batteries' rating, beside a surplus above the
# second. A narrower gap takes one that works for idle; a wider one leaves more surplus unstored.
_IDLE, _SURPLUS = 0.02, 0.1
# Seconds for which it must be so. Less takes over one that is only slow to resume its own mode.
_IDLE_S = 60.0
# Above this state of charge, a battery may stop charging by itself.
_NEARLY_FULL = 0.8


class LostMeterSteering:
    """Takes over from an own mode that has reached a reserve, or that stores no surplus.

    An own mode comes first, as a meter of its own sees the common load too. Once begun, steering
    lasts until the grid meter is back: releasing just above the reserve would alternate the two.
    """

    def __init__(self, config: SiteConfig) -> None:
        self._batteries = config.batteries
        self._rated_w = sum(each.rated_w for each in self._batteries)
        self._is_idle = Debounce(_IDLE_S)
        self._has_taken_over = False
        self._last_s: float | None = None

    def reset(self) -> None:
        self._is_idle.reset()
        self._has_taken_over, self._last_s = False, None

    def battery_w(self, snapshot: Snapshot, plan: Plan, *, may_release: bool) -> float | None:
        """Return the plan's power within the site's own surplus or load, or None not to steer."""
        step_s = 0.0 if self._last_s is None else snapshot.now_s - self._last_s
        self._last_s = snapshot.now_s
        readings = [each for each in snapshot.batteries if each]
        if len(readings) < len(self._batteries) or not _shows_every_flow(snapshot):
            return None
        solar_w, flats_w = snapshot.known_solar_w, snapshot.known_demand_w
        # The plan's load includes the usual common load. That is a guess, so it only narrows.
        load_w = max(plan.solar_w + plan.battery_w - plan.export_w, flats_w)
        surplus_w, deficit_w = max(solar_w - load_w, 0.0), max(flats_w - solar_w, 0.0)
        is_idle = surplus_w > _SURPLUS * self._rated_w and all(
            abs(each.power_w) < _IDLE * self._rated_w and each.soc < _NEARLY_FULL
            for each in readings
        )
        self._has_taken_over |= self._is_idle.update(is_idle, step_s) or any(
            reading.soc <= each.reserve
            for each, reading in zip(self._batteries, readings, strict=True)
        )
        if may_release and not self._has_taken_over:
            return None
        # The plan counts on sun that arrays at their fallback do not deliver.
        wanted_w = plan.battery_w + plan.solar_w - solar_w
        return sum(split(min(max(wanted_w, -surplus_w), deficit_w), self._batteries, readings))


def _shows_every_flow(snapshot: Snapshot) -> bool:
    doubts = snapshot.doubts
    is_stale = doubts.frozen_owners or doubts.late_owners or doubts.frozen_arrays
    return snapshot.knows_every_demand and not is_stale
