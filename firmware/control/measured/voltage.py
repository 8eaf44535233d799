"""A site's own voltage limit, held with no model of the network."""

import math
from collections import deque
from typing import NamedTuple

from drivers.hal import ArrayReading, Finding, MeterReading
from firmware.config.site import SiteConfig
from firmware.control.measured.source import MeasuredLimit, Room
from firmware.control.snapshot import Snapshot
from firmware.values.limits import Limit

# How far below the limit to aim: these volts, and the rise that this part of the rating makes.
# Less lets the noise of the two meters carry the voltage over; more costs export.
_MARGIN_V, _MARGIN_OF_RATING = 0.2, 0.004
# The part of the headroom that is taken in one round of the loop. Less is slow to follow the sun;
# more overshoots where neighbours take the same headroom.
_GAIN = 0.5
# Volts per kW: what is assumed at the start, and the bounds of what is learnt. A lower start
# overshoots on a weak line; a lower floor turns a voltmeter's noise into swings of output.
_FIRST_V_PER_KW, _LEAST_V_PER_KW, _MOST_V_PER_KW = 8.0, 0.2, 40.0
# The change of export that shows the slope, as a part of the rating. Less shows only noise; more
# never happens on a weak line.
_TELLING_CHANGE = 0.04
# The change that moves the estimate halfway to what it shows. Less forgets the neighbours after
# one kettle; more is slow to find that a line is stiff.
_HALFWAY_CHANGE = 0.2
# How fast the supply is taken to wander, in volts a second. Less takes a slow drift, which the
# loop cancels, for a stiff line; more takes every line for weak.
_DRIFT_V_PER_S = 0.02
# A change of this many volts beyond the estimate is no noise, and raises the estimate at once.
_NOISE_V = 0.7
# A change of this part of the rating each second is too fast for the loop to hide. Less takes one
# site giving way to another for a stiff line; more never forgets a tap change.
_FAST_PER_S = 0.01
# Changes are judged against at most this rating. With more, a large array that a weak line holds
# to a few kW never moves enough to learn.
_MOST_RATED_W = 10_000.0
# Seconds over which readings are averaged. Less passes on noise, and the skew between volts and
# watts; more slows the loop.
_MEAN_OF_S = 4.0
# Export below this part of the rating is none.
_NO_EXPORT = 0.02


class _Point(NamedTuple):
    at_s: float
    export_w: float
    volts: float


class Sensitivity:
    """Volts per watt of export, from secants between operating points. It errs high.

    Neighbours under the same cloud, or at the same limit, move with the site. The secant includes
    them, and so each takes only its part of the headroom.
    """

    def __init__(self, rated_w: float) -> None:
        self.v_per_w = _FIRST_V_PER_KW / 1000
        self._rated_w = min(rated_w, _MOST_RATED_W)
        self._anchor: _Point | None = None
        self._proven_v_per_w = _LEAST_V_PER_KW / 1000

    def update(self, point: _Point) -> None:
        anchor = self._anchor = self._anchor or point
        change_w, age_s = abs(point.export_w - anchor.export_w), point.at_s - anchor.at_s
        if age_s < _MEAN_OF_S or change_w < _TELLING_CHANGE * self._rated_w:
            return
        self._anchor = point
        rise_v = (point.volts - anchor.volts) * (1 if point.export_w > anchor.export_w else -1)
        if rise_v < -_NOISE_V:  # the supply moved, and the site answered
            return
        ratio = (abs(rise_v) + _DRIFT_V_PER_S * age_s) / change_w / self.v_per_w
        weight = change_w / (change_w + _HALFWAY_CHANGE * self._rated_w)
        estimate = self.v_per_w * min(max(ratio, 0.1), 2.0) ** weight
        # In a slow change the loop itself holds the voltage still, which disproves nothing.
        if change_w > _FAST_PER_S * age_s * self._rated_w:
            self._proven_v_per_w = min(self._proven_v_per_w, estimate)
        self._proven_v_per_w = min(
            max(self._proven_v_per_w, (rise_v - _NOISE_V) / change_w, _LEAST_V_PER_KW / 1000),
            _MOST_V_PER_KW / 1000,
        )
        self.v_per_w = min(max(estimate, self._proven_v_per_w), _MOST_V_PER_KW / 1000)


class VoltageLimit(MeasuredLimit):
    """Takes a damped Newton step in export towards the limit, on the highest phase."""

    lowest_w = 0.0  # the homes keep their own solar, whatever the voltage

    def __init__(self, config: SiteConfig) -> None:
        super().__init__(config, "export", "voltage limit", "voltage reading")
        self._max_v = config.export.max_v or 0.0
        self._rated_w = config.rated_w
        self._sensitivity = Sensitivity(config.rated_w)
        self._points: deque[_Point] = deque()
        self._limit_w = math.inf
        self._source = f"the site's {self._max_v:g} V limit"

    def remedy(self) -> str:
        return "Use a grid meter or an inverter that gives its voltage."

    def room(self, snapshot: Snapshot) -> Room | None:
        if not (phases_v := snapshot.phase_voltages_v):
            return None
        mean = self._mean_point(snapshot, max(phases_v))
        self._sensitivity.update(mean)
        headroom_w = (self._max_v - _MARGIN_V - mean.volts) / self._sensitivity.v_per_w
        limit_w = mean.export_w + _GAIN * (headroom_w - _MARGIN_OF_RATING * self._rated_w)
        # A load that switches off raises export, but must not raise the limit with it.
        is_over = max(phases_v) > self._max_v + _NOISE_V
        self._limit_w = min(limit_w, max(self._limit_w, 0.0)) if is_over else limit_w
        return Room(mean.export_w, Limit(self._limit_w, self._source))

    def _mean_point(self, snapshot: Snapshot, volts: float) -> _Point:
        """Pair the volts with the export of their moment, and return the mean of recent pairs."""
        source: MeterReading | ArrayReading | None = snapshot.grid
        if source is None or not snapshot.meter_voltages_v:
            source = next(each for each in snapshot.arrays if each and each.phase_voltages_v)
        at_s, now_s, points = source.at_s - source.details_age_s, snapshot.now_s, self._points
        points.append(_Point(now_s, self.flows_w(at_s, at_s)[-1], volts))
        while points[0].at_s <= now_s - _MEAN_OF_S:
            points.popleft()
        export_w = sum(each.export_w for each in points) / len(points)
        return _Point(now_s, export_w, sum(each.volts for each in points) / len(points))

    def trouble(self, snapshot: Snapshot) -> Finding | None:
        volts = max(snapshot.phase_voltages_v)
        if volts <= self._max_v or snapshot.delivered_w("export") > _NO_EXPORT * self._rated_w:
            return None
        message = (
            f"The supply is at {volts:.0f} V with no export, over the {self._max_v:g} V limit."
        )
        return Finding(self.part, "warning", message, "Tell the grid's operator.")
