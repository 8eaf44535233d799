"""Climbs the nearest peak. It perturbs more and moves less as the readings get noisier."""

from firmware.power.slope import Slope

_SHARPNESS = 16.0  # dlnP/dlnV falls by about this for each unit of ln V past a peak
_FASTEST_GAIN = 0.12
_STEADY_HASTE = 1.1e-4  # gain x relative noise
_CHANGING_HASTE = 6e-3  # more of it, for each unit of recent change in the current
_SURE_GAIN = 0.12
_DITHER_PER_ROOT_NOISE = 0.1
_LARGEST_MOVE = 0.03


class Tracker:
    """Moves and offsets are fractions of the panel voltage."""

    def __init__(self, slope: Slope) -> None:
        self.side = 0  # of the peak: 1 surely the open-circuit side, -1 surely the other
        self._slope = slope
        self._noise = self._recent_a = self._earlier_a = 0.0
        self._phase = 0

    def move(self, volts: float, amps: float) -> float:
        slope = self._slope
        if not slope.is_fresh:
            # The voltage ignores the dither, which it does only at open circuit.
            self.side = 1
            return -_LARGEST_MOVE
        if not slope.is_known:
            self.side = 0
            return 0.0
        self._recent_a += 0.1 * (amps - self._recent_a)
        self._earlier_a += 0.015 * (amps - self._earlier_a)
        if amps < 20 * slope.noise_a:
            amps = max(self._recent_a, 2 * slope.noise_a, 1e-4)
        self._noise = min(slope.noise_a / amps, 0.1)
        rise = 1 - slope.siemens * volts / amps  # dlnP/dlnV
        doubt = 3 * slope.error_siemens * volts / amps
        sure = max(rise - doubt, 0.0) + min(rise + doubt, 0.0)
        self.side = 1 if sure < -0.6 else -1 if sure > 0.6 else 0
        gain = min(self._haste(amps) / (self._noise + 1e-6), _FASTEST_GAIN)
        move = (gain * rise + _SURE_GAIN * sure) / _SHARPNESS
        return min(max(move, -_LARGEST_MOVE), _LARGEST_MOVE)

    def _haste(self, amps: float) -> float:
        """The peak moves only when the light does, so in steady light it pays to average long."""
        change = abs(self._recent_a - self._earlier_a) / amps - 0.5 * self._noise
        return _STEADY_HASTE + _CHANGING_HASTE * min(max(change, 0.0), 0.08)

    def amplitude(self, resolution: float) -> float:
        return max(0.6 * resolution, 0.002, float(_DITHER_PER_ROOT_NOISE * self._noise**0.5))

    def dither(self, amplitude: float) -> float:
        """Two steps up and two down, which survives a sensor that averages over a whole step."""
        self._phase = (self._phase + 1) & 3
        return amplitude if self._phase & 2 else -amplitude
