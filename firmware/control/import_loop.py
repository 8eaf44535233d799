"""The closed loop that holds import at the grid meter to an allowance, through the battery."""

from drivers.hal import Finding
from firmware.checks.debounce import Debounce
from firmware.config.site import SiteConfig
from firmware.control.export_loop import SKEW_S, ExportLoop
from firmware.control.snapshot import Snapshot
from firmware.control.trim import Trim
from firmware.owners.values import ImportLimit, Plan
from firmware.values.limits import Limit

# Seconds in which grid charging may rise from nothing to the battery's rating. Less lets sites that
# start together pass a transformer's limit before its price arrives; more wastes a cheap slot.
SOFT_START_S = 120.0
# Import beyond this part of the limit, and these watts, is over it. Less warns of meters' noise.
_OVER, _OVER_W = 0.02, 50.0
# Seconds for which it must be over, beyond the battery's delay, before a warning. Less warns of
# every kettle; more stays silent while a fuse heats.
_OVER_S = 10.0
# Why a limit is passed, and the remedy.
_EMPTY = "and there is nothing left to give", "Switch off a large load."
_BARRED = "and a limit on export or generation bars giving more", "Switch off a large load."
_IGNORED = "though the battery was told to make it up", "Check that the battery takes commands."


def is_over(snapshot: Snapshot, limit: Limit) -> bool:
    return snapshot.delivered_w("import") > limit.power_w + _OVER * abs(limit.power_w) + _OVER_W


class ImportLoop:
    """It is the export loop mirrored: a battery that charges less is an array that makes less."""

    def __init__(self, config: SiteConfig) -> None:
        battery = config.battery
        delay_s = battery.delay_s if battery else 0.0
        self._max_charge_w = battery.max_charge_w if battery else 0.0
        # The export loop's output is never negative, so power is counted from full discharge.
        self._origin_w = 2 * battery.max_discharge_w if battery else 0.0
        self._loop = ExportLoop(delay_s)
        self._trim = Trim(battery.rated_w if battery else 0.0, delay_s)
        held_s = config.meter.held_s if config.meter else 0.0
        self._is_over = Debounce(_OVER_S + SKEW_S + delay_s + held_s, recovery=2.0)
        self._grid_charging_w = 0.0
        self._passed: Limit | None = None
        self._why = _IGNORED

    def terms(self, snapshot: Snapshot, limit: Limit | None, step_s: float) -> ImportLimit:
        """Return what the owners must keep to. Grid charging starts softly even with no limit."""
        charging_w = self._grid_charging_w + self._max_charge_w * step_s / SOFT_START_S
        if limit is None:
            return ImportLimit(None, charging_w)
        grid, battery, now_s = snapshot.grid, snapshot.battery, snapshot.now_s
        if grid is None:
            return ImportLimit(limit.power_w, grid_charging_w=0.0)
        if battery is None:
            return ImportLimit(limit.power_w, charging_w)
        allowance_w = limit.power_w - self._trim.update(now_s, grid.power_w - limit.power_w)
        most_w = self._loop.solar_limit_w(
            now_s, self._origin_w - battery.power_w, -grid.power_w, allowance_w
        )
        return ImportLimit(limit.power_w, charging_w, least_battery_w=self._origin_w - most_w)

    def follow(self, snapshot: Snapshot, limit: Limit | None, plan: Plan, step_s: float) -> None:
        """Note the plan that was made, and whether the limit holds."""
        self._grid_charging_w = plan.grid_charging_w
        if is_passed := limit is not None and is_over(snapshot, limit):
            self._why = _EMPTY if plan.unmet_import_w else _BARRED if plan.limited else _IGNORED
        self._passed = limit if self._is_over.update(is_passed, step_s) else None

    def findings(self) -> list[Finding]:
        if self._passed is None:
            return []
        why, remedy = self._why
        message = f"The homes draw more than {self._passed.source} allows, {why}."
        return [Finding("import limit", "warning", message, remedy)]
