"""Measures the slope of the panels' curve while the sun changes.

Over three samples the sun adds a straight line to the current. The second difference removes
that line, and what is left is the panels' answer to the converter's own steps. It uses measured
voltage, never the duty, so lag in the converter does not matter.
"""

_MEMORY = 0.3
_NOISE_MEMORY = 0.02
_QUIET_STEPS = 6
_FINEST_STEP_V = 0.03  # in a smaller one, voltage noise flattens the slope too much for a model


class Slope:
    def __init__(self) -> None:
        self.siemens = 0.0  # -dI/dV
        self.noise_a = 0.002  # of one sample, the sun's flicker included
        self.bend_v = self.bend_a = 0.0  # the newest second differences; 0 if too small to use
        self._v1 = self._v2 = self._a1 = self._a2 = 0.0
        self.restart()

    def restart(self) -> None:
        """Forget the slope, after a jump to another part of the curve."""
        self._settling = 3
        self._idle = 0
        self._vv = self._va = 0.0

    @property
    def is_known(self) -> bool:
        return self._vv > 0

    @property
    def is_fresh(self) -> bool:
        return self._idle < _QUIET_STEPS

    @property
    def is_settling(self) -> bool:
        return self._settling > 0

    @property
    def error_siemens(self) -> float:
        return float(1.3 * self.noise_a / self._vv**0.5)

    def observe(self, volts: float, amps: float, resolution: float) -> None:
        bend_v = volts - 2 * self._v1 + self._v2
        bend_a = amps - 2 * self._a1 + self._a2
        self._v2, self._v1, self._a2, self._a1 = self._v1, volts, self._a1, amps
        self.bend_v = self.bend_a = 0.0
        if self._settling:
            self._settling -= 1
        elif abs(bend_v) <= 0.3 * resolution * abs(volts):
            self._idle += 1
        else:
            self._idle = 0
            if resolution * volts > _FINEST_STEP_V:
                self.bend_v, self.bend_a = bend_v, bend_a
            if self._vv:
                self._learn_noise(abs(bend_a + self.siemens * bend_v) / 2)
            self._vv += _MEMORY * (bend_v * bend_v - self._vv)
            self._va += _MEMORY * (bend_v * bend_a - self._va)
            self.siemens = -self._va / self._vv

    def _learn_noise(self, surprise_a: float) -> None:
        # A cloud's edge is one event, not noise.
        self.noise_a += _NOISE_MEMORY * (min(surprise_a, 4 * self.noise_a + 0.004) - self.noise_a)
