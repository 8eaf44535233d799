"""Checks that the plant does what it is told. They catch faults that no single reading shows."""

from drivers.stage_values import StageCommand
from firmware.power import faults
from firmware.power.config import PowerConfig

_FROZEN_STEPS = 20
_WELDED_S = 0.3  # longer than a relay takes to open and a sensor to notice
_UNMOVED_S = 0.4


class Plausibility:
    def __init__(self, config: PowerConfig) -> None:
        self._config = config
        self._command = StageCommand(False, 0.0, 0)
        self._volts = self._amps = 0.0
        self._bus_a: float | None = None
        self._panel_repeats = self._bus_repeats = 0
        self._switched = False
        self._leak_s = self._unmoved_s = 0.0
        self._asked = self._answered = 0.0

    def check(
        self, volts: float, amps: float, bus_a: float | None, command: StageCommand, step_s: float
    ) -> faults.Fault | None:
        """`command` is the one that was in force while these readings were taken."""
        fault = None
        if self._is_frozen(volts, amps, bus_a, command):
            fault = faults.SENSOR_FROZEN
        elif self._is_welded(amps, command, step_s):
            fault = faults.RELAY_WELDED
        elif self._is_unresponsive(volts, amps, command, step_s):
            fault = faults.NO_RESPONSE
        self._command, self._volts, self._amps, self._bus_a = command, volts, amps, bus_a
        return fault

    def _is_frozen(
        self, volts: float, amps: float, bus_a: float | None, command: StageCommand
    ) -> bool:
        """A quiet sensor may repeat itself, but not while the current is being changed."""
        if command.relays != self._command.relays:
            self._switched = True
        if amps != self._amps:
            self._panel_repeats, self._switched = 0, False
        if bus_a is None or bus_a != self._bus_a:
            self._bus_repeats = 0
        stirred = self._switched or command.duty != self._command.duty
        least_a = (
            self._config.trickle_a if volts == self._volts else 0.05 * self._config.max_panel_a
        )
        if stirred and amps > least_a:
            self._panel_repeats += 1
            self._bus_repeats += amps > 0.05 * self._config.max_panel_a
        # At the peak the bus current hardly feels the duty, so it gets far longer.
        return self._panel_repeats > _FROZEN_STEPS or self._bus_repeats > 10 * _FROZEN_STEPS

    def _is_welded(self, amps: float, command: StageCommand, step_s: float) -> bool:
        # Voltage alone proves nothing: the input capacitor keeps its charge for minutes.
        leaking = self._config.relays and not command.relays and amps > self._config.trickle_a
        self._leak_s = self._leak_s + step_s if leaking and amps != self._amps else 0.0
        return self._leak_s > _WELDED_S

    def _is_unresponsive(
        self, volts: float, amps: float, command: StageCommand, step_s: float
    ) -> bool:
        duty, last_duty = command.duty, self._command.duty
        if not (command.gate and duty and last_duty):
            self._asked = self._answered = self._unmoved_s = 0.0
            return False
        expected_v = self._config.bus_v * (1 - duty) / duty
        self._unmoved_s = self._unmoved_s + step_s if expected_v < 0.6 * volts else 0.0
        if self._unmoved_s > _UNMOVED_S:
            return True
        # At light load a real inductor's current stops each cycle, and the voltage barely moves.
        if amps < 0.1 * self._config.max_panel_a or volts <= 0 or amps == self._amps:
            return False
        self._asked += min(abs(duty - last_duty) / (duty * (1 - duty)), 0.02)
        self._answered += abs(volts - self._volts) / volts
        if self._asked < 0.25:
            return False
        ignored = self._answered < 0.15 * self._asked
        self._asked = self._answered = 0.0
        return ignored
