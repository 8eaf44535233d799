"""The import limit to plan with, for each hour of the coming day."""

import math

from firmware.owners.prices import HOUR_S

# Seconds for which a limit must have bound within an hour to be expected in that hour again. Less
# plans a night around one kettle; more misses a limit that bound for one cheap quarter-hour.
_RECURRING_S = 300.0


class ImportOutlook:
    """A limit from outside gives no notice, so one that bound yesterday is expected today."""

    def __init__(self, standing_w: float | None) -> None:
        """`standing_w` is what the site file allows at every hour."""
        self._standing_w = math.inf if standing_w is None else standing_w
        self._bound: dict[int, tuple[float, float]] = {}  # by hour: seconds, and watt-seconds

    def note_binding(self, utc_s: float, step_s: float, limit_w: float) -> None:
        hour = int(utc_s // HOUR_S)
        if hour not in self._bound:
            self._bound = {h: sums for h, sums in self._bound.items() if 0 < hour - h <= 24}
        for_s, total = self._bound.get(hour, (0.0, 0.0))
        self._bound[hour] = for_s + step_s, total + step_s * limit_w

    def limit_w(self, utc_s: float) -> float:
        """Return the limit expected at a time, which is infinite if there is none."""
        hour = int(utc_s // HOUR_S)
        for for_s, total in filter(None, map(self._bound.get, (hour, hour - 24))):
            if for_s >= _RECURRING_S:
                return min(total / for_s, self._standing_w)
        return self._standing_w
