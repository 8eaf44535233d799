"""When raising a limit that is kept in flash is worth a write.

Lowering cannot wait, so each raise above the load's troughs costs several writes. As in the
ski-rental problem, a raise is bought only once it would have gained what it costs.
"""

from collections import deque
from typing import NamedTuple

from drivers.modbus.budget import DAY_S

# The part of the budget that raises may spend at once. Smaller makes a fresh start slow; larger
# leaves fewer writes for the rest of the day.
FREE_FRACTION = 0.4
# What the budget's last write costs: this fraction of the rating, lost for the mean time between
# writes. Smaller spends the budget on passing loads; larger is slow to follow a lasting one.
_LAST_WRITE_COST = 0.1
# A level that returns within this time, as after a test of the grid meter, keeps its record.
# Shorter leaves the limit at the bottom of a dip; longer takes each kettle for a return.
_DIP_S = 30.0
# How many times such a record counts: undoing a dip takes one write, where following a load up and
# down takes several. Smaller leaves dips in force; larger chases a thermostat.
_DIP_WEIGHT = 4


def write_cost_ws(rated_w: float, writes_per_day: int, spent_fraction: float) -> float:
    """Return the energy, in watt-seconds, that a raise must be shown to gain."""
    scarcity = max(spent_fraction - FREE_FRACTION, 0.0) / (1 - FREE_FRACTION)
    return _LAST_WRITE_COST * rated_w * DAY_S / writes_per_day * scarcity**3


class _Level(NamedTuple):
    limit_w: float
    since_s: float


class LimitHistory:
    """For how long each level has been allowed without a break, as a monotonic queue."""

    def __init__(self) -> None:
        self._now_s = 0.0
        self._standing: list[_Level] = []  # rising
        self._broken: deque[tuple[_Level, float]] = deque()  # each with the time of its break

    def add(self, limit_w: float, elapsed_s: float) -> None:
        """Note the limit asked for. Time in which the inverter was not held back counts as 0."""
        self._now_s += elapsed_s
        since_s = self._now_s
        while self._standing and self._standing[-1].limit_w >= limit_w:
            level = self._standing.pop()
            since_s = level.since_s
            if level.limit_w > limit_w and since_s < self._now_s:
                self._broken.append((level, self._now_s))
        self._standing.append(_Level(limit_w, since_s))
        while self._broken and self._broken[0][1] < self._now_s - _DIP_S:
            self._broken.popleft()

    def durations_s(self) -> list[tuple[float, float]]:
        """Return each level that is allowed now, with the time that counts for it."""
        standing = [(level.limit_w, self._now_s - level.since_s) for level in self._standing]
        return standing + [
            (level.limit_w, _DIP_WEIGHT * (broken_s - level.since_s))
            for level, broken_s in self._broken
            if level.limit_w <= self._standing[-1].limit_w
        ]
