"""Sungrow's string inverters, after SunGather's register list and evcc's notes."""

from hal_sim.devices.modbus.device import ILLEGAL_VALUE, ModbusError, SimulatedDevice

# Sungrow's register numbers are addresses plus one.
_SWITCH, _SETTING = 5007 - 1, 5008 - 1
_ON, _OFF, _DEFAULT_PER_MILLE = 0xAA, 0x55, 1100


class SungrowSg(SimulatedDevice):
    """An SG10RT."""

    def power_on(self) -> None:
        self.input.fill(range(4949, 5200))
        self.holding.update({_SWITCH: _OFF, _SETTING: _DEFAULT_PER_MILLE})
        self.writable = {_SWITCH, _SETTING}
        self._show(5000, "H", 0x2433)
        self._show(5001, "H", self.plant.inverter.rated_w / 100 if self.plant.inverter else 0)
        self._show(5002, "H", 1)  # three phases, four wires

    def measure(self) -> None:
        plant = self.plant
        self._show(5004, "<I", plant.solar_wh // 1000)
        self.input.put_volts((5019 - 1, 5020 - 1, 5021 - 1), plant.volts)
        self._show(5031, "<I", plant.solar_w)
        self._show(5144, "<I", plant.solar_wh / 100)
        self._show(5083, "<i", plant.grid_w if plant.meter_w else 0x7FFFFFFF)
        if plant.meter_w:
            self._show(5095, "<I", self.export_wh / 100)
            self._show(5099, "<I", self.import_wh / 100)

    def written(self, addresses: range) -> None:
        if self.holding[_SWITCH] not in (_ON, _OFF) or self.holding[_SETTING] > _DEFAULT_PER_MILLE:
            raise ModbusError(ILLEGAL_VALUE)

    def act(self) -> None:
        if self.holding[_SWITCH] == _OFF:
            self.holding[_SETTING] = _DEFAULT_PER_MILLE
        self.limit_output(self.holding[_SETTING] / 10)

    def _show(self, number: int, form: str, value: float) -> None:
        self.input.put(number - 1, form, value)
