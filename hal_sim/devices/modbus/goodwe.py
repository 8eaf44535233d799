"""A GoodWe ET hybrid with its meter and battery."""

import math
import struct

from hal_sim.devices.modbus.device import ILLEGAL_VALUE, ModbusError, SimulatedDevice

_EMS_MODE, _EMS_POWER_W = 47511, 47512
_SELF_USE = 1
_DIRECTIONS = {8: 0, 11: -1, 12: 1}  # by EMS mode: standby, charge, discharge
_BLOCKS = ((35000, 35033), (35100, 35225), (36000, 36045), (37000, 37024))


class GoodWe(SimulatedDevice):
    """It has no timer: an EMS mode lasts until another is written."""

    def power_on(self) -> None:
        registers, inverter = self.holding, self.plant.inverter
        for first, end in _BLOCKS:
            registers.fill(range(first, end))
        registers.put(35001, "H", inverter.rated_w if inverter else 10_000)
        registers.update(enumerate(struct.unpack(">8H", b"9010KETU218W1234"), 35003))
        registers.update(enumerate(struct.unpack(">5H", b"GW10K-ET  "), 35011))
        registers.update({35187: 1, _EMS_MODE: _SELF_USE, _EMS_POWER_W: 0})
        self.writable = {_EMS_MODE, _EMS_POWER_W}

    def measure(self) -> None:
        plant, registers = self.plant, self.holding
        registers.put(35105, "I", plant.solar_w)
        registers.put(35137, "i", plant.solar_w + plant.battery_w)
        registers.put(35139, "i", -plant.grid_w)
        registers.put(35191, "I", plant.solar_wh / 100)
        for phase, share in enumerate((0.5, 0.3, 0.2)):
            registers.put(35121 + 5 * phase, "H", 10 * plant.volts[phase])
            registers.put(36005 + phase, "h", -plant.grid_w * share)
        if plant.meter_w:
            registers[36004] = 1
            registers.put(36015, "f", self.export_wh)
            registers.put(36017, "f", self.import_wh)
            registers.put(36025, "i", -plant.grid_w)
        if plant.battery:
            registers.put(35182, "i", plant.battery_w)
            registers[35184] = 2 if plant.battery_w > 0 else 3 if plant.battery_w < 0 else 1
            registers.put(37007, "H", plant.battery.soc * 100)

    def written(self, addresses: range) -> None:
        if self.holding[_EMS_MODE] not in (_SELF_USE, *_DIRECTIONS):
            raise ModbusError(ILLEGAL_VALUE)

    def act(self) -> None:
        if self.holding[_EMS_MODE] == _SELF_USE:
            self.confine_battery(-math.inf, math.inf)
        else:
            power_w = _DIRECTIONS[self.holding[_EMS_MODE]] * self.holding[_EMS_POWER_W]
            self.confine_battery(power_w, power_w)
