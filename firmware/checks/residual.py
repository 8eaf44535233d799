"""The power balance's residual: solar + battery + grid, less what the flats' meters show.

With true readings it is the load that no flat's meter sees. That is never negative, and seldom
more than it has been before. A false reading adds its own error to it.
"""

import math
from collections import deque
from statistics import median_low
from typing import NamedTuple

# How far a healthy meter may err, as a part of its reading, and in watts for all together. Less
# accuses cheap clamps; more hides a small flat's fault.
_METER_ERROR, _OFFSET_W = 0.03, 40.0
# Seconds over which a common load comes to count as usual. Less learns the skew between readings;
# more leaves a new heat pump looking like a fault for longer.
_LEARNING_S = 60.0
_USUAL_MEMORY_S = 7 * 86_400.0
# Seconds of balances kept, and how many before a symptom make its baseline. The median of those
# must outvote the few in which one meter has seen a step and another not yet.
_HISTORY_STEPS, _BASELINE_STEPS = 180, 15


class _Sample(NamedTuple):
    residual_w: float
    at_s: float
    flows_w: list[float]  # each part's reading, signed so that they sum to the residual


class Change(NamedTuple):
    moved_w: float
    error_w: float  # how much of that healthy meters may have made up
    unexplained_w: float  # the same, or 0 if common load and healthy meters could account for it
    is_unusual: bool  # the residual is now negative, or more than the usual common load


class Residual:
    """`settle_s` is how far apart in time the readings of one change may be."""

    def __init__(self, settle_s: float) -> None:
        self.usual_w = 0.0  # the most common load seen lately
        self._settle_s = settle_s
        self._clock_s = 0.0
        self._history: deque[_Sample] = deque(maxlen=_HISTORY_STEPS)
        self._now: _Sample | None = None
        self._output_w: float | None = None
        self._skew_w = 0.0

    def update(self, step_s: float, flows_w: list[float] | None, output_w: float) -> None:
        """`flows_w` is None while a reading is missing. `output_w` is solar plus battery."""
        self._clock_s += step_s
        moved_w = 0.0 if self._output_w is None else abs(output_w - self._output_w)
        self._skew_w = moved_w + self._skew_w * math.exp(-step_s / self._settle_s)
        self._output_w = output_w
        self._now = None if flows_w is None else _Sample(sum(flows_w), self._clock_s, flows_w)
        if self._now and step_s:
            self._history.append(self._now)

    def learn(self, step_s: float) -> None:
        """Take the present residual for common load. Call it only while no part is suspect."""
        if now := self._now:
            excess_w = now.residual_w - self.tolerance_w(sum(map(abs, now.flows_w))) - self.usual_w
            self.usual_w += excess_w * step_s / (_LEARNING_S if excess_w > 0 else _USUAL_MEMORY_S)
            self.usual_w = max(self.usual_w, 0.0)

    def tolerance_w(self, throughput_w: float) -> float:
        """The residual that healthy meters may show, if their readings' sizes sum to this."""
        return _OFFSET_W + _METER_ERROR * throughput_w + self._skew_w

    def baseline(self, ago_s: float) -> _Sample | None:
        """The typical balance just before a symptom that began this long ago."""
        before = [each for each in self._history if each.at_s <= self._clock_s - ago_s]
        return median_low(before[-_BASELINE_STEPS:]) if len(before) >= _BASELINE_STEPS else None

    def change_since(self, baseline: _Sample | None) -> Change | None:
        """A meter's error is mostly one of gain, so only flows that have changed add to it."""
        if (now := self._now) is None:
            return None
        if baseline is None or len(baseline.flows_w) != len(now.flows_w):
            baseline = _Sample(0.0, 0.0, [0.0] * len(now.flows_w))
        changed_w = sum(abs(a - b) for a, b in zip(now.flows_w, baseline.flows_w, strict=True))
        moved_w = now.residual_w - baseline.residual_w
        tolerance_w = self.tolerance_w(sum(map(abs, now.flows_w)))
        is_impossible = now.residual_w < -tolerance_w
        is_unusual = is_impossible or now.residual_w > self.usual_w + tolerance_w
        error_w = self.tolerance_w(changed_w)
        slack_w = error_w + (0.0 if is_impossible else self.usual_w)
        return Change(moved_w, error_w, moved_w if abs(moved_w) > slack_w else 0.0, is_unusual)


class Symptom:
    """Something odd about one part, and whether the residual has moved since it began."""

    def __init__(self, residual: Residual) -> None:
        self._residual = residual
        self._is_present = False
        self._baseline: _Sample | None = None

    def change(self, for_s: float = 0.0) -> Change | None:
        """`for_s` is how long the symptom has lasted. None means that a reading is missing."""
        if not self._is_present:
            self._is_present, self._baseline = True, self._residual.baseline(for_s + 1)
        return self._residual.change_since(self._baseline)

    def end(self) -> bool:
        """Note that the symptom is absent, and return whether that is new."""
        was_present, self._is_present = self._is_present, False
        return was_present
