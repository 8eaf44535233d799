"""Turns a wanted panel voltage into a duty cycle: panel volts = bus volts x (1 - D) / D."""

from firmware.power.config import PowerConfig

MAX_DUTY = 0.95
_MIN_DUTY = 0.02


class Drive:
    def __init__(self, config: PowerConfig) -> None:
        self.floor_v = config.min_panel_v
        self.calibrated = False
        self._steps = config.duty_steps
        self._nominal_v = self._bus_v = config.bus_v
        self._ratio = self._last_ratio = self._applied_ratio = 1.0

    @property
    def volts(self) -> float:
        return self._ratio * self._bus_v

    @property
    def resolution(self) -> float:
        """The fraction by which one duty step moves the voltage."""
        return (1 + self._ratio) * (1 + self._ratio) / (self._ratio * self._steps)

    def aim(self, volts: float) -> None:
        ratio = max(volts, self.floor_v) / self._bus_v
        self._ratio = min(max(ratio, 1 / MAX_DUTY - 1), 1 / _MIN_DUTY - 1)

    def open_circuit(self) -> None:
        self._ratio = 1 / _MIN_DUTY - 1

    def set_bus(self, bus_v: float) -> None:
        self._bus_v, self.calibrated = bus_v, True

    def learn_bus(self, panel_v: float) -> None:
        """While current flows, the panel voltage shows the bus voltage with every drop in it."""
        if abs(self._applied_ratio - self._last_ratio) < 0.05 * self._applied_ratio:
            seen_v = panel_v / self._applied_ratio
            if 0.6 * self._nominal_v < seen_v < 1.5 * self._nominal_v:
                self._bus_v += 0.2 * (seen_v - self._bus_v)

    def duty(self, offset: float = 0.0) -> float:
        """The nearest duty step to the aim, shifted for now by a fraction of the voltage."""
        duty = round(self._steps / (1 + self._ratio * (1 + offset))) / self._steps
        duty = min(max(duty, _MIN_DUTY), MAX_DUTY)
        self._last_ratio, self._applied_ratio = self._applied_ratio, 1 / duty - 1
        return duty
