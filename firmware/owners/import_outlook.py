"""The import limit to plan with, for each hour of the coming day."""

import math

from firmware.owners.prices import HOUR_S

# Seconds for which a limit must have stood within an hour to be expected again. Less plans a night
# around the fallback at a start; more misses a limit that stood for one cheap quarter-hour.
_RECURRING_S = 300.0


class ImportOutlook:
    """A limit from outside gives no notice, so each hour is expected to be as it was yesterday.

    An hour that the site has not yet seen is expected to be like the last that it has.
    """

    def __init__(self, standing_w: float | None) -> None:
        """`standing_w` is what the site file allows at every hour."""
        self._standing_w = math.inf if standing_w is None else standing_w
        self._hours: dict[int, tuple[float, float]] = {}  # seconds under a limit, and watt-seconds
        self._last_w: float | None = None

    def note(self, utc_s: float, step_s: float, limit_w: float | None, *, binds: bool) -> None:
        """A limit that moves with the flow, as a phase's does, is true only where it binds."""
        hour = int(utc_s // HOUR_S)
        if hour not in self._hours:
            self._hours = {h: sums for h, sums in self._hours.items() if 0 < hour - h <= 24}
            self._hours[hour] = 0.0, 0.0
        if limit_w is not None and (binds or limit_w == self._last_w):
            for_s, total = self._hours[hour]
            self._hours[hour] = for_s + step_s, total + step_s * limit_w
        self._last_w = limit_w

    def limit_w(self, utc_s: float) -> float:
        """Return the limit expected at a time, which is infinite if there is none."""
        hour, latest = int(utc_s // HOUR_S), max(self._hours, default=0)
        like = (hour, hour - 24) if hour - 24 in self._hours else (latest, latest - 1)
        for for_s, total in filter(None, map(self._hours.get, like)):
            if for_s >= _RECURRING_S:
                return min(total / for_s, self._standing_w)
        return self._standing_w
