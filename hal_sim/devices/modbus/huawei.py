"""A Huawei SUN2000 with its power sensor and a LUNA2000 battery."""

import math
import struct

from hal_sim.devices.modbus.device import ILLEGAL_VALUE, ModbusError, SimulatedDevice

_LIMIT, _PERIOD, _FORCED, _UNTIL, _CHARGE_W, _DISCHARGE_W = 40125, 47083, 47100, 47246, 47247, 47249
_BLOCKS = ((30000, 30087), (32000, 32120), (37000, 37139), (37700, 37790))


class Huawei(SimulatedDevice):
    """Parts that are not fitted read as offline, with zeros for their values."""

    VOLATILE = frozenset({_FORCED})

    def power_on(self) -> None:
        registers, inverter, battery = self.holding, self.plant.inverter, self.plant.battery
        for first, end in _BLOCKS:
            registers.fill(range(first, end))
        registers.update(enumerate(struct.unpack(">8H", b"SUN2000-8KTL-M1\0"), 30000))
        registers.update(enumerate(struct.unpack(">6H", b"HV2150012345"), 30015))
        registers.put(30073, "I", inverter.rated_w / 1.1 if inverter else 0)
        registers.put(30075, "I", inverter.rated_w if inverter else 0)
        self.writable = {_LIMIT, _PERIOD, _FORCED, *range(_UNTIL, _DISCHARGE_W + 2)}
        registers.fill(self.writable)
        registers[_LIMIT] = 1000
        if battery:
            registers.put(37046, "I", battery.max_charge_w)
            registers.put(37048, "I", battery.max_discharge_w)
            registers.put(37758, "I", battery.capacity_wh)

    def measure(self) -> None:
        plant, registers = self.plant, self.holding
        registers.put(32064, "i", plant.solar_w)
        registers.put_volts((32066, 32067, 32068), (math.sqrt(3) * each for each in plant.volts))
        registers.put_volts((32069, 32070, 32071), plant.volts)
        registers.put(32080, "i", plant.solar_w + plant.battery_w)
        registers.put(32106, "I", plant.solar_wh / 10)
        if plant.meter_w:
            registers[37100] = 1
            registers.put(37113, "i", -plant.grid_w)
            registers.put(37119, "i", self.export_wh / 10)
            registers.put(37121, "i", self.import_wh / 10)
            for phase, share in enumerate((0.5, 0.3, 0.2)):
                registers.put(37101 + 2 * phase, "i", 10 * plant.volts[phase])
                registers.put(37132 + 2 * phase, "i", -plant.grid_w * share)
        if plant.battery:
            registers[37762] = 2
            registers.put(37760, "H", plant.battery.soc * 1000)
            registers.put(37765, "i", -plant.battery_w)

    def written(self, addresses: range) -> None:
        registers = self.holding
        if registers[_FORCED] > 2 or registers[_PERIOD] > 1440 or registers[_LIMIT] > 1000:
            raise ModbusError(ILLEGAL_VALUE)
        if _FORCED in addresses:
            self.start_timer("forced", 0 if registers[_UNTIL] else registers[_PERIOD] * 60)

    def act(self) -> None:
        registers = self.holding
        if self.has_run_out("forced"):
            registers[_FORCED] = 0
        if registers[_FORCED] == 0:
            self.confine_battery(-math.inf, math.inf)
        else:
            charge_w, discharge_w = (registers.value(at, "I") for at in (_CHARGE_W, _DISCHARGE_W))
            power_w = -charge_w if registers[_FORCED] == 1 else discharge_w
            self.confine_battery(power_w, power_w)
        self.limit_output(registers[_LIMIT] / 10)
