"""Holds the constraints' meters against what the sites report, and against a step in the level.

A meter is suspected when it freezes, when its flow collapses, or when a level has gone past the
safe one with nothing to show that the meter works. Its sites are then asked for reports. If those
do not settle it, the level is stepped down and up, and the meter must follow.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware.grid.coordinator.gauges import Readings
from firmware.grid.coordinator.history import Feedback
from firmware.grid.coordinator.inputs import FULL_BAND, PricingInputs
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.reports import Reported
from firmware.grid.tree import Flags, Floats

# These are parts of a limit's `scale_w`.

_STEP = 0.2  # of a test. Less is lost among the loads; more costs energy
_SIGNIFICANT = 0.08  # a change at the sites that the meter must show
_SIGNIFICANT_IF_FROZEN = 0.01
_COLLAPSE = 0.3  # a fall this large, to nothing or below, is what a failing meter shows
_NOTHING = 0.05
_PEAK_DECAY_PER_S = 0.005  # a slower fall is the weather's

_FOLLOWS = 0.3  # the least part of the sites' change that a sound meter shows; loads move too
_DOUBTED = 3  # failed comparisons, less passed ones. Fewer blames a meter for a neighbour's kettle
_FROZEN_S, _FROZEN_READINGS = 15.0, 4
_SKEW_S = 4.0  # for reports to come, and for a change to reach both them and the meter
_LISTEN_S = 60.0  # for the sites to change by themselves
_RETEST_S = 120.0  # between tests of a doubted meter
_CONFIRMED_FOR_S = 600.0
_ROUTINE_ARRAYS = 200  # the most that report at once with no sign of a fault


class Observation(NamedTuple):
    """One limit in one round. Flows are positive in the direction that it limits."""

    now_s: float
    flow_w: float
    age_s: float
    sites_w: dict[str, float]  # each reporting site's part of the flow
    total_w: float  # the sites' part in all, if those that are silent do as those that report
    level: float
    weight_w: float
    scale_w: float
    lag_s: float
    is_frozen: bool
    was_lively: bool  # before it froze it moved by itself, as every real flow does
    has_paused: bool  # it has been frozen for far longer than is usual for this meter


class MeterTest:
    """The comparisons for one suspected limit. `peak_w` is the flow before a collapse."""

    def __init__(self, now_s: float, peak_w: float | None) -> None:
        self.cap = math.inf
        self.doubt: str | None = None
        self.is_over = False
        self._peak_w = peak_w
        self._failures = 0
        self._baseline: Observation | None = None
        self._frozen_w: float | None = None
        self._begin(now_s)

    def is_listening(self, now_s: float) -> bool:
        return now_s >= self._begins_s

    def update(self, seen: Observation) -> None:
        if self._frozen_w is not None:
            self.is_over = seen.flow_w != self._frozen_w
        elif self._baseline is None:
            if seen.now_s >= self._begins_s + _SKEW_S + (seen.lag_s if self.doubt else 0.0):
                self._baseline = seen
                if self._is_alarming(seen):
                    self._step(seen)
                elif self._peak_w is not None:
                    self.is_over = True
        else:
            self._compare(self._baseline, seen)

    def _begin(self, begins_s: float) -> None:
        self.cap = self._held_level = self._changed_s = math.inf
        self._begins_s = begins_s
        self._baseline = None

    def _is_alarming(self, seen: Observation) -> bool:
        """Whether a step is worth the energy that it costs."""
        total_w = seen.total_w
        if self.doubt or (seen.is_frozen and seen.was_lively and seen.flow_w != 0):
            return True
        if not seen.sites_w:
            return self._peak_w is not None or (seen.is_frozen and seen.flow_w == 0)
        if seen.is_frozen and seen.flow_w == 0:
            return total_w > _SIGNIFICANT * seen.scale_w
        if self._peak_w is not None:
            return total_w > max(self._peak_w, _COLLAPSE * seen.scale_w) - _STEP * seen.scale_w
        return (
            not seen.is_frozen
            and total_w > seen.scale_w > seen.flow_w + _SIGNIFICANT * seen.scale_w
        )

    def _step(self, seen: Observation) -> None:
        """Step down, or back up if the last step was down."""
        self._baseline, self._changed_s = seen, math.inf
        if self.cap < self._held_level:
            self.cap = self._held_level
            return
        self._held_level = min(self._held_level, seen.level)
        likely_w = min(seen.level * seen.weight_w, seen.scale_w)
        total_w = min(seen.total_w, seen.level * seen.weight_w) or likely_w
        self.cap = max(total_w - _STEP * seen.scale_w, total_w / 2) / seen.weight_w

    def _compare(self, before: Observation, seen: Observation) -> None:
        both = before.sites_w.keys() & seen.sites_w.keys()
        sites_w = sum(seen.sites_w[name] - before.sites_w[name] for name in both)
        least_w = (_SIGNIFICANT_IF_FROZEN if seen.is_frozen else _SIGNIFICANT) * seen.scale_w
        is_stepping = math.isfinite(self.cap)
        if abs(sites_w) >= least_w:
            self._changed_s = min(self._changed_s, seen.now_s)
            if seen.now_s - seen.age_s >= self._changed_s + _SKEW_S:
                self._judge(seen, (seen.flow_w - before.flow_w) / sites_w)
            return
        self._changed_s = math.inf
        if seen.now_s - before.now_s < (seen.lag_s + 2 * _SKEW_S if is_stepping else _LISTEN_S):
            return
        # With no word from the sites, a flow that stands still may only mean that none is limited.
        change_w = (seen.flow_w - before.flow_w) * math.copysign(1, seen.level - before.level)
        if is_stepping and seen.is_frozen and (not both or (seen.has_paused and seen.flow_w != 0)):
            self._judge(seen, 0.0)
        elif is_stepping and not both and abs(change_w) >= least_w:
            self._judge(seen, change_w / least_w)
        else:
            self._pause(seen)

    def _judge(self, seen: Observation, part_shown: float) -> None:
        """A reading that goes the wrong way counts twice."""
        failures = -1 if part_shown >= _FOLLOWS else 1 + (part_shown <= -_FOLLOWS)
        self._failures = min(self._failures + failures, _DOUBTED)
        if self._failures < 0:
            self.is_over = True
        elif seen.is_frozen and math.isfinite(self.cap):
            self.doubt, self._frozen_w = "is stuck at one reading", seen.flow_w
            self._begin(math.inf)
        elif self._failures == _DOUBTED:
            self.doubt = "does not follow the sites' power: it is reversed, or reads something else"
            self._pause(seen)
        else:
            self._step(seen)

    def _pause(self, seen: Observation) -> None:
        self.is_over = self.doubt is None
        self._begin(seen.now_s + _RETEST_S)


class MeterChecks:
    """Finds the limits whose meters need a test, and runs the tests."""

    def __init__(self, layout: Layout, is_metered: Flags, round_s: float) -> None:
        self._layout, self._round_s = layout, round_s
        self._is_checked = is_metered & (layout.limit_rated_w > 0)
        self._tests: dict[int, MeterTest] = {}
        size = len(is_metered)
        self._flow_w, self._peak_w = np.full(size, np.nan), np.full(size, np.nan)
        self._changed_s, self._confirmed_s = np.full(size, np.inf), np.full(size, -np.inf)
        self._repeats = np.zeros(size)
        self._was_lively = self._was_frozen = self._was_paused = np.zeros(size, dtype=bool)

    @property
    def caps(self) -> Floats:
        """The highest level that each limit's test allows."""
        caps = np.full(len(self._flow_w), np.inf)
        caps[list(self._tests)] = [test.cap for test in self._tests.values()]
        return caps

    @property
    def doubts(self) -> dict[int, str]:
        """What is wrong with the meter, by constraint."""
        nodes = self._layout.nodes
        return {int(nodes[row]): test.doubt for row, test in self._tests.items() if test.doubt}

    def listening(self, now_s: float) -> list[int]:
        """Return the limits whose sites should report."""
        return [row for row, test in self._tests.items() if test.is_listening(now_s)]

    def pause(self) -> None:
        """Drop the tests under way, as their steps reach no site. Doubts stay."""
        self._tests = {row: test for row, test in self._tests.items() if test.doubt}

    def update(
        self,
        now_s: float,
        readings: Readings,
        now: PricingInputs,
        feedback: Feedback,
        reported: Reported,
        is_lively: Flags,
    ) -> None:
        flow_w, age_s, has_paused = readings.metered_w, readings.age_s, readings.has_paused
        changed, had_reading = flow_w != self._flow_w, ~np.isnan(self._flow_w)
        self._flow_w, self._changed_s = flow_w, np.where(changed, now_s, self._changed_s)
        # One that has never moved is suspect too, unless it shows just what the level aims at.
        self._was_lively = np.where(
            changed, np.where(had_reading, is_lively, ~now.is_full), self._was_lively
        )
        self._repeats = np.where(changed, 0, self._repeats + now.is_new)
        frozen = (now_s - self._changed_s >= _FROZEN_S) & (self._repeats >= _FROZEN_READINGS)
        self._suspect(now_s, frozen & (self._was_lively | (flow_w == 0)), frozen, now, feedback)
        for row, test in list(self._tests.items()):
            if not math.isnan(flow_w[row]):
                is_listening = test.is_listening(now_s)
                sites_w, total_w = self._sites_w(row, reported) if is_listening else ({}, 0.0)
                test.update(
                    Observation(
                        now_s=now_s,
                        flow_w=flow_w[row],
                        age_s=age_s[row],
                        sites_w=sites_w,
                        total_w=total_w,
                        level=feedback.level[row],
                        weight_w=now.weight_w[row],
                        scale_w=now.scale_w[row],
                        lag_s=feedback.lag[row] * self._round_s,
                        is_frozen=bool(frozen[row]),
                        was_lively=bool(self._was_lively[row]),
                        has_paused=bool(has_paused[row]),
                    )
                )
            if test.is_over or (math.isnan(flow_w[row]) and not test.doubt):
                del self._tests[row]
                self._confirmed_s[row] = -np.inf if test.doubt else now_s

    def _suspect(
        self, now_s: float, paused: Flags, frozen: Flags, now: PricingInputs, feedback: Feedback
    ) -> None:
        flow_w, scale_w = self._flow_w, now.scale_w
        decayed_w = self._peak_w - _PEAK_DECAY_PER_S * self._round_s * scale_w
        peak_w = np.fmax(decayed_w, flow_w)
        collapsed = (peak_w - flow_w > _COLLAPSE * scale_w) & (flow_w < _NOTHING * scale_w)
        self._peak_w = np.where(collapsed, flow_w, peak_w)
        # A flow that the level holds at its limit is being measured.
        has_frozen = frozen & ~self._was_frozen
        self._confirmed_s = np.where(
            now.is_full, now_s, np.where(has_frozen, -np.inf, self._confirmed_s)
        )
        newly_paused, self._was_frozen = paused & ~self._was_paused, frozen
        self._was_paused = paused
        for row in np.flatnonzero((collapsed | newly_paused) & self._is_checked).tolist():
            test = self._tests.get(row)
            if test is None or not (test.doubt or math.isfinite(test.cap)):
                self._tests[row] = MeterTest(now_s, peak_w[row] if collapsed[row] else None)
        is_due = self._is_checked & (now_s - self._confirmed_s > _CONFIRMED_FOR_S)
        is_due &= (
            (feedback.level * now.weight_w > (1 + FULL_BAND) * scale_w)
            & ~np.isnan(flow_w)
            & ~(now.headroom_w < 0)
        )
        arrays = self._layout.limit_arrays
        room = _ROUTINE_ARRAYS - arrays[list(self._tests)].sum()
        for row in np.flatnonzero(is_due & (arrays <= room if self._tests else True)).tolist():
            if room > 0 and row not in self._tests:
                self._tests[row] = MeterTest(now_s, None)
                room -= arrays[row]

    def _sites_w(self, row: int, reported: Reported) -> tuple[dict[str, float], float]:
        shares = self._layout.shares(row, reported.nodes, reported.phases)
        net_w = reported.export_w - reported.import_w
        parts_w = shares * (-net_w if self._layout.is_import[row] else net_w)
        rows = np.flatnonzero((shares > 0) & (reported.age_s < 2 * _SKEW_S))
        heard = (shares * reported.rated_w)[rows].sum() / self._layout.limit_rated_w[row]
        sites_w = {reported.names[each]: float(parts_w[each]) for each in rows.tolist()}
        return sites_w, float(parts_w[rows].sum() / np.clip(heard, 0.1, 1.0))
