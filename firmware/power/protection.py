"""Trips on a fault, and decides when the stage may start again."""

from drivers.stage_values import StageCommand, StageSample
from firmware.power import faults
from firmware.power.config import NO_LIMIT_W, PowerConfig
from firmware.power.faults import Fault
from firmware.power.plausibility import Plausibility

_BLIND_S = 0.25  # one garbled I2C transfer should not stop the array
_LONGEST_RETRY_S = 300.0
_FORGIVE_S = 600.0
_FOLD_BACK = 0.9  # of a current's trip level


class Protection:
    def __init__(self, config: PowerConfig) -> None:
        self.fault: Fault | None = None
        self.latched = False
        self._config = config
        self._plausibility = Plausibility(config)
        self._trips: dict[str, int] = {}
        self._wait_s = self._calm_s = self._blind_s = 0.0
        self._bus_v = config.bus_v

    def clear(self) -> None:
        self.fault, self.latched = None, False
        self._trips = {}
        self._plausibility = Plausibility(self._config)

    def readings(self, sample: StageSample) -> tuple[float, float] | None:
        """The panels' volts and amps, if every fitted sensor has answered."""
        volts, amps, config = sample.panel_v, sample.panel_a, self._config
        if volts is None or amps is None or not _is_number(volts + amps):
            return None
        if config.bus_sensor and not (_is_number(sample.bus_v) and _is_number(sample.bus_a)):
            return None
        if config.thermistor and not _is_number(sample.heatsink_c):
            return None
        return volts, amps

    def watch(
        self,
        sample: StageSample,
        readings: tuple[float, float] | None,
        command: StageCommand,
        step_s: float,
    ) -> None:
        cause = self._panel_fault(sample) or self._bus_fault(sample) or self._other_fault(sample)
        if readings is None:
            self._blind_s += step_s
            if self.fault or self._blind_s > _BLIND_S:
                cause = cause or faults.SENSOR_LOST
        else:
            # It drains slowly, so that a sensor which answers only now and then trips too.
            self._blind_s = min(max(self._blind_s - step_s / 2, 0.0), _BLIND_S)
            volts, amps = readings
            cause = cause or self._plausibility.check(volts, amps, sample.bus_a, command, step_s)
        if cause:
            self.trip(cause)
            return
        self._calm_s += step_s
        if self.fault is None:
            if self._trips and self._calm_s > _FORGIVE_S:
                self._trips = {}
        elif not self.latched and self._calm_s >= self._wait_s:
            self.fault = None
            self._plausibility = Plausibility(self._config)

    def trip(self, fault: Fault) -> None:
        self._calm_s = 0.0
        # While stopped, the first cause stands, unless the new one can never be retried.
        if self.latched or (self.fault and fault.latch_after != 1):
            return
        trips = self._trips[fault.name] = self._trips.get(fault.name, 0) + 1
        self.fault = fault
        self.latched = trips == fault.latch_after
        self._wait_s = min(fault.retry_s * (1 << min(trips - 1, 8)), _LONGEST_RETRY_S)

    def _panel_fault(self, sample: StageSample) -> Fault | None:
        config, volts, amps = self._config, sample.panel_v, sample.panel_a
        if amps is not None:
            if amps > config.max_panel_a:
                return faults.OVER_CURRENT
            if amps < -5 * config.trickle_a:
                return faults.REVERSE_CURRENT
        if volts is not None and volts > config.max_panel_v * (0.97 if self.fault else 1):
            return faults.PANEL_OVER_VOLTAGE
        return None

    def _bus_fault(self, sample: StageSample) -> Fault | None:
        config, volts, amps = self._config, sample.bus_v, sample.bus_a
        if volts is None or amps is None:
            return None
        leapt, self._bus_v = volts > 1.15 * self._bus_v, volts
        if amps > config.max_bus_a:
            return faults.OVER_CURRENT
        if amps < -0.02 * config.max_bus_a - config.trickle_a:  # the gate driver draws a little
            return faults.REVERSE_CURRENT
        margin = 0.03 if self.fault else 0.0
        if volts > config.max_bus_v * (1 - margin):
            # A battery's voltage cannot leap; a bare capacitor's does.
            bare = leapt and amps < config.trickle_a
            return faults.BATTERY_REMOVED if bare else faults.BUS_OVER_VOLTAGE
        return faults.BATTERY_REMOVED if volts < config.min_bus_v * (1 + margin) else None

    def _other_fault(self, sample: StageSample) -> Fault | None:
        config = self._config
        hot = self.fault is faults.OVER_TEMPERATURE
        highest_c = config.derate_c if hot else config.max_heatsink_c
        if sample.heatsink_c is not None and sample.heatsink_c > highest_c:
            return faults.OVER_TEMPERATURE
        return faults.HARDWARE_TRIP if sample.tripped else None

    def ceiling(self, sample: StageSample) -> tuple[float, str]:
        """The most power that keeps the heatsink and the bus current clear of their trips."""
        config, heatsink_c = self._config, sample.heatsink_c
        bus_w = _FOLD_BACK * config.max_bus_a * (sample.bus_v or config.bus_v)
        heat_w = NO_LIMIT_W
        if heatsink_c is not None and heatsink_c > config.derate_c:
            span_k = config.max_heatsink_c - config.derate_c
            heat_w = config.rated_w * (config.max_heatsink_c - heatsink_c) / span_k
        return (heat_w, "a hot heatsink") if heat_w < bus_w else (bus_w, "the bus current limit")

    def panel_headroom_w(self, volts: float, amps: float) -> float:
        """How much more power keeps the panel current clear of its trip."""
        return (_FOLD_BACK * self._config.max_panel_a - amps) * max(volts, self._config.min_panel_v)


def _is_number(value: float | None) -> bool:
    return value is not None and -1e9 < value < 1e9
