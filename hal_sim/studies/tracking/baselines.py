"""The textbook trackers.

Two duty steps at every sample scored best on steady light and ramps, of one to five steps at
every sample or every second one, over crystalline and thin-film modules.
"""

from drivers.stage_values import StageCommand, StageSample
from firmware.power.config import PowerConfig

_DUTY_STEP = 0.002
_TOLERANCE = 0.02
_SWEEP_EVERY_S = 1800.0
_SWEEP_POINTS = 25


class PerturbAndObserve:
    """Keep stepping the same way while the power rises."""

    def __init__(self, config: PowerConfig) -> None:
        self._config = config
        self._duty = 0.0
        self._direction = 1
        self._volts = self._amps = 0.0

    def step(self, sample: StageSample, step_s: float) -> StageCommand:
        self._steer(sample.panel_v or 0.0, sample.panel_a or 0.0, step_s)
        return StageCommand(True, self._duty, 1)

    def _steer(self, volts: float, amps: float, step_s: float) -> None:
        if amps < 0.002 * self._config.max_panel_a and volts < 0.97 * self._volts_at(self._duty):
            self._duty = self._duty_for(0.8 * volts)  # lost at open circuit
        else:
            self._direction = self._choose(volts, amps)
            self._duty = min(max(self._duty + self._direction * _DUTY_STEP, 0.02), 0.95)
        self._volts, self._amps = volts, amps

    def _choose(self, volts: float, amps: float) -> int:
        """1 for more duty, which is less voltage."""
        return self._direction if volts * amps > self._volts * self._amps else -self._direction

    def _volts_at(self, duty: float) -> float:
        return self._config.bus_v * (1 - duty) / max(duty, 0.001)

    def _duty_for(self, volts: float) -> float:
        return self._config.bus_v / (self._config.bus_v + max(volts, self._config.min_panel_v))


class IncrementalConductance(PerturbAndObserve):
    """Step towards dI/dV = -I/V, and rest there until the current changes."""

    def _choose(self, volts: float, amps: float) -> int:
        rise_v, rise_a = volts - self._volts, amps - self._amps
        if abs(rise_v) < 0.001 * volts:
            return 0 if abs(rise_a) < 0.0003 * amps else -1 if rise_a > 0 else 1
        slope_a = amps + volts * rise_a / (rise_v or 1e-9)  # dP/dV
        return 0 if abs(slope_a) < _TOLERANCE * amps else -1 if slope_a > 0 else 1


class SweepingPerturbAndObserve(PerturbAndObserve):
    """The same, restarted from the best point of a full sweep every 30 minutes."""

    def __init__(self, config: PowerConfig) -> None:
        super().__init__(config)
        self._until_sweep_s = 1.0
        self._seen: list[tuple[float, float]] = []

    def _steer(self, volts: float, amps: float, step_s: float) -> None:
        self._until_sweep_s -= step_s
        if self._until_sweep_s > 0:
            super()._steer(volts, amps, step_s)
            return
        self._seen.append((volts * amps, volts))
        done = len(self._seen) / _SWEEP_POINTS
        open_circuit_v = self._config.max_panel_v / 1.4
        self._duty = self._duty_for(open_circuit_v * (0.2 + 0.75 * done))
        if done >= 1:
            self._duty = self._duty_for(max(self._seen)[1])
            self._seen, self._until_sweep_s = [], _SWEEP_EVERY_S


BASELINES = {
    "perturb_observe": PerturbAndObserve,
    "incremental_conductance": IncrementalConductance,
    "perturb_observe_sweep": SweepingPerturbAndObserve,
}
