"""Two ways to look for the global peak: a cheap one, and one that never passes a limit."""

from firmware.power.config import PowerConfig
from firmware.power.drive import Drive

STEEPEST = 18.0  # ratings gained per unit of ln V on the steepest curves
AT_LIMIT = 0.02  # of the rating: this near a limit counts as at it
_LOWEST_PEAK = 0.18  # of the open-circuit voltage: one substring of four
_HIGHEST_PEAK = 0.93
_TOP_PEAK = 0.68  # no peak lies beyond one that is this high
_NEXT_PEAK_DOWN = 0.76  # of this peak's voltage: one substring of four drops out
_NEXT_PEAK_UP = 1.4
_LONGEST_HOP = 60  # steps
_LONGEST_WAIT = 8  # steps


def brightest_a(config: PowerConfig, open_circuit_v: float) -> float:
    """More than the panels give at any voltage, even at a cloud's bright edge."""
    return 1.6 * config.rated_w / max(open_circuit_v, config.min_panel_v)


class Search:
    """Visits points of the curve. `step` aims the drive and says whether there is more to see."""

    def __init__(self, config: PowerConfig, drive: Drive, open_circuit_v: float) -> None:
        self.points: list[tuple[float, float]] = []
        self.best_v = self.best_w = 0.0
        self.open_circuit_v = open_circuit_v
        self.reached_open_circuit = False
        self.met_limit = False
        self._config = config
        self._drive = drive
        self._waited = 0

    def _visit(self, volts: float, amps: float) -> None:
        self.points.append((volts, amps))
        if volts * amps > self.best_w:
            self.best_v, self.best_w = volts, volts * amps

    def _lowest_useful_v(self, most_a: float) -> float:
        """Below this, a current of `most_a` would not beat the best so far."""
        return max(self.best_w / most_a, _LOWEST_PEAK * self.open_circuit_v)


class Sweep(Search):
    """Walks down from open circuit, in steps too short to jump past the limit."""

    def __init__(self, config: PowerConfig, drive: Drive, points: int = 0) -> None:
        """With `points`, it traces the whole curve that finely instead of stopping early."""
        super().__init__(config, drive, 0.0)
        self.is_trace = points > 0
        self._spacing = 1 / (points or 25)
        drive.open_circuit()

    def step(self, volts: float, amps: float, headroom_w: float) -> bool:
        if not self.reached_open_circuit:
            self._await_open_circuit(volts, amps)
            return True
        drive, rated_w = self._drive, self._config.rated_w
        if drive.volts < self.open_circuit_v or amps > self._config.trickle_a:
            self._visit(volts, amps)
        if headroom_w < AT_LIMIT * rated_w and amps > self._config.trickle_a:
            self.met_limit = True
            return False
        from_v = drive.volts
        safe_v = self.open_circuit_v * max(headroom_w / (STEEPEST * rated_w), 0.001)
        step_v = min(self._spacing * self.open_circuit_v, safe_v)
        lowest_v = self._lowest_useful_v(brightest_a(self._config, self.open_circuit_v))
        if not self.is_trace and max(from_v - step_v, 0.9 * volts) < lowest_v:
            return False
        drive.aim(from_v - step_v)
        return drive.volts < from_v - 0.01 * step_v  # or else it has met the floor

    def winner_v(self, noise_a: float) -> float:
        """In light so dim that noise would pick the winner, go where most panels peak."""
        clear = self.best_w > 20 * noise_a * self.best_v
        return self.best_v if clear else 0.84 * self.open_circuit_v

    def _await_open_circuit(self, volts: float, amps: float) -> None:
        self._waited += 1
        steady = volts < 1.02 * self.open_circuit_v and amps < 5 * self._config.trickle_a
        self.open_circuit_v = volts
        if steady or self._waited > _LONGEST_WAIT:
            self.reached_open_circuit = True
            self.points.append((volts, max(amps, 0.0)))
            # With no bus sensor, the battery may be well below its nominal voltage.
            self._drive.aim(volts * (1.0 if self._drive.calibrated else 1.25))


class Hop(Search):
    """Jumps up the curve from below, over every stretch that cannot beat the best so far.

    Current only falls as voltage rises, so after seeing I amps no voltage below best / I can win.
    """

    def __init__(
        self, config: PowerConfig, drive: Drive, open_circuit_v: float, amps: float, most_a: float
    ) -> None:
        """`amps` is the current at the tracker's peak, and `most_a` a bound on any other."""
        super().__init__(config, drive, open_circuit_v)
        self._home_v, self._home_a = drive.volts, amps
        self._visit(self._home_v, amps)
        self._start_v = max(self._lowest_useful_v(most_a), drive.floor_v)
        self.looks_below = self._start_v < _NEXT_PEAK_DOWN * self._home_v
        self.looks_above = self._home_v < _TOP_PEAK * open_circuit_v
        self._descending = self._to_open_circuit = False

    def go_on_to_open_circuit(self) -> None:
        self.looks_above = self._to_open_circuit = True

    def start(self) -> None:
        self._descending = self.looks_below
        self._drive.aim(self._start_v if self.looks_below else _NEXT_PEAK_UP * self._home_v)

    def step(self, volts: float, amps: float, limit_w: float) -> bool:
        self._visit(volts, amps)
        self._waited += 1
        drive = self._drive
        if self._descending and volts > 1.25 * drive.volts and self._waited < _LONGEST_WAIT:
            return True
        self._descending = False
        if (
            self._to_open_circuit
            and drive.volts > self._home_v
            and volts * amps < 0.1 * self.best_w
        ):
            self.open_circuit_v, self.reached_open_circuit = volts, True
            return False
        next_v = self._next_v(volts, amps)
        if self._to_open_circuit:
            next_v = min(next_v, 1.5 * self.open_circuit_v)
        elif next_v > (_HIGHEST_PEAK * self.open_circuit_v if self.looks_above else self._home_v):
            return False
        self.met_limit = next_v * amps > limit_w
        drive.aim(next_v)
        return not self.met_limit and self._waited < _LONGEST_HOP

    def _next_v(self, volts: float, amps: float) -> float:
        aimed_v, home_v = self._drive.volts, self._home_v
        next_v = max(self.best_w / max(amps, 1e-3), 1.05 * max(volts, aimed_v))
        if volts > home_v or not _NEXT_PEAK_DOWN * home_v < next_v < _NEXT_PEAK_UP * home_v:
            return next_v
        # The tracker has this stretch already, but so much more current may be a sign of shade.
        dented = amps > 1.2 * self._home_a and aimed_v < 0.85 * home_v
        return (0.9 if dented else _NEXT_PEAK_UP) * home_v

    def winner_v(self, noise_a: float) -> float:
        """Another peak must win clearly, and the tracker knows its own better than a hop can."""
        home_w = self._home_v * self._home_a
        better = self.best_w > home_w + 3 * noise_a * self.best_v
        elsewhere = abs(self.best_v - self._home_v) > 0.15 * self._home_v
        return self.best_v if better and elsewhere else self._home_v
