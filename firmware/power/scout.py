"""Starts searches for the global peak, runs them, and remembers what they found."""

from firmware.power.config import PowerConfig
from firmware.power.curve import is_shaded, peaks
from firmware.power.drive import Drive
from firmware.power.schedule import QUICK, THOROUGH, SearchSchedule
from firmware.power.search import Hop, Sweep, brightest_a
from firmware.power.slope import Slope

_OPEN_CIRCUIT_EVERY_S = 1800.0
_SHADE_KNOWN_S = 300.0
_LOWER_PEAK = 0.7  # of the open-circuit voltage


class Scout:
    def __init__(self, config: PowerConfig, drive: Drive, slope: Slope) -> None:
        self.search: Sweep | Hop | None = None
        self.schedule = SearchSchedule()
        self.curve: list[tuple[float, float]] = []
        self.searches = 0
        self.cost_wh = 0.0
        self.higher_peak_w = 0.0  # of any peak between the present one and open circuit
        self._config, self._drive, self._slope = config, drive, slope
        self._open_circuit_v = self._open_circuit_age_s = self._peak_then_v = 0.0
        self._interrupted_w = self._found_w = 0.0
        self._shaded = self._thorough = False

    @property
    def shaded(self) -> bool:
        return self._shaded and self.schedule.since_s < _SHADE_KNOWN_S

    @property
    def tracing(self) -> bool:
        return isinstance(self.search, Sweep) and self.search.is_trace

    @property
    def known_peak_w(self) -> float:
        """The peak's power as measured, at times when a model of even light cannot give it."""
        return self._interrupted_w or (self._found_w if self.shaded else 0.0)

    def advance(self, amps: float, step_s: float) -> None:
        self.schedule.advance(amps, step_s)
        self._open_circuit_age_s += step_s

    def sweep(self, points: int = 0) -> None:
        """Retreat to open circuit and approach from there."""
        self.search = Sweep(self._config, self._drive, points)
        self._interrupted_w, self._thorough = 0.0, True

    def note_limited(self, panel_w: float) -> None:
        self.schedule.note_limited(panel_w, brightest_a(self._config, self._open_circuit_v))

    def start_if_due(self, volts: float, amps: float, limit_w: float) -> bool:
        config, schedule = self._config, self.schedule
        kind = schedule.due(self._drive.volts)
        # In the middle of a sudden change, nothing seen could be compared with this peak.
        if not kind or abs(amps - schedule.mean_a) > 0.08 * amps + 3 * self._slope.noise_a:
            return False
        panel_w, most_a = volts * schedule.mean_a, brightest_a(config, self._open_circuit_v)
        unlimited = limit_w >= config.rated_w and most_a < 1.1 * config.max_panel_a
        if kind == QUICK:
            most_a = min(most_a, 1.1 * schedule.highest_a + config.trickle_a)
        hop = Hop(config, self._drive, self._open_circuit_v, schedule.mean_a, most_a)
        if kind == THOROUGH and unlimited and self._open_circuit_is_stale(volts):
            hop.go_on_to_open_circuit()
        if not (hop.looks_below or hop.looks_above):  # nothing could beat this peak
            self._shaded, self.higher_peak_w = False, 0.0
            schedule.record(False, kind == THOROUGH)
            return False
        # On its way down a hop crosses unknown peaks, and upwards its first jump is blind.
        if unlimited or (not hop.looks_below and limit_w > 1.45 * panel_w):
            self.search, self._thorough = hop, kind == THOROUGH
            hop.start()
        else:
            self.sweep()
        self._interrupted_w = max(panel_w, 0.0)
        return True

    def _open_circuit_is_stale(self, peak_v: float) -> bool:
        drifted = not self.schedule.wary and abs(peak_v - self._peak_then_v) > 0.05 * peak_v
        return drifted or self._open_circuit_age_s > _OPEN_CIRCUIT_EVERY_S

    def step(
        self,
        search: Sweep | Hop,
        volts: float,
        amps: float,
        headroom_w: float,
        limit_w: float,
        step_s: float,
    ) -> None:
        if self._interrupted_w:
            lost_w = self._interrupted_w - min(max(volts * amps, 0.0), self._interrupted_w)
            self.cost_wh += lost_w * step_s / 3600
            self.schedule.spend(lost_w / self._interrupted_w * step_s)
        if search.step(volts, amps, limit_w if isinstance(search, Hop) else headroom_w):
            return
        if search.met_limit and isinstance(search, Hop):
            self.sweep()
            return
        self.search, self._interrupted_w = None, 0.0
        self.searches += 1
        self._slope.restart()
        self._remember(search)
        if not search.met_limit:
            self._drive.aim(search.winner_v(self._slope.noise_a))
            self.schedule.note_peak(self._drive.volts)

    def _remember(self, search: Sweep | Hop) -> None:
        if search.reached_open_circuit:
            self._open_circuit_v, self._open_circuit_age_s = search.open_circuit_v, 0.0
            self._peak_then_v = search.best_v
        points = sorted(search.points)
        if self._thorough:
            self.curve = points
        self._shaded = is_shaded(points, self._open_circuit_v, self._slope.noise_a)
        self._found_w = 0.0 if search.met_limit else search.best_w
        self.schedule.record(self._shaded, self._thorough)
        if not self._shaded or search.best_v > _LOWER_PEAK * self._open_circuit_v:
            self.higher_peak_w = 0.0
        elif isinstance(search, Hop):  # it skipped them, knowing only that they are lower
            self.higher_peak_w = search.best_w
        else:
            higher = [volts * amps for volts, amps in peaks(points) if volts > 1.1 * search.best_v]
            self.higher_peak_w = max(higher + [0.0])
