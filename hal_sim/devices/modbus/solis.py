"""Solis's inverters, after hn/ginlong-solis, Pho3niX90/solis_modbus and openWB."""

import math

from hal_sim.devices.modbus.device import ILLEGAL_VALUE, ModbusError, SimulatedDevice

_TYPE = 35000
_LIMIT, _MOST_LIMIT = 3052 - 1, 11000


def _show_meter(device: SimulatedDevice, offset: int) -> None:
    """Both maps lay the meter out alike, `offset` from the string inverters' register numbers."""
    if device.plant.meter_w:
        device.input.put(3263 + offset, "i", -device.plant.grid_w)
        device.input.put(3282 + offset, "H", 5000)
        device.input.put(3283 + offset, "I", device.import_wh / 10)
        device.input.put(3285 + offset, "I", device.export_wh / 10)


class Solis(SimulatedDevice):
    """An S6-GR1P string inverter. Its register numbers from 3000 are addresses plus one."""

    def power_on(self) -> None:
        self.input.fill(range(3000 - 1, 3300))
        self.input.update({3000 - 1: 0x104, 3043 - 1: 5000, _TYPE: 1010})
        self.holding[_LIMIT] = _MOST_LIMIT
        self.writable = {_LIMIT}

    def measure(self) -> None:
        self.input.put(3005 - 1, "I", self.plant.solar_w)
        self.input.put(3009 - 1, "I", self.plant.solar_wh // 1000)
        self.input.put_volts((3036 - 1,), self.plant.volts)
        _show_meter(self, -1)

    def written(self, addresses: range) -> None:
        if self.holding[_LIMIT] > _MOST_LIMIT:
            raise ModbusError(ILLEGAL_VALUE)

    def act(self) -> None:
        self.limit_output(self.holding[_LIMIT] / 100)


class SolisHybrid(SimulatedDevice):
    """An RHI 5G, which gives its battery's power as a magnitude and a direction."""

    def power_on(self) -> None:
        self.input.fill(range(33000, 33300))
        self.input.update({33094: 5000, _TYPE: 0x2031})

    def measure(self) -> None:
        plant = self.plant
        self.input.put(33029, "I", plant.solar_wh // 1000)
        self.input.put(33057, "I", plant.solar_w)
        self.input.put_volts((33073,), plant.volts)
        self.input.put(33079, "i", plant.solar_w + plant.battery_w)
        _show_meter(self, 30000)
        if battery := plant.battery:
            self.input.update({33133: 534, 33135: int(battery.power_w > 0)})
            self.input.put(33139, "H", 100 * battery.soc)
            self.input.put(33149, "i", abs(battery.power_w))

    def act(self) -> None:
        self.confine_battery(-math.inf, math.inf)
