"""The power loop and its stage, as one of the site's arrays."""

from msgspec import Struct

from drivers.hal import ArrayReading, Clock, Finding, PowerStage
from drivers.stage_values import StageSample
from firmware.config.converter import ConverterSettings
from firmware.power.config import STEP_S
from firmware.power.curve import peaks
from firmware.power.loop import PowerLoop

__all__ = ["STEP_S", "BenchView", "ConverterArray", "ConverterSettings"]

LIMIT_LIFE_S = 5.0
_REPORT_EVERY_S = 0.2
_RETRACE_S = 60.0
_TRACE_POINTS = 40


class BenchView(Struct, frozen=True):
    """The inside of a converter. None is unknown."""

    name: str
    state: str
    fault: str | None
    panel_v: float | None
    panel_a: float | None
    bus_v: float | None
    bus_a: float | None
    heatsink_c: float | None
    gate: bool
    duty: float
    relays: list[bool]
    relay_operations: list[int]
    searches: int
    search_cost_wh: float
    curve: list[tuple[float, float]]  # volts and amps of the last whole sweep, or else scan
    peaks: list[tuple[float, float]]
    latched: bool
    held_by: str | None
    charge_stage: str
    battery_c: float | None


class ConverterArray:
    """A `hal.Array`. One thread calls `tick`; others only swap whole values, so it never waits."""

    def __init__(
        self, settings: ConverterSettings, stage: PowerStage, clock: Clock, fallback_w: float | None
    ) -> None:
        self.name = settings.name
        self.loop = PowerLoop(settings.power_config())
        self._stage = stage
        self._clock = clock
        self._fallback_w = fallback_w
        self._limit = (fallback_w, 0.0)  # and when it expires
        self._sample = StageSample(None, None)
        self._reading: ArrayReading | None = None
        self._ticked_s: float | None = None
        self._unreported_s = self._unreported_j = 0.0
        self._closed = self._clear_wanted = False
        self._may_pass_limit = settings.probe_above_limit
        self._curve_wanted = False
        self._traced_s = -_RETRACE_S
        self._whole_curve: list[tuple[float, float]] = []

    def set_limit(self, limit_w: float | None) -> None:
        self._limit = (limit_w, self._clock() + LIMIT_LIFE_S)

    def set_fallback(self, limit_w: float) -> None:
        self._fallback_w = limit_w

    def read(self) -> ArrayReading | None:
        return self._reading

    def tick(self) -> None:
        if self._closed:
            return
        now_s = self._clock()
        step_s = STEP_S if self._ticked_s is None else now_s - self._ticked_s
        self._ticked_s = now_s
        limit_w, expires_s = self._limit
        if now_s >= expires_s:
            limit_w = self._fallback_w
        if self._clear_wanted:
            self._clear_wanted = False
            self.loop.clear_fault()
        if self._curve_wanted:
            self._start_trace(now_s)
        was_sweeping = self.loop.sweeping
        self.loop.set_limit(None if was_sweeping and self._may_pass_limit else limit_w)
        try:
            self._sample = self._stage.sample()
            self._stage.apply(self.loop.step(self._sample, step_s))
        except BaseException:
            self._stage.make_safe()
            raise
        if was_sweeping and not self.loop.sweeping:
            self._whole_curve = self.loop.curve
        self._report(now_s, step_s)

    def clear_fault(self) -> str | None:
        """Have the next tick clear the fault. Returns its reason, or None if there is none."""
        fault = self.loop.fault
        self._clear_wanted = fault is not None
        return fault.reason if fault else None

    def ask_for_curve(self) -> None:
        """A search sees only a few points. A whole curve costs energy, so it waits for a viewer."""
        self._curve_wanted = True

    def _start_trace(self, now_s: float) -> None:
        loop = self.loop
        running = loop.config.converter and loop.command.gate
        if running and now_s - self._traced_s >= _RETRACE_S:
            self._traced_s = now_s
            loop.request_sweep(_TRACE_POINTS)
        self._curve_wanted = False

    def _report(self, now_s: float, step_s: float) -> None:
        """Publish the mean of a few steps: one alone may be a dip, or part of a scan."""
        loop = self.loop
        if loop.power_w is None:
            return
        self._unreported_s += step_s
        self._unreported_j += loop.power_w * step_s
        if self._unreported_s < _REPORT_EVERY_S - STEP_S / 2:
            return
        power_w = self._unreported_j / self._unreported_s
        self._unreported_s = self._unreported_j = 0.0
        available_w = loop.available_w
        self._reading = ArrayReading(
            at_s=now_s,
            power_w=power_w,
            available_w=None if available_w is None else max(available_w, power_w),
            available_age_s=loop.available_age_s,
            state=loop.state,
            held_by=loop.held_by,
        )

    def close(self) -> None:
        """Call it once the thread that ticks has stopped."""
        self._closed = True
        self._stage.make_safe()

    def health(self) -> Finding:
        fault, held_by = self.loop.fault, self.loop.held_by
        if fault:
            then = (
                "Then run `fairsun clear`." if self.loop.latched else "It will try again by itself."
            )
            return Finding(
                self.name, "fault", f"stopped by {fault.reason}.", f"{fault.remedy} {then}"
            )
        if held_by:
            return Finding(
                self.name,
                "ok" if self.loop.charge_limited else "warning",
                f"held back by {held_by}.",
            )
        return Finding(self.name, "ok", f"{self.loop.state}.")

    def bench_view(self) -> BenchView:
        loop, sample = self.loop, self._sample
        command, fault, curve = loop.command, loop.fault, self._whole_curve or loop.curve
        return BenchView(
            name=self.name,
            state=loop.state,
            fault=fault.name if fault else None,
            panel_v=sample.panel_v,
            panel_a=sample.panel_a,
            bus_v=sample.bus_v,
            bus_a=sample.bus_a,
            heatsink_c=sample.heatsink_c,
            gate=command.gate,
            duty=command.duty,
            relays=[bool(command.relays >> bit & 1) for bit in range(loop.config.relays)],
            relay_operations=list(loop.relays.operations),
            searches=loop.scanner.searches,
            search_cost_wh=loop.scanner.cost_wh,
            curve=curve,
            peaks=peaks(curve),
            latched=loop.latched,
            held_by=loop.held_by,
            charge_stage=loop.charge_stage,
            battery_c=sample.battery_c,
        )
