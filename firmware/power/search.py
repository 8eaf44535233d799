"""Two ways to look for the global peak: a cheap one, and one that never passes a limit."""

from firmware.power.config import PowerConfig
from firmware.power.drive import Drive

STEEPEST = 12.0  # no curve gains more than this many ratings per unit of ln V
_LOWEST_PEAK = 0.18  # of the open-circuit voltage: one substring of four
_HIGHEST_PEAK = 0.93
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

    def _lowest_useful_v(self) -> float:
        """Below this, no current that the panels can give would beat the best so far."""
        bound_v = self.best_w / brightest_a(self._config, self.open_circuit_v)
        return max(bound_v, _LOWEST_PEAK * self.open_circuit_v)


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
        if headroom_w < 0.02 * rated_w and amps > self._config.trickle_a:
            self.met_limit = True
            return False
        from_v = drive.volts
        safe_v = self.open_circuit_v * max(headroom_w / (STEEPEST * rated_w), 0.001)
        step_v = min(self._spacing * self.open_circuit_v, safe_v)
        if not self.is_trace and max(from_v - step_v, 0.9 * volts) < self._lowest_useful_v():
            return False
        drive.aim(from_v - step_v)
        return drive.volts < from_v - 0.01 * step_v  # or else it has met the floor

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
    """Jumps up the curve, over every stretch that cannot beat the best so far.

    Current only falls as voltage rises, so after seeing I amps no voltage below best / I can win.
    """

    def __init__(
        self, config: PowerConfig, drive: Drive, open_circuit_v: float, volts: float, amps: float
    ) -> None:
        super().__init__(config, drive, open_circuit_v)
        self._visit(volts, amps)
        self._home_v = drive.volts
        self._arrived = False
        self._end_v = _HIGHEST_PEAK * open_circuit_v
        drive.aim(min(self._lowest_useful_v(), 0.8 * volts))

    def look_only_above(self) -> None:
        """Start at the foot of the next peak up."""
        self._drive.aim(1.4 * self._home_v)

    def go_on_to_open_circuit(self) -> None:
        self._end_v = 1.5 * self._config.max_panel_v

    def step(self, volts: float, amps: float, headroom_w: float) -> bool:
        self._visit(volts, amps)
        self._waited += 1
        drive = self._drive
        if not self._arrived and volts > 1.25 * drive.volts and self._waited < _LONGEST_WAIT:
            return True
        self._arrived = True
        if amps < 0.1 * self.best_w / max(volts, 1e-3) and volts < 0.9 * drive.volts:
            self.open_circuit_v, self.reached_open_circuit = volts, True
            return False
        next_v = max(self.best_w / max(amps, 1e-3), 1.05 * max(volts, drive.volts))
        if next_v > self._end_v > self.open_circuit_v and self._waited < 60:
            drive.aim(self._end_v)
            return True
        if next_v > self._end_v:
            return False
        self.met_limit = (next_v - volts) * amps > headroom_w
        drive.aim(next_v)
        return not self.met_limit and self._waited < 60

    def return_v(self) -> float:
        """The tracker already knew its own peak better than a hop can."""
        same_peak = abs(self.best_v - self.points[0][0]) < 0.12 * self.best_v
        return self._home_v if same_peak else self.best_v
