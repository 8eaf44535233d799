"""What the panels could give while a limit holds them back, with no datasheet and no excursion.

On the open-circuit side the current not drawn flows through the cells' own diodes:

    ln(diode current) = level + steepness x (volts + amps x resistance - 1)

in units of the open-circuit voltage and the rated current. Two points under the same sun must
show the same sum of drawn and diode current, so each pair corrects the three parameters, through
a Kalman filter. Temperature moves `level`; the other two hardly change.
"""

from math import exp, log

from firmware.power.slope import Slope

_PRIOR_VARIANCES = (1.0, 0.01, 0.0025)  # level, ln steepness, resistance
_DRIFT_PER_S = (2e-4, 2e-8, 2e-9)
_WINDOW_S = 1.0
_FORGET_S = 600.0


class PanelModel:
    def __init__(self, rated_w: float) -> None:
        self.age_s = _FORGET_S
        self._rated_w = rated_w
        self._unit_v = self._unit_a = 0.0
        self._v = self._i = 0.0
        self._start_window()
        self._start_fit()

    def _start_fit(self) -> None:
        self._level, self._steepness, self._resistance = 0.0, 24.0, 0.07
        self._covariance = [
            [_PRIOR_VARIANCES[row] if row == column else 0.0 for column in range(3)]
            for row in range(3)
        ]

    def _start_window(self) -> None:
        self._window_s = self._vv = self._va = self._sum_v = self._sum_i = 0.0

    def observe(self, volts: float, amps: float, step_s: float) -> None:
        """Take every sample, so the estimate follows the sun even with the gate off."""
        if volts > 1.1 * self._unit_v and volts > 0:
            # The first light gave too low a voltage to scale the prior by.
            self._unit_v, self._unit_a = volts, self._rated_w / (0.76 * volts)
            self._start_fit()
            self._start_window()
            self.age_s = _FORGET_S
        self.age_s += step_s
        self._last_v, self._last_i = self._v, self._i
        if self._unit_v:
            self._v, self._i = volts / self._unit_v, amps / self._unit_a

    def learn(self, slope: Slope, scale: float, step_s: float) -> None:
        """Correct the fit. `scale` turns the slope's current into the whole array's."""
        v, i = self._v, self._i
        rise_v, fall_i = v - self._last_v, self._last_i - i
        if not self._unit_v:
            return
        noise = scale * slope.noise_a / self._unit_a
        if abs(rise_v) > 0.012 and fall_i / rise_v > 1.5 * i and abs(fall_i) > 0.1 * i + 0.02:
            error = 1.5 * noise + 0.002
            self._correct(v - rise_v / 2, i + fall_i / 2, abs(rise_v), abs(fall_i), error)
        elif slope.bend_v and abs(slope.bend_v) < 0.04 * self._unit_v:
            bend_v = slope.bend_v / self._unit_v
            weight = bend_v * bend_v
            self._vv += weight
            self._va -= bend_v * slope.bend_a * scale / self._unit_a
            self._sum_v += weight * (self._last_v + bend_v / 4)
            self._sum_i += weight * (self._last_i + slope.bend_a * scale / self._unit_a / 4)
        self._window_s += step_s
        if self._window_s >= _WINDOW_S:
            self._learn_tangent(noise)
            self._start_window()

    def _learn_tangent(self, noise: float) -> None:
        if self._va <= 0:
            return
        v, i, conductance = self._sum_v / self._vv, self._sum_i / self._vv, self._va / self._vv
        error = 3 * noise / self._vv**0.5
        if error * v < 3 * i + 0.5 and conductance * v > 0.5 * i and i > 0.005:
            self._correct(v, i, 0.004, 0.004 * conductance, 0.004 * error)

    def _correct(self, v: float, i: float, rise_v: float, fall_i: float, error: float) -> None:
        """Learn from a chord of the curve, given by its middle and its extent."""
        steepness, resistance, seen = self._steepness, self._resistance, rise_v / fall_i
        middle = steepness * (v + i * resistance - 1)
        if self.age_s >= _FORGET_S:
            self._level = -middle - log(steepness * max(seen - resistance, 0.2 * seen))
        # The gradient must come from the prediction: taken at a noisy reading it biases the fit.
        diode = steepness * exp(min(max(self._level + middle, -10.0), 2.0))
        half = min(steepness * rise_v / (1 + resistance * diode) / 2, 3.0)
        bend = half * half / 6  # a chord is steeper than the tangent at its middle
        predicted = resistance + 1 / (diode * (1 + bend))
        share = 1 - resistance / predicted
        gradient = (
            share,
            share * (1 + middle + 2 * bend),
            share * steepness * i - 1 / predicted,
        )
        miss = max(1 - predicted / seen, -1.0)
        level, log_steepness, resistance_shift = self._filter(
            miss, gradient, (error * predicted / rise_v + 0.01) ** 2
        )
        self._level += level
        self._steepness = min(max(steepness * exp(min(log_steepness, 1.0)), 10.0), 45.0)
        self._resistance = min(max(resistance + resistance_shift, 0.005), 0.3)
        self.age_s = 0.0

    def _filter(
        self, miss: float, gradient: tuple[float, float, float], variance: float
    ) -> list[float]:
        """One Kalman update; gives the change of each parameter."""
        covariance = self._covariance
        for n in range(3):
            drifted = covariance[n][n] + _DRIFT_PER_S[n] * min(self.age_s, 10 * _FORGET_S)
            covariance[n][n] = drifted
        g0, g1, g2 = gradient
        pull = [row[0] * g0 + row[1] * g1 + row[2] * g2 for row in covariance]
        total = max(pull[0] * g0 + pull[1] * g1 + pull[2] * g2, 0.0) + variance
        # A wild point, such as one taken across a cloud's edge, counts for less.
        total = max(total, miss * miss / 4)
        for row in range(3):
            for column in range(3):
                covariance[row][column] -= pull[row] * pull[column] / total
        return [-miss * each / total for each in pull]

    def peak_w(self) -> float | None:
        """The panels' maximum power under the sun of the newest sample, if the fit is fresh."""
        if self.age_s >= _FORGET_S:
            return None
        level, steepness, resistance = self._level, self._steepness, self._resistance
        exponent = level + steepness * (self._v + self._i * resistance - 1)
        photo = self._i + exp(min(exponent, 1.0))
        if photo < 1e-3:
            return 0.0
        diode = 1.3 * photo / steepness
        for _ in range(2):
            i = photo - diode
            v = 1 + (log(diode) - level) / steepness - i * resistance
            diode = i / (steepness * max(v - i * resistance, 0.2))
        return min(v * i * self._unit_v * self._unit_a, 1.4 * self._rated_w)
