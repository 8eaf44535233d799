"""Current-voltage curves: evenly lit cells, a shaded panel, and panels in parallel."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from math import exp, expm1, log, log1p
from typing import Protocol

BYPASS_DROP_V = 0.4


class Curve(Protocol):
    def amps(self, volts: float) -> float:
        """Negative above the open-circuit voltage, where the cells conduct."""

    @property
    def open_circuit_v(self) -> float: ...

    @property
    def peak(self) -> tuple[float, float]:
        """Watts and volts at the global maximum."""


class EvenCurve:
    """The single-diode equation, solved in closed form with Lambert's W."""

    def __init__(
        self, photo_a: float, dark_a: float, series_ohm: float, shunt_ohm: float, thermal_v: float
    ) -> None:
        self.photo_a = photo_a
        self.dark_a = dark_a
        self.series_ohm = series_ohm
        self.shunt_ohm = shunt_ohm
        self.thermal_v = thermal_v
        self._divider = 1 + series_ohm / shunt_ohm
        self._offset = log(series_ohm * dark_a / (thermal_v * self._divider))
        self.open_circuit_v = max(self.volts(0.0), 0.0)

    def amps(self, volts: float) -> float:
        source_a = self.photo_a + self.dark_a
        exponent = (self.series_ohm * source_a + volts) / (self.thermal_v * self._divider)
        diode_a = self.thermal_v / self.series_ohm * _lambert_of_exp(self._offset + exponent)
        return (source_a - volts / self.shunt_ohm) / self._divider - diode_a

    def volts(self, amps: float) -> float:
        ohmic_v = (self.photo_a + self.dark_a - amps) * self.shunt_ohm
        offset = log(self.dark_a * self.shunt_ohm / self.thermal_v)
        w = _lambert_of_exp(offset + ohmic_v / self.thermal_v)
        # Two forms of one formula; each avoids subtracting huge numbers on its own side.
        junction_v = self.thermal_v * (log(w) - offset) if w > 1 else ohmic_v - self.thermal_v * w
        return junction_v - amps * self.series_ohm

    def resistance_ohm(self, volts: float, amps: float) -> float:
        """-dV/dI at a point of the curve."""
        diode_a = self.dark_a * exp((volts + amps * self.series_ohm) / self.thermal_v)
        return self.series_ohm + 1 / (diode_a / self.thermal_v + 1 / self.shunt_ohm)

    @cached_property
    def peak(self) -> tuple[float, float]:
        thermal_v, series_ohm = self.thermal_v, self.series_ohm
        ideal = log1p(self.photo_a / self.dark_a)
        junction_v = thermal_v * (ideal - log1p(ideal))
        for _ in range(30):  # Newton's method on dP/dV = 0
            diode_a = self.dark_a * expm1(junction_v / thermal_v)
            amps = self.photo_a - diode_a - junction_v / self.shunt_ohm
            volts = junction_v - amps * series_ohm
            diode_siemens = (diode_a + self.dark_a) / thermal_v
            siemens = diode_siemens + 1 / self.shunt_ohm
            lever_v = volts - amps * series_ohm
            bend = 2 * siemens * (1 + series_ohm * siemens) + lever_v * diode_siemens / thermal_v
            move_v = (amps - lever_v * siemens) / abs(bend)
            if abs(move_v) < 1e-3 * thermal_v:
                break
            junction_v += min(move_v, thermal_v)
        return volts * amps, volts


