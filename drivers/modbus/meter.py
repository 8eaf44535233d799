"""A meter on Modbus."""

import math

from drivers.hal import MeterReading
from drivers.modbus.device import Device
from drivers.modbus.part import Attachment, ModbusPart
from drivers.modbus.profile import MeterRole

MAX_METER_W = 1e8
_COUNTER_PERIOD_S = 60.0  # counters cost a request of their own, which a slow line cannot spare


class ModbusMeter(ModbusPart):
    def __init__(self, at: Attachment, role: MeterRole, *, invert: bool, urgent: bool) -> None:
        super().__init__(at, role, urgent=urgent)
        self._role = role
        self._invert = invert
        self._reading: MeterReading | None = None
        self._counters_wh: list[float | None] = [None, None]
        self._counted_s = -math.inf

    def read(self) -> MeterReading | None:
        return self._reading

    def _measure(self, device: Device) -> str:
        role, at_s = self._role, self._clock()
        if at_s - self._counted_s >= _COUNTER_PERIOD_S:
            power_w, *self._counters_wh = device.measure(
                role.power_w, role.import_wh, role.export_wh
            )
            self._counted_s = at_s
        else:
            (power_w,) = device.measure(role.power_w)
        power_w = self._plausible(power_w, "power", -MAX_METER_W, MAX_METER_W)
        import_wh, export_wh = self._counters_wh
        if self._invert:
            power_w, import_wh, export_wh = 0.0 - power_w, export_wh, import_wh
        self._reading = MeterReading(at_s, power_w, import_wh, export_wh)
        return f"{abs(power_w):.0f} W {'out' if power_w < 0 else 'in'}"
