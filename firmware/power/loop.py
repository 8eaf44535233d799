"""The power loop: one sample in, one command out, twenty times a second."""

from drivers.stage_values import StageCommand, StageSample
from firmware.power import faults
from firmware.power.available import PanelModel
from firmware.power.config import NO_LIMIT_W, PowerConfig
from firmware.power.daylight import Daylight
from firmware.power.drive import MAX_DUTY
from firmware.power.protection import Protection
from firmware.power.regulator import Regulator
from firmware.power.relays import PanelShedding, RelayBackoff, RelayBank
from firmware.power.search import Hop

_CONTACTS_S = 0.12  # for a relay to stop bouncing and the sensor to see it
_CURRENT_STOPS_S = 2.0
_WELD_CHECK_S = 0.7
_LEAST_FRACTION = 0.002  # of the rating; under a lower limit the gate stays off
_PROBE_EVERY_S, _PROBE_S = 120.0, 3.0
_SHADE_KNOWN_S = 300.0
_MANUAL_DUTY_STEP = 0.02


class PowerLoop:
    """`state` is starting, asleep, switching, searching, tracking, limited, manual or fault."""

    def __init__(self, config: PowerConfig) -> None:
        self.config = config
        self.state = "starting"
        self.command = StageCommand(False, 0.0, 0)
        self.power_w: float | None = None
        self.held_by: str | None = None
        self.regulator = Regulator(config)
        self.relays = RelayBank(config)
        self._protection = Protection(config)
        self._daylight = Daylight(config)
        self._model = PanelModel(config.rated_w)
        self._backoff = None if config.converter else RelayBackoff(config)
        self._shedding = PanelShedding(config) if config.shed_panels else None
        self._limit_w = NO_LIMIT_W
        self._efficiency = config.efficiency
        self._panel_v = self._whole_array = 1.0
        self._check_s = _WELD_CHECK_S if config.relays else 0.0
        self._settle_s = self._stopping_s = self._since_probe_s = 0.0
        self._held_duty: float | None = None
        self._held_relays: int | None = None
        self._trace_points = 0

    @property
    def fault(self) -> faults.Fault | None:
        return self._protection.fault

    @property
    def latched(self) -> bool:
        return self._protection.latched

    def clear_fault(self) -> None:
        self._protection.clear()

    def set_limit(self, limit_w: float | None) -> None:
        """Watts at the bus. What is not a number counts as zero."""
        self._limit_w = NO_LIMIT_W if limit_w is None else limit_w if limit_w > 0 else 0.0

    def hold_duty(self, duty: float | None) -> None:
        self._held_duty = duty

    def hold_relays(self, mask: int | None) -> None:
        self._held_relays = mask

    def request_sweep(self, points: int = 100) -> None:
        self._trace_points = points

    @property
    def sweeping(self) -> bool:
        return self._trace_points > 0

    @property
    def curve(self) -> list[tuple[float, float]]:
        return self.regulator.curve

    @property
    def available_w(self) -> float | None:
        """What the whole array could deliver now, or None if there is no telling."""
        return self._available()[0]

    @property
    def available_age_s(self) -> float:
        """The time since a measurement last corrected `available_w`."""
        return self._available()[1]

    def _available(self) -> tuple[float | None, float]:
        if self.power_w is None or self.state == "fault":
            return None, 0.0
        if self._backoff:
            panel_w = self._backoff.panel_w
            return None if panel_w is None else panel_w * self.config.relays, self._backoff.age_s
        drawn_w, regulator = self.power_w * self._whole_array, self.regulator
        dark = self.state == "limited" and self._panel_v < self.config.min_panel_v
        if dark or self.state == "asleep" or (self.state == "tracking" and regulator.at_peak):
            return drawn_w, 0.0
        schedule = regulator.schedule
        if isinstance(regulator.search, Hop) or (
            schedule.shaded and schedule.since_s < _SHADE_KNOWN_S
        ):
            found_w = (
                max(schedule.found_w, regulator.before_search_w)
                * self._whole_array
                * self._efficiency
            )
            return max(found_w, drawn_w), schedule.since_s
        peak_w = self._model.peak_w() if self._panel_v > self.config.min_panel_v else None
        if peak_w is None:
            return None, 0.0
        return max(peak_w * self._efficiency, drawn_w), self._model.age_s

    def step(self, sample: StageSample, step_s: float) -> StageCommand:
        """`step_s` is the time since the last step; a Pico's floats are too short for a clock."""
        protection = self._protection
        readings = protection.readings(sample)
        protection.watch(sample, readings, self.command, step_s)
        self.relays.rest(step_s)
        power_w = self._measure(sample, readings[0] * readings[1]) if readings else None
        self.power_w = power_w
        if protection.fault:
            self.command = self._stop(protection.fault)
        elif readings and power_w is not None:
            self.command = self._run(sample, readings[0], readings[1], power_w, step_s)
        return self.command

    def _measure(self, sample: StageSample, panel_w: float) -> float:
        if self._backoff is None and not self.command.gate:
            return 0.0
        if sample.bus_v is None or sample.bus_a is None:
            return max(panel_w * self._efficiency, 0.0)
        power_w = sample.bus_v * sample.bus_a
        if panel_w > 0.2 * self.config.rated_w:
            self._efficiency += 0.01 * (power_w / panel_w - self._efficiency)
        return max(power_w, 0.0)

    def _stop(self, fault: faults.Fault) -> StageCommand:
        # The gate goes first, so that the relays open a step later with no current in them.
        if not self.command.gate and self.relays.mask:
            self.relays.switch(0)
        self.held_by = fault.reason
        self._check_s = _WELD_CHECK_S if self.config.relays else 0.0
        return self._idle("fault")

    def _idle(self, state: str) -> StageCommand:
        self.state = state
        return StageCommand(False, 0.0, self.relays.mask)

    def _run(
        self, sample: StageSample, volts: float, amps: float, power_w: float, step_s: float
    ) -> StageCommand:
        self._panel_v, self.held_by = volts, None
        if sample.bus_v and not self.command.gate:
            self.regulator.drive.set_bus(sample.bus_v)
        ceiling_w, cause = self._protection.ceiling(sample)
        limit_w = min(self._allowed_w(step_s), ceiling_w)
        if self.config.relays:
            switching = self._run_relays(volts, amps, power_w, limit_w, step_s)
            if switching:
                return switching
        if self._backoff:
            manual = self._held_relays is not None
            limited = self.relays.closed < self.config.relays
            command = self._idle("manual" if manual else "limited" if limited else "tracking")
        else:
            headroom_w = self._protection.panel_headroom_w(volts, amps)
            if headroom_w < limit_w - power_w and amps > self.config.trickle_a:
                ceiling_w, cause = 0.0, "the panel current limit"
            else:
                headroom_w = limit_w - power_w
            command = self._run_converter(volts, amps, limit_w, headroom_w, step_s)
        if self.state == "limited" and ceiling_w <= limit_w:
            self.held_by = cause
        return command

    def _allowed_w(self, step_s: float) -> float:
        """The limit, lifted briefly now and then if the site lets the array measure its peak."""
        if self.config.probe_above_limit and self.config.converter:
            if self.state == "limited" or self._since_probe_s < 0:
                self._since_probe_s += step_s
            if self._since_probe_s > _PROBE_EVERY_S:
                self._since_probe_s = -_PROBE_S
            if self._since_probe_s < 0:
                return NO_LIMIT_W
        return self._limit_w

    def _run_relays(
        self, volts: float, amps: float, power_w: float, limit_w: float, step_s: float
    ) -> StageCommand | None:
        """A command while the relays need the stage, or None once they are as they should be."""
        if self._settle_s > 0:
            self._settle_s -= step_s
            return self._idle("switching")
        if self._daylight.is_morning(volts * amps, step_s) and self._held_relays is None:
            self._check_s = _WELD_CHECK_S
        mask = self._wanted_mask(power_w, limit_w, step_s)
        if mask != self.relays.mask:
            self._switch(mask, amps, step_s)
            return self._idle("switching")
        if mask:
            return None
        if self._check_s > 0:
            return self._check_for_weld(volts, step_s)
        if self._backoff:
            return None
        return self._idle("starting" if self._held_relays is None else "manual")

    def _wanted_mask(self, power_w: float, limit_w: float, step_s: float) -> int:
        relays, count = self.relays, self.config.relays
        if self._check_s > 0:
            return relays.toward_mask(0)
        if self._backoff:
            self._backoff.observe(relays.closed, power_w, step_s)
            count = self._backoff.count(relays.closed, limit_w)
        elif self._shedding and self.state == "searching":
            count = relays.closed
        elif self._shedding:
            count = self._shedding.count(relays.closed, limit_w, self.available_w, step_s)
        if self._held_relays is not None:
            return relays.toward_mask(self._held_relays)
        return relays.toward_count(count)

    def _switch(self, mask: int, amps: float, step_s: float) -> None:
        if self.config.converter and (self.command.gate or amps > 5 * self.config.trickle_a):
            self._stopping_s += step_s
            if self._stopping_s > _CURRENT_STOPS_S:
                self._stopping_s = 0.0
                self._protection.trip(faults.NO_RESPONSE)
            return
        self.relays.switch(mask)
        self._settle_s, self._stopping_s = _CONTACTS_S, 0.0
        self._whole_array = self.config.relays / max(self.relays.closed, 1)

    def _check_for_weld(self, volts: float, step_s: float) -> StageCommand:
        """Load whatever voltage is left with every relay open: only a panel keeps it up."""
        self._check_s -= step_s
        if not self.config.converter or self._check_s <= 0:
            return self._idle("starting")
        if not self.command.gate:
            if volts < 1.5 * self.config.min_panel_v:
                self._check_s = 0.0
                return self._idle("starting")
            self.regulator.drive.aim(0.75 * volts)
        self.state = "starting"
        return StageCommand(True, self.regulator.drive.duty(), 0)

    def _run_converter(
        self, volts: float, amps: float, limit_w: float, headroom_w: float, step_s: float
    ) -> StageCommand:
        config, regulator, daylight = self.config, self.regulator, self._daylight
        self._model.observe(volts, amps * self._whole_array, step_s)
        if self._held_duty is not None:
            return self._ramp_duty(self._held_duty)
        if limit_w < _LEAST_FRACTION * config.rated_w:
            return self._idle("limited")
        if not (daylight.awake or self._trace_points):
            daylight.watch_voltage(volts, step_s)
            return self._idle("asleep")
        resuming = not self.command.gate or self.state == "manual"
        if resuming or (self._trace_points and not regulator.tracing):
            regulator.start_sweep(self._trace_points)
        duty = regulator.step(volts, amps, headroom_w, limit_w >= config.rated_w, step_s)
        if self._trace_points and not regulator.tracing:
            self._trace_points = 0
        if not regulator.schedule.shaded:
            self._model.learn(regulator.slope, self._whole_array, step_s)
        daylight.watch_power(volts * amps, regulator.limited, step_s)
        searching = regulator.search is not None
        self.state = "searching" if searching else "limited" if regulator.limited else "tracking"
        return StageCommand(True, duty, self.relays.mask)

    def _ramp_duty(self, wanted: float) -> StageCommand:
        if not wanted > 0:
            return self._idle("manual")
        self.state = "manual"
        duty = min(wanted, self.command.duty + _MANUAL_DUTY_STEP, MAX_DUTY)
        return StageCommand(True, duty, self.relays.mask)
