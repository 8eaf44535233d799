"""A meter on Modbus."""

import math

from drivers.hal import MeterReading
from drivers.modbus.device import Device
from drivers.modbus.part import Attachment, ModbusPart
from drivers.modbus.profile import MeterRole

MAX_METER_W = 1e8
# Counters cost a request of their own, which a slow line cannot spare at every reading.
# In between, they are carried forward by the power.
_COUNTER_PERIOD_S = 60.0


class ModbusMeter(ModbusPart):
    def __init__(self, at: Attachment, role: MeterRole, *, invert: bool, urgent: bool) -> None:
        super().__init__(at, role, urgent=urgent)
        self._role = role
        self._invert = invert
        self._reading: MeterReading | None = None
        self._counted_s = -math.inf

    def read(self) -> MeterReading | None:
        return self._reading

    def _measure(self, device: Device) -> str:
        role, at_s, last = self._role, self._clock(), self._reading
        counters = (
            (role.export_wh, role.import_wh) if self._invert else (role.import_wh, role.export_wh)
        )
        if last and at_s - self._counted_s < _COUNTER_PERIOD_S:
            (power_w,) = device.measure(role.power_w)
            since_wh = last.power_w * (at_s - last.at_s) / 3600
            import_wh, export_wh = (
                _carry(last.import_wh, since_wh),
                _carry(last.export_wh, -since_wh),
            )
            counted_s = self._counted_s
        else:
            power_w, import_wh, export_wh = device.measure(role.power_w, *counters)
            counted_s = at_s
        power_w = self._plausible(power_w, "power", -MAX_METER_W, MAX_METER_W)
        if self._invert:
            power_w = 0.0 - power_w  # never -0.0
        self._counted_s = counted_s
        self._reading = MeterReading(at_s, power_w, import_wh, export_wh)
        return f"{abs(power_w):.0f} W {'out' if power_w < 0 else 'in'}"


def _carry(counter_wh: float | None, since_wh: float) -> float | None:
    return None if counter_wh is None else counter_wh + max(since_wh, 0.0)
