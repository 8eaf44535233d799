"""Chooses the duty cycle: the global peak, or exactly the limit on the open-circuit side."""

from firmware.power.config import PowerConfig
from firmware.power.curve import is_shaded, peaks
from firmware.power.drive import Drive
from firmware.power.schedule import QUICK, THOROUGH, SearchSchedule
from firmware.power.search import STEEPEST, Hop, Sweep, brightest_a
from firmware.power.slope import Slope
from firmware.power.tracker import Tracker

_LIMIT_GAIN = 0.6
_GENTLEST = 1.5  # ratings per unit of ln V; near the peak the slope is too flat to divide by
_LARGEST_BACKOFF = 0.08
_MARGIN = 0.02  # of the rating: this near the limit counts as at it
_LIMITED_FOR_S = 0.5
_DIP_EVERY_S = 15.0
_DIPS = (0.04, 0.15)
_OPEN_CIRCUIT_EVERY_S = 1800.0


class Regulator:
    def __init__(self, config: PowerConfig) -> None:
        self.drive = Drive(config)
        self.slope = Slope()
        self.schedule = SearchSchedule()
        self.search: Sweep | Hop | None = None
        self.curve: list[tuple[float, float]] = []
        self.searches = self._dips = 0
        self.search_cost_wh = 0.0
        self._config = config
        self._tracker = Tracker(self.slope)
        self._open_circuit_v = self._open_circuit_age_s = self._peak_then_v = 0.0
        self._higher_peak_w = 0.0
        self._limited_s = self._since_dip_s = 0.0
        self.before_search_w = 0.0
        self._thorough = False

    @property
    def limited(self) -> bool:
        return self._limited_s > 0

    @property
    def at_peak(self) -> bool:
        return self.search is None and self._tracker.side < 1

    @property
    def tracing(self) -> bool:
        return isinstance(self.search, Sweep) and self.search.is_trace

    def start_sweep(self, points: int = 0) -> None:
        """Retreat to open circuit and approach from there."""
        self.search = Sweep(self._config, self.drive, points)
        self.before_search_w, self._thorough = 0.0, True

    def step(
        self, volts: float, amps: float, headroom_w: float, unlimited: bool, step_s: float
    ) -> float:
        """The next duty. `unlimited` means that no point of the curve could pass the limit."""
        drive = self.drive
        resolution = drive.resolution
        self.slope.observe(volts, amps, resolution)
        self.schedule.advance(amps, step_s)
        self._open_circuit_age_s += step_s
        if amps > self._config.trickle_a:
            drive.learn_bus(volts)
        if self.search:
            self._continue_search(self.search, volts, amps, headroom_w, step_s)
            return drive.duty()
        if self._limited_s > 0:
            self._limited_s -= step_s
        elif self._search_if_due(volts, headroom_w, unlimited):
            return drive.duty()
        return drive.duty(self._regulate(volts, amps, headroom_w, resolution, step_s))

    def _regulate(
        self, volts: float, amps: float, headroom_w: float, resolution: float, step_s: float
    ) -> float:
        """Move the aim, and give the offset to apply for this one step."""
        tracker, rated_w = self._tracker, self._config.rated_w
        move = tracker.move(volts, amps)
        if headroom_w < -_MARGIN * rated_w and self._is_behind_a_peak(volts * amps + headroom_w):
            self.start_sweep()
            return 0.0
        slope_w = STEEPEST * rated_w
        if self.slope.is_known and amps > self._config.trickle_a:
            slope_w = volts * (self.slope.siemens * volts - amps)
        backoff = -_LIMIT_GAIN * headroom_w / max(slope_w, _GENTLEST * rated_w)
        if self._since_dip_s < 0:  # the last sample was low on purpose
            move = backoff = 0.0
        self.drive.aim(self.drive.volts * (1 + max(move, min(backoff, _LARGEST_BACKOFF))))
        amplitude = tracker.amplitude(resolution)
        if headroom_w > _MARGIN * rated_w + 2 * amplitude * max(slope_w, 0.0):
            self._since_dip_s = 0.0
            return tracker.dither(amplitude)
        self._limited_s = _LIMITED_FOR_S
        return self._dip(headroom_w, step_s)

    def _dip(self, headroom_w: float, step_s: float) -> float:
        """Now and then, one step of less power shows the panel model the curve's bend."""
        self._since_dip_s += step_s
        if headroom_w < -5 * _MARGIN * self._config.rated_w:
            self._since_dip_s = 0.0
        if self._since_dip_s < _DIP_EVERY_S or self.schedule.shaded:
            return 0.0
        self._since_dip_s = -2.5 * step_s
        self._dips += 1
        return _DIPS[self._dips % len(_DIPS)]

    def _is_behind_a_peak(self, limit_w: float) -> bool:
        """Whether less duty would first mean more power."""
        return self._tracker.side < 0 or limit_w < self._higher_peak_w

    def _search_if_due(self, volts: float, headroom_w: float, unlimited: bool) -> bool:
        config, schedule = self._config, self.schedule
        kind = schedule.due(self.drive.volts)
        if not kind:
            return False
        amps, most_a = schedule.mean_a, brightest_a(config, self._open_circuit_v)
        unlimited = unlimited and most_a < 1.1 * config.max_panel_a
        if kind == QUICK:
            most_a = min(most_a, 1.1 * schedule.highest_a + config.trickle_a)
        hop = Hop(config, self.drive, self._open_circuit_v, amps, most_a)
        if kind == THOROUGH and unlimited and self._open_circuit_is_stale(volts):
            hop.go_on_to_open_circuit()
        if not (hop.looks_below or hop.looks_above):
            schedule.record(volts * amps, False, kind == THOROUGH)
            self._higher_peak_w = 0.0
            return False
        if unlimited or (not hop.looks_below and headroom_w > 0.45 * volts * amps):
            self.search, self._thorough = hop, kind == THOROUGH
            hop.start()
        else:
            self.start_sweep()
        self.before_search_w = volts * amps
        return True

    def _open_circuit_is_stale(self, peak_v: float) -> bool:
        drifted = not self.schedule.wary and abs(peak_v - self._peak_then_v) > 0.05 * peak_v
        return drifted or self._open_circuit_age_s > _OPEN_CIRCUIT_EVERY_S

    def _continue_search(
        self, search: Sweep | Hop, volts: float, amps: float, headroom_w: float, step_s: float
    ) -> None:
        if self.before_search_w > 0:
            lost_w = max(self.before_search_w - volts * amps, 0.0)
            self.search_cost_wh += lost_w * step_s / 3600
            self.schedule.spend(min(lost_w / self.before_search_w, 1.0) * step_s)
        if search.step(volts, amps, headroom_w):
            return
        if search.met_limit and isinstance(search, Hop):
            self.start_sweep()
            return
        self.search = None
        self.searches += 1
        self.slope.restart()
        self._record(search)
        if search.met_limit:
            self._limited_s = _LIMITED_FOR_S
        elif isinstance(search, Hop):
            self.drive.aim(search.winner_v(self.slope.noise_a))
            if abs(self.drive.volts / search.points[0][0] - 1) > 0.1:
                self.schedule.note_new_peak()
        elif search.best_w:
            self.drive.aim(search.best_v)

    def _record(self, search: Sweep | Hop) -> None:
        if search.reached_open_circuit:
            self._open_circuit_v, self._open_circuit_age_s = search.open_circuit_v, 0.0
            self._peak_then_v = search.best_v
        points = sorted(search.points)
        shaded = is_shaded(points, self._open_circuit_v, self.slope.noise_a)
        on_lower_peak = shaded and search.best_v < 0.7 * self._open_circuit_v
        self.schedule.record(search.best_w, shaded, self._thorough)
        # A hop skips the higher peaks, so it knows only that they are below its best.
        self._higher_peak_w = search.best_w if on_lower_peak else 0.0
        if on_lower_peak and isinstance(search, Sweep):
            higher = [v * a for v, a in peaks(points) if v > 1.1 * search.best_v]
            self._higher_peak_w = max(higher + [0.0])
        if self._thorough:
            self.curve = points
