"""The levels lately sent and the headroom lately read, for dead-time compensation.

A limit's *lag* is the rounds that a new level takes to show fully in a reading. Nothing else is
assumed of the sites' delays: a reading reflects some mix of the levels sent within the lag.
"""

from typing import NamedTuple

import numpy as np

from firmware.grid.tree import Floats, Indices


class Window(NamedTuple):
    """A reading, and the range of the levels that it may reflect."""

    headroom: Floats  # NaN while blind
    lowest: Floats
    highest: Floats


class Feedback(NamedTuple):
    """What a round knows of how flow has answered the levels."""

    level: Floats  # the newest that acts
    now: Window
    before: Window  # one lag ago
    lag: Indices
    noise: Floats  # a change of flow no larger than this may have any cause

    @property
    def flow_change(self) -> Floats:
        return self.before.headroom - self.now.headroom

    def unexplained(self, weight: Floats) -> Floats:
        """Return the part of the change in flow that neither the levels nor noise can cause."""
        most = weight * np.maximum(self.now.highest - self.before.lowest, 0.0) + self.noise
        least = weight * np.minimum(self.now.lowest - self.before.highest, 0.0) - self.noise
        return np.nan_to_num(self.flow_change - np.clip(self.flow_change, least, most))


class Ring:
    """The last values of a vector. Age 0 is the newest."""

    def __init__(self, start: Floats, depth: int) -> None:
        self.values = np.tile(start, (depth, 1))
        self._head = 0

    def add(self, values: Floats) -> None:
        self._head = (self._head + 1) % len(self.values)
        self.values[self._head] = values

    def newest(self, count: int) -> Floats:
        return self.values[(self._head - np.arange(count)) % len(self.values)]

    def at(self, ages: Indices) -> Floats:
        """Return each element at an age of its own."""
        return self.values[(self._head - ages) % len(self.values), np.arange(len(ages))]


class History:
    def __init__(self, levels: Floats, max_lag: int = 1) -> None:
        self.levels = Ring(levels, 2 * max_lag)
        self.headroom = Ring(np.full(len(levels), np.nan), max_lag + 1)

    def feedback(self, lag: Indices, noise: Floats) -> Feedback:
        """Call it when the round's reading has been added, and its levels not yet."""
        headroom = self.headroom.newest(1)[0]
        sent = self.levels.newest(2 * int(lag.max()))
        lags_ago = np.arange(len(sent))[:, None] // lag

        def window(reading: Floats, ago: int) -> Window:
            inside = lags_ago == ago
            lowest = sent.min(axis=0, where=inside, initial=np.inf)
            return Window(reading, lowest, sent.max(axis=0, where=inside, initial=0.0))

        return Feedback(sent[0], window(headroom, 0), window(self.headroom.at(lag), 1), lag, noise)