class ShadedCurve:
    """Equal substrings in series, each with a bypass diode.

    Each is given as the curve that the whole panel would have in that substring's light.
    """

    def __init__(self, substrings: Sequence[EvenCurve]) -> None:
        self._substrings = sorted(substrings, key=lambda curve: curve.photo_a)
        self._bypass_v = -BYPASS_DROP_V * len(substrings)
        self._bypass_a = [curve.amps(self._bypass_v) for curve in self._substrings]
        self._bypassed_below_v = [self._volts(amps) for amps in self._bypass_a]
        self.open_circuit_v = self._volts(0.0)

    def _volts(self, amps: float) -> float:
        total_v = 0.0
        for curve, bypass_a in zip(self._substrings, self._bypass_a, strict=True):
            total_v += curve.volts(amps) if amps < bypass_a else self._bypass_v
        return total_v / len(self._substrings)

    def amps(self, volts: float) -> float:
        bypassed = sum(volts < edge_v for edge_v in self._bypassed_below_v[:-1])
        weakest, *others = self._substrings[bypassed:]
        total_v = volts * len(self._substrings) - bypassed * self._bypass_v
        # The sum is nearly linear in the weakest substring's voltage, so Newton's method is quick.
        weakest_v = total_v / (1 + len(others))
        for _ in range(40):
            amps = weakest.amps(weakest_v)
            excess_v, others_ohm = weakest_v - total_v, 0.0
            for curve in others:
                curve_v = curve.volts(amps)
                excess_v += curve_v
                others_ohm += curve.resistance_ohm(curve_v, amps)
            if abs(excess_v) < 1e-4:
                break
            weakest_v -= excess_v / (1 + others_ohm / weakest.resistance_ohm(weakest_v, amps))
        return amps

    @cached_property
    def peak(self) -> tuple[float, float]:
        edges_a = [0.0, *sorted(set(self._bypass_a))]
        watts, amps = max(
            _maximum(lambda amps: amps * self._volts(amps), low_a, high_a)
            for low_a, high_a in pairwise(edges_a)
        )
        return max(watts, 0.0), self._volts(amps)


class ParallelCurve:
    """Panels on one pair of wires. Near open circuit the brighter feed the darker."""

    def __init__(self, counts: dict[Curve, int]) -> None:
        self._counts = list(counts.items())

    def amps(self, volts: float) -> float:
        total_a = 0.0
        for curve, count in self._counts:
            total_a += count * curve.amps(volts)
        return total_a

    @cached_property
    def open_circuit_v(self) -> float:
        each_v = [curve.open_circuit_v for curve, _ in self._counts]
        low_v, high_v = min(each_v, default=0.0), max(each_v, default=0.0)
        while high_v - low_v > 1e-4:
            middle_v = (low_v + high_v) / 2
            low_v, high_v = (middle_v, high_v) if self.amps(middle_v) > 0 else (low_v, middle_v)
        return low_v

    @cached_property
    def peak(self) -> tuple[float, float]:
        if len(self._counts) == 1:
            curve, count = self._counts[0]
            return count * curve.peak[0], curve.peak[1]
        step_v = self.open_circuit_v / 30
        watts = [index * step_v * self.amps(index * step_v) for index in range(31)]
        return max(
            _maximum(lambda v: v * self.amps(v), (index - 1) * step_v, (index + 1) * step_v)
            for index in range(1, 30)
            if watts[index] == max(watts[index - 1 : index + 2])
        )


def _lambert_of_exp(z: float) -> float:
    """W(exp(z)) without overflow: Winitzki's estimate, then two Newton steps."""
    if z < -30:
        return exp(z)
    soft = z if z > 30 else log1p(exp(z))
    w = soft * (1 - log1p(soft) / (2 + soft))
    w *= (1 + z - log(w)) / (1 + w)
    return w * ((1 + z - log(w)) / (1 + w))


def _maximum(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """The height and place of a single hump, by golden section."""
    golden = 0.618034
    left, right = high - golden * (high - low), low + golden * (high - low)
    at_left, at_right = function(left), function(right)
    for _ in range(13):
        if at_left < at_right:
            low, left, at_left = left, right, at_right
            right = low + golden * (high - low)
            at_right = function(right)
        else:
            high, right, at_right = right, left, at_left
            left = high - golden * (high - low)
            at_left = function(left)
    return max((at_left, left), (at_right, right))
