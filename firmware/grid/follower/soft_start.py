"""A ramp up to a price's limit, so that sites which start together do not surge."""

import math

from firmware.values.limits import Limit

# Seconds from nothing to the whole limit, under a coordinator that names no rate.
_DEFAULT_RAMP_S = 90.0
# The ramp all but waits while the site's flow is this part of its rating behind it. A slow inverter
# would else bank a long rise that no reading shows. Less holds back a quick one too.
_MAX_LEAD, _WAITING_SPEED = 0.06, 0.05
# How much of the ramp a site may take at once, where it ramps at every rise. Less has a battery
# cover each kettle; more lets chargers that start together overshoot.
_STEP_S = 8.0


class SoftStart:
    """It ramps from the fallback, or with `at_every_rise` from whatever the site draws."""

    def __init__(self, fallback_w: float, rated_w: float, *, at_every_rise: bool) -> None:
        self._rated_w, self._at_every_rise = rated_w, at_every_rise
        self._cap_w = fallback_w  # infinite once the site has caught up
        self._at_s: float | None = None

    def hold(self, now_s: float, fallback: Limit | None) -> None:
        """Call it in every cycle without a fresh price."""
        self._cap_w, self._at_s = fallback.power_w if fallback else math.inf, now_s

    def limit(
        self,
        now_s: float,
        priced_w: float,
        rate_w_s: float | None,
        offered_w: float,
        flow_w: float | None,
    ) -> Limit | None:
        """Return the ramp's limit while it is below the price's. None for the flow is unknown."""
        target_w = min(priced_w, max(self._rated_w, offered_w))
        step_s, self._at_s = 0.0 if self._at_s is None else now_s - self._at_s, now_s
        speed_w_s = target_w / _DEFAULT_RAMP_S if rate_w_s is None else rate_w_s
        if flow_w is not None and min(self._cap_w, offered_w) - flow_w > _MAX_LEAD * self._rated_w:
            step_s *= _WAITING_SPEED
        if self._at_every_rise and rate_w_s is not None:
            if offered_w < self._cap_w and (flow_w is None or offered_w < flow_w + rate_w_s):
                self._cap_w = max(offered_w, 0.0) + rate_w_s * _STEP_S
            self._cap_w = min(self._cap_w + speed_w_s * step_s, max(priced_w, flow_w or 0.0))
            is_held = self._cap_w < priced_w
        else:
            self._cap_w += speed_w_s * step_s
            if not (is_held := self._cap_w < target_w * (1 - 1e-9)):
                self._cap_w = math.inf
        return Limit(self._cap_w, "the soft start of its share of the grid") if is_held else None
