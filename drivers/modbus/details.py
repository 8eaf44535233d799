"""Volts, phases and apparent power: which values are believed, and when they are read."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from drivers.hal import Clock
from drivers.modbus.device import Device
from drivers.modbus.faults import DeviceError
from drivers.modbus.profile import Sums

MAX_METER_W = 1e8
_LEAST_LIVE_VOLTS = 50.0  # an unwired phase picks up a little
_MAX_VOLTS = 1e5
# An inverter's voltage above this is between two lines: 400 V less 10 % is 360, and 277 V to
# neutral with 10 % more is 305.
_MOST_VOLTS_TO_NEUTRAL = 330.0
CONTROL_PERIOD_S = 2.0  # the longest between readings, for a voltage, phase or kVA limit
_JITTER_S = 0.05  # of a poll's start; with none, every poll at 1 s would read them
# Failures in a row after which control's requests become as rare as any. Each may hold the line
# for a timeout.
_MOST_PROMPT_FAILURES = 3


class Pace(NamedTuple):
    """How often details are read for display. More often delays the power on a slow line."""

    least_period_s: float
    most_of_line: float  # as a fraction of its time


OFTEN, SELDOM = Pace(5.0, 0.02), Pace(30.0, 0.001)


class Details(NamedTuple):
    """The fields of a `MeterReading` that `details_age_s` dates."""

    voltage_v: float | None = None
    phase_voltages_v: tuple[float, ...] = ()
    phase_powers_w: tuple[float, ...] = ()
    apparent_va: float | None = None


class DetailPoller:
    """Keeps the newest values of quantities that need not be read at every poll."""

    def __init__(
        self, quantities: Sequence[Sums], pace: Pace, clock: Clock, *, for_control: bool
    ) -> None:
        self.values: list[float | None] = [None] * len(quantities)
        self.age_s = 0.0  # at the last poll
        self._quantities = quantities
        self._pace = pace
        self._clock = clock
        self._for_control = for_control
        self._failures = 0
        self._read_s = self._polled_s = self._due_s = -math.inf

    def poll(self, device: Device, at_s: float) -> None:
        """Read them if they are due. A failure leaves them unknown, and never costs the power."""
        is_first, next_poll_s = self._polled_s == -math.inf, 2 * at_s - self._polled_s
        self._polled_s = at_s
        if is_first and self._pace is SELDOM and not self._for_control:
            return  # the first round of a crowded line is for power alone
        is_prompt = self._for_control and self._failures < _MOST_PROMPT_FAILURES
        would_be_late = next_poll_s - self._read_s > CONTROL_PERIOD_S + _JITTER_S
        if at_s >= self._due_s or (is_prompt and (would_be_late or self._failures)):
            self._read(device)
            self._read_s = at_s
        self.age_s = at_s - self._read_s

    def _read(self, device: Device) -> None:
        start_s = self._clock()
        try:
            self.values, self._failures = device.measure(*self._quantities), 0
        except DeviceError:
            self.values = [None] * len(self._quantities)
            self._failures += 1
        period_s, most_of_line = self._pace
        self._due_s = start_s + max(period_s, (self._clock() - start_s) / most_of_line)


def plausible_details(
    volts: float | None,
    apparent_va: float | None,
    phase_volts: Sequence[float | None],
    phase_w: Sequence[float | None],
) -> Details:
    """Keep what is a number in range. A phase that is not connected is not in the mean."""
    voltages_v = _phases(phase_volts, 0.0, _MAX_VOLTS)
    if not (volts and 0 < volts <= _MAX_VOLTS):
        live_v = [each for each in voltages_v if each >= _LEAST_LIVE_VOLTS]
        volts = round(sum(live_v) / len(live_v), 2) if live_v else None
    is_plausible = apparent_va is not None and abs(apparent_va) <= MAX_METER_W
    return Details(
        volts,
        voltages_v if any(voltages_v) else (),
        _phases(phase_w, -MAX_METER_W, MAX_METER_W),
        abs(apparent_va or 0.0) if is_plausible else None,
    )


def phase_volts_to_neutral(volts: Sequence[float | None]) -> tuple[float, ...]:
    """Return an inverter's live phases. A single-phase one may use any of the three registers."""
    live_v = [each for each in volts if each and each >= _LEAST_LIVE_VOLTS]
    if not live_v or max(live_v) > _MOST_VOLTS_TO_NEUTRAL:
        return ()
    return tuple(live_v) if len(live_v) == 1 else _phases(volts, _LEAST_LIVE_VOLTS, _MAX_VOLTS)


def _phases(values: Sequence[float | None], lowest: float, highest: float) -> tuple[float, ...]:
    """Return L1 onwards, or nothing if a gap would put a value on the wrong phase."""
    known = [each + 0.0 for each in values if each is not None and lowest <= each <= highest]
    return tuple(known) if len(known) <= 3 and known == list(values[: len(known)]) else ()
