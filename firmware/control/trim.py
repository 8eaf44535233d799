"""The integral term of a limit's loop."""

import math

# The largest trim, as a part of the rating of what is steered. Less leaves the error of two poor
# meters standing; more is wound up by a load that nothing can meet, and then costs energy.
_MOST_OF_RATING = 0.04
# Seconds in which it removes a steady error. Less hunts with a slow device; more passes a limit
# for longer.
_INTEGRAL_TIME_S = 20.0
# An error beyond the largest trim is a load that switched, or a limit that does not bind, and
# counts as this part of it. More loses the trim under each cloud; none would keep a stale one.
_TRANSIENT_WEIGHT = 0.05


class Trim:
    """Watts to take off a limit, until the grid meter shows it held.

    The loops count on a device to do what it is told, and to report that as the grid meter would.
    Each is a percent or two out, which on a small limit is far more.
    """

    def __init__(self, rated_w: float, delay_s: float) -> None:
        self._most_w = _MOST_OF_RATING * rated_w
        self._time_s = _INTEGRAL_TIME_S + 2 * delay_s
        self._trim_w = 0.0
        self._updated_s: float | None = None

    def update(self, now_s: float, excess_w: float) -> float:
        """`excess_w` is how far the meter is over the limit, and negative below it."""
        step_s = 0.0 if self._updated_s is None else now_s - self._updated_s
        self._updated_s = now_s
        if step_s > self._time_s:  # the reading is a mean, or follows a gap
            self._trim_w = 0.0
        else:
            if abs(excess_w) > self._most_w:
                excess_w = math.copysign(_TRANSIENT_WEIGHT * self._most_w, excess_w)
            change_w = excess_w * step_s / self._time_s
            self._trim_w = min(max(self._trim_w + change_w, 0.0), self._most_w)
        return self._trim_w
