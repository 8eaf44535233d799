"""Growatt's inverters, after its Modbus RTU Protocol V1.24."""

import math

from hal_sim.devices.modbus.device import ILLEGAL_VALUE, ModbusError, SimulatedDevice

_ACTIVE_RATE, _UNLIMITED = 3, 255


class Growatt(SimulatedDevice):
    """A MOD TL3-X string inverter. Power is in 0.1 W and energy in 0.1 kWh."""

    DEVICE_TYPE = 5002
    INPUT_GROUPS: tuple[int, ...] = (0, 125)  # where each group of 125 registers starts

    def power_on(self) -> None:
        self.holding.fill(range(125))
        for start in self.INPUT_GROUPS:
            self.input.fill(range(start, start + 125))
        self.holding.update({0: 1, _ACTIVE_RATE: _UNLIMITED, 43: self.DEVICE_TYPE})
        self.holding.put(6, "I", 10 * self.plant.inverter.rated_w if self.plant.inverter else 0)
        self.writable = {_ACTIVE_RATE}

    def measure(self) -> None:
        self.input.put(35, "i", 10 * self.plant.solar_w)
        self._show_line_volts()
        self.input.put(55, "I", self.plant.solar_wh / 100)

    def written(self, addresses: range) -> None:
        if 100 < self.holding[_ACTIVE_RATE] != _UNLIMITED:
            raise ModbusError(ILLEGAL_VALUE)

    def act(self) -> None:
        self.confine_battery(-math.inf, math.inf)
        self.limit_output(min(self.holding[_ACTIVE_RATE], 100))

    def _show_line_volts(self) -> None:
        self.input.put_volts((38, 42, 46), (math.sqrt(3) * each for each in self.plant.volts))

    def _show_both_ways(self, positive_at: int, negative_at: int, power_w: float) -> None:
        self.input.put(positive_at, "I", 10 * max(power_w, 0))
        self.input.put(negative_at, "I", 10 * max(-power_w, 0))

    def _show_counters(self, import_at: int, export_at: int) -> None:
        if self.plant.meter_w:
            self.input.put(import_at, "I", self.import_wh / 100)
            self.input.put(export_at, "I", self.export_wh / 100)


class GrowattMin(Growatt):
    """A MIN TL-X string inverter, with only the input registers from 3000."""

    DEVICE_TYPE = 5201
    INPUT_GROUPS = (3000, 3125)

    def measure(self) -> None:
        plant = self.plant
        self.input.put(3001, "I", 10 * plant.solar_w)
        self.input.put(3023, "i", 10 * (plant.solar_w + plant.battery_w))
        self.input.put_volts((3026,), plant.volts)
        self.input.put(3051, "I", plant.solar_wh / 100)
        self.input.put(3053, "I", plant.solar_wh / 100)


class GrowattXh(GrowattMin):
    DEVICE_TYPE = 5100

    def measure(self) -> None:
        super().measure()
        self._show_both_ways(3041, 3043, self.plant.grid_w)
        self._show_counters(3069, 3073)
        if battery := self.plant.battery:
            self.input.put(3169, "H", 21000)
            self.input.put(3171, "H", 100 * battery.soc)
            self._show_both_ways(3178, 3180, battery.power_w)


class GrowattSph(Growatt):
    DEVICE_TYPE = 3601
    INPUT_GROUPS = (0, 1000, 1125)

    def measure(self) -> None:
        self.input.put(1, "I", 10 * self.plant.solar_w)
        self._show_line_volts()
        self.input.put(91, "I", self.plant.solar_wh / 100)
        self._show_both_ways(1021, 1029, self.plant.grid_w)
        self._show_counters(1046, 1050)
        if battery := self.plant.battery:
            self._show_both_ways(1009, 1011, battery.power_w)
            self.input.put(1013, "H", 2048)
            self.input.put(1014, "H", 100 * battery.soc)
