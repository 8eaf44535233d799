"""A meter on Modbus."""

import math

from drivers.hal import MeterReading
from drivers.modbus.details import (
    MAX_METER_W,
    OFTEN,
    SELDOM,
    DetailPoller,
    Details,
    plausible_details,
)
from drivers.modbus.device import Device
from drivers.modbus.faults import DeviceError
from drivers.modbus.part import Attachment, ModbusPart
from drivers.modbus.profile import MeterRole

_MAX_COUNTER_WH = 1e13  # ten years at MAX_METER_W; more is a device's mark for "unknown"
# Counters cost a request of their own, which a slow line cannot spare at every reading.
_COUNTER_PERIOD_S = 30.0
# A longer wait between readings is a silence. If less, a crowded line's turns would pass for one.
_SILENCE_S = 10.0


def plausible_counter(counter_wh: float | None) -> float | None:
    return counter_wh if counter_wh is not None and 0 <= counter_wh <= _MAX_COUNTER_WH else None


class ModbusMeter(ModbusPart):
    def __init__(
        self,
        at: Attachment,
        role: MeterRole,
        *,
        invert: bool,
        urgent: bool,
        counters: bool,
        reads_phases: bool,
    ) -> None:
        super().__init__(at, role, urgent=urgent or reads_phases, reads_phases=reads_phases)
        self._role = role
        self._invert = invert
        self._counters = (role.import_wh, role.export_wh) if counters else ((), ())
        self._reading: MeterReading | None = None
        self._counted_s = -math.inf
        details = role.volts, role.apparent_va, *role.phase_volts, *role.phase_w
        pace = OFTEN if self.urgent else SELDOM
        self._details = DetailPoller(details, pace, at.clock, for_control=reads_phases)

    def read(self) -> MeterReading | None:
        return self._reading

    def _measure(self, device: Device) -> str:
        at_s, last = self._clock(), self._reading
        # If this poll fails, the next one reads the counters.
        counted_s, self._counted_s = self._counted_s, -math.inf
        (power_w,) = device.measure(self._role.power_w)
        power_w = self._plausible(power_w, "power", -MAX_METER_W, MAX_METER_W)
        if self._invert:
            power_w = 0.0 - power_w  # never -0.0
        if last and at_s - last.at_s < _SILENCE_S and at_s - counted_s < _COUNTER_PERIOD_S:
            counters_wh = last.import_wh, last.export_wh
        else:
            counters_wh, counted_s = self._read_counters(device), at_s
        self._counted_s = counted_s
        self._details.poll(device, at_s)
        import_wh, export_wh = counters_wh
        self._reading = MeterReading(
            at_s, power_w, import_wh, export_wh, *self._plausible_details(), self._details.age_s
        )
        return f"{abs(power_w):.0f} W {'out' if power_w < 0 else 'in'}"

    def _plausible_details(self) -> Details:
        volts, apparent_va, *phases = self._details.values
        count, sign = len(self._role.phase_volts), -1 if self._invert else 1
        phase_w = [each and sign * each for each in phases[count:]]
        return plausible_details(volts, apparent_va, phases[:count], phase_w)

    def _read_counters(self, device: Device) -> tuple[float | None, float | None]:
        try:
            import_wh, export_wh = map(plausible_counter, device.measure(*self._counters))
        except DeviceError:  # control needs the power, whatever became of this request
            return None, None
        return (export_wh, import_wh) if self._invert else (import_wh, export_wh)
