"""The power loop: one sample in, one command out, twenty times a second."""

from drivers.stage_values import StageCommand, StageSample
from firmware.power.available import PanelModel
from firmware.power.config import NO_LIMIT_W, PowerConfig
from firmware.power.daylight import Daylight
from firmware.power.drive import MAX_DUTY
from firmware.power.faults import Fault
from firmware.power.protection import Protection
from firmware.power.regulator import Regulator
from firmware.power.relays import PanelShedding, RelayBackoff
from firmware.power.switchgear import Switchgear

_LEAST_FRACTION = 0.002  # of the rating; under a lower limit the gate stays off
_PROBE_EVERY_S, _PROBE_S = 120.0, 3.0
_MANUAL_DUTY_STEP = 0.02


class PowerLoop:
    """`state` is starting, asleep, switching, searching, tracking, limited, manual or fault."""

    def __init__(self, config: PowerConfig) -> None:
        self.config = config
        self.state = "starting"
        self.command = StageCommand(False, 0.0, 0)
        self.power_w: float | None = None
        self.held_by: str | None = None  # a protection that stops or lowers the output
        self._regulator = Regulator(config)
        self._protection = Protection(config)
        self._switchgear = Switchgear(config, self._regulator.drive, self._protection)
        self.scout, self.relays = self._regulator.scout, self._switchgear.bank
        self._daylight = Daylight(config)
        self._model = PanelModel(config.rated_w)
        self._backoff = None if config.converter else RelayBackoff(config)
        self._shedding = PanelShedding(config) if config.shed_panels else None
        self._limit_w = NO_LIMIT_W
        self._efficiency = config.efficiency
        self._whole_array = 1.0  # all the panels over those connected
        self._panel_v = self._since_probe_s = 0.0
        self._held_duty: float | None = None
        self._panels = config.relays
        self._trace_points = 0

    def set_limit(self, limit_w: float | None) -> None:
        """Watts at the bus. What is not a number counts as zero."""
        self._limit_w = NO_LIMIT_W if limit_w is None else limit_w if limit_w > 0 else 0.0

    @property
    def fault(self) -> Fault | None:
        return self._protection.fault

    @property
    def latched(self) -> bool:
        return self._protection.latched

    def clear_fault(self) -> None:
        self._protection.clear()

    def hold_duty(self, duty: float | None) -> None:
        self._held_duty = duty

    def hold_relays(self, mask: int | None) -> None:
        self._switchgear.held_mask = mask

    def request_sweep(self, points: int = 100) -> None:
        self._trace_points = points

    @property
    def sweeping(self) -> bool:
        return self._trace_points > 0

    @property
    def curve(self) -> list[tuple[float, float]]:
        return self.scout.curve

    @property
    def available_w(self) -> float | None:
        """What the whole array could deliver now, or None if there is no telling."""
        return self._available()[0]

    @property
    def available_age_s(self) -> float:
        """The time since a measurement last corrected `available_w`."""
        return self._available()[1]

    def _available(self) -> tuple[float | None, float]:
        if self.power_w is None or self.state in ("fault", "starting"):
            return None, 0.0
        if self._backoff:
            return self._backoff.available_w, self._backoff.age_s
        drawn_w = self.power_w * self._whole_array
        if self.state == "asleep" or (self.state == "tracking" and self._regulator.at_peak):
            return drawn_w, 0.0
        if self._panel_v < self.config.min_panel_v and not self.command.gate:
            dark = self.state == "limited"  # rather than cut off by the relays
            return 0.0 if dark else None, 0.0
        peak_w: float | None = self.scout.known_peak_w * self._whole_array
        age_s = 0.0 if self.scout.search else self.scout.schedule.since_s
        if not peak_w:
            peak_w, age_s = self._model.peak_w(), self._model.age_s
        return (None, 0.0) if peak_w is None else (max(peak_w * self._efficiency, drawn_w), age_s)

    def step(self, sample: StageSample, step_s: float) -> StageCommand:
        """`step_s` is the time since the last step; a Pico's floats are too short for a clock."""
        protection = self._protection
        readings = protection.readings(sample)
        protection.watch(sample, readings, self.command, step_s)
        self.relays.rest(step_s)
        power_w = self._measure(sample, readings[0] * readings[1]) if readings else None
        self.power_w = power_w
        if protection.fault:
            self._switchgear.trip(self.command)
            self.command, self.held_by = self._idle("fault"), protection.fault.reason
        elif readings and power_w is not None:
            self.command = self._run(sample, readings[0], readings[1], power_w, step_s)
        return self.command

    def _measure(self, sample: StageSample, panel_w: float) -> float:
        if sample.bus_v is None or sample.bus_a is None:
            power_w = panel_w * self._efficiency
        else:
            power_w = sample.bus_v * sample.bus_a
            if panel_w > 0.2 * self.config.rated_w:
                seen = min(max(power_w / panel_w, 0.5), 1.05)
                self._efficiency += 0.01 * (seen - self._efficiency)
        # With nothing switched on, so little is the sensor's offset, not energy to be billed.
        switched_on = self.command.relays if self._backoff else self.command.gate
        return power_w if power_w > (0.0 if switched_on else 0.01 * self.config.rated_w) else 0.0

    def _idle(self, state: str) -> StageCommand:
        self.state = state
        return StageCommand(False, 0.0, self.relays.mask)

    def _run(
        self, sample: StageSample, volts: float, amps: float, power_w: float, step_s: float
    ) -> StageCommand:
        self._panel_v, self.held_by = volts, None
        if sample.bus_v and not self.command.gate:
            self._regulator.drive.set_bus(sample.bus_v)
        ceiling_w, cause = self._protection.ceiling(sample)
        limit_w = min(self._allowed_w(step_s), ceiling_w)
        command = self._run_relays(volts, amps, power_w, limit_w, step_s)
        if command is None:
            headroom_w = self._protection.panel_headroom_w(volts, amps)
            if headroom_w < limit_w - power_w:
                ceiling_w, cause = 0.0, "the panel current limit"
            else:
                headroom_w = limit_w - power_w
            command = self._run_converter(volts, amps, limit_w, headroom_w, step_s)
        if self.state == "limited" and ceiling_w <= limit_w:
            self.held_by = cause
        return command

    def _allowed_w(self, step_s: float) -> float:
        """The limit, lifted briefly now and then if the site lets the array measure its peak."""
        if not (self.config.probe_above_limit and self.config.converter):
            return self._limit_w
        if self.state == "limited" or self._since_probe_s < 0:
            self._since_probe_s += step_s
        if self._since_probe_s > _PROBE_EVERY_S:
            self._since_probe_s = -_PROBE_S
        return NO_LIMIT_W if self._since_probe_s < 0 else self._limit_w

    def _run_relays(
        self, volts: float, amps: float, power_w: float, limit_w: float, step_s: float
    ) -> StageCommand | None:
        """The command, unless it is the converter's turn."""
        switchgear, panels, closed = self._switchgear, self.config.relays, self.relays.closed
        if not panels:
            return None
        count = self._wanted_panels(power_w, limit_w, step_s)
        command = switchgear.step(count, volts, amps, self.command, step_s)
        manual = switchgear.held_mask is not None
        if command:
            self.state = "starting" if switchgear.checking else "switching"
        elif self._backoff:
            command = self._idle(
                "manual" if manual else "limited" if closed < panels else "tracking"
            )
        elif not closed:
            command = self._idle("manual" if manual else "starting")
        else:
            self._whole_array = panels / closed
        return command

    def _wanted_panels(self, power_w: float, limit_w: float, step_s: float) -> int:
        closed = self.relays.closed
        if self.state in ("switching", "searching"):  # the power says nothing just now
            return self._panels
        if self._backoff:
            self._panels = self._backoff.count(closed, power_w, limit_w, step_s)
        elif self._shedding:
            self._panels = self._shedding.count(closed, limit_w, self.available_w, step_s)
        return self._panels

    def _run_converter(
        self, volts: float, amps: float, limit_w: float, headroom_w: float, step_s: float
    ) -> StageCommand:
        config, regulator, scout = self.config, self._regulator, self.scout
        self._model.observe(volts, amps * self._whole_array, step_s)
        if self._held_duty is not None:
            return self._ramp_duty(self._held_duty)
        if limit_w < _LEAST_FRACTION * config.rated_w:
            return self._idle("limited")
        if not (self._daylight.awake or self._trace_points):
            self._daylight.watch_voltage(volts, step_s)
            return self._idle("asleep")
        resuming = not self.command.gate or self.state == "manual"
        if resuming or (self._trace_points and not scout.tracing):
            scout.sweep(self._trace_points)
        duty = regulator.step(volts, amps, headroom_w, limit_w, step_s)
        if self._trace_points and not scout.tracing:
            self._trace_points = 0
        if not scout.shaded:
            self._model.learn(regulator.slope, self._whole_array, step_s)
        self._daylight.watch_power(volts, amps, regulator.limited, step_s)
        self.state = "searching" if scout.search else "limited" if regulator.limited else "tracking"
        return StageCommand(True, duty, self.relays.mask)

    def _ramp_duty(self, wanted: float) -> StageCommand:
        if not wanted > 0:
            return self._idle("manual")
        self.state = "manual"
        duty = min(wanted, self.command.duty + _MANUAL_DUTY_STEP, MAX_DUTY)
        return StageCommand(True, duty, self.relays.mask)
