"""Calms a limit whose flow swings, for when no fit of its lag succeeds.

A lag that is too short shows as an overload that outlasts the first cut, and then as a flow that
goes on falling well after the last one.
"""

import numpy as np

from firmware.grid.coordinator.history import Feedback
from firmware.grid.coordinator.inputs import FULL_BAND, PricingInputs
from firmware.grid.tree import Floats

_LATE = 1.5  # lags after a cut, from which more overload or a further fall is not its quick answer
_WATCH_S = 30.0  # for that fall. Longer blames the sites for the next cloud
_LATE_FALL = 0.05  # part of `scale_w`
_STRETCH = 2.5  # of the lag, at each swing. Less takes more swings to calm
LAG_MEMORY_S = 3600.0  # time in which a long lag fades, as a cloud may have caused it
_LONGEST_S = 40.0  # that a stretch reaches; more is slow to end an overload


class Swings:
    def __init__(self, size: int, round_s: float) -> None:
        self.least_lag: Floats = np.zeros(size)
        self._round_s = round_s
        self._overloaded_rounds, self._rounds_since = np.zeros(size), np.full(size, np.inf)
        self._settled_headroom_w = np.full(size, np.nan)

    def update(self, now: PricingInputs, feedback: Feedback, headroom_w: Floats) -> None:
        """`headroom_w` is filtered."""
        late_rounds = _LATE * feedback.lag
        is_over = headroom_w < -FULL_BAND / 2 * now.scale_w
        self._overloaded_rounds = np.where(is_over, self._overloaded_rounds + 1, 0)
        self._rounds_since = np.where(
            self._overloaded_rounds > late_rounds, 0, self._rounds_since + 1
        )
        is_early = self._rounds_since <= feedback.lag
        self._settled_headroom_w = np.where(is_early, headroom_w, self._settled_headroom_w)
        fall_w = headroom_w - np.maximum(self._settled_headroom_w, 0.0)
        swung = fall_w > np.maximum(_LATE_FALL * now.scale_w, feedback.noise)
        swung &= self._rounds_since < feedback.lag + _WATCH_S / self._round_s
        self._rounds_since[swung] = np.inf
        faded = self.least_lag * (1 - self._round_s / LAG_MEMORY_S)
        self.least_lag = np.where(
            swung, np.minimum(_STRETCH * feedback.lag, _LONGEST_S / self._round_s), faded
        )
