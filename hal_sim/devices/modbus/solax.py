"""SolaX's hybrids, after its Hybrid X1&X3-G4 Modbus protocol V3.34."""

import math
import struct

from hal_sim.devices.modbus.device import (
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    ModbusError,
    Registers,
    SimulatedDevice,
)

_REMOTE = range(0x7C, 0x8B)
_TIMEOUT, _PUSH_POWER, _MODE_IN_FORCE = 0x88, 0x89, 0x100
_DISABLED, _PUSH = 0, 4


class SolaxX3(SimulatedDevice):
    """Its remote control is written at addresses that read as its firmware version and clock."""

    SERIAL = b"H34A10I0000001"
    OUTPUT_AT: tuple[int, ...] = (0x6C, 0x70, 0x74)
    VOLTS_AT: tuple[int, ...] = (0x6A, 0x6E, 0x72)
    FEED_IN_AT: tuple[int, ...] = (0x82, 0x84, 0x86)

    def power_on(self) -> None:
        self.holding.fill(range(400))
        self.input.fill(range(400))
        self.holding.update(enumerate(struct.unpack(">7H", self.SERIAL)))
        self.holding.put(0xBA, "H", self.plant.inverter.rated_w if self.plant.inverter else 0)
        self._remote = Registers()
        self._remote.fill(_REMOTE)

    def measure(self) -> None:
        plant, show = self.plant, self.input.put
        show(0x0A, "H", plant.solar_w * 0.6)
        show(0x0B, "H", plant.solar_w * 0.4)
        show(0x94, "<I", plant.solar_wh / 100)
        self.input.put_volts(self.VOLTS_AT, plant.volts)
        for address in self.OUTPUT_AT:
            show(address, "h", (plant.solar_w + plant.battery_w) / len(self.OUTPUT_AT))
        if plant.battery:
            self.input.update({0x14: 2304, 0x17: 1})
            show(0x16, "h", -plant.battery_w)
            show(0x1C, "H", 100 * plant.battery.soc)
        if plant.meter_w:
            show(0x46, "<i", -plant.grid_w)
            show(0x48, "<I", self.export_wh / 10)
            show(0x4A, "<I", self.import_wh / 10)
            for address, share in zip(self.FEED_IN_AT, (0.5, 0.3, 0.2), strict=False):
                show(address, "<i", -plant.grid_w * share)

    def write(self, function: int, address: int, words: list[int]) -> None:
        """Take only a whole command. By function 6 these addresses are grid protection settings."""
        if function != 16 or range(address, address + len(words)) != _REMOTE:
            raise ModbusError(ILLEGAL_ADDRESS)
        if words[0] not in (_DISABLED, _PUSH) or words[1] not in (1, 2):
            raise ModbusError(ILLEGAL_VALUE)
        self._remote.update(enumerate(words, address))
        self.input[_MODE_IN_FORCE] = words[0]
        self.writes.update(_REMOTE)
        self.start_timer("remote control", self._remote[_TIMEOUT])
        self.act()

    def act(self) -> None:
        if self.has_run_out("remote control"):
            self.input[_MODE_IN_FORCE] = _DISABLED
        if self.input[_MODE_IN_FORCE] == _PUSH:
            power_w = self._remote.value(_PUSH_POWER, "<i")
            self.confine_battery(power_w, power_w)
        else:
            self.confine_battery(-math.inf, math.inf)


class SolaxX1(SolaxX3):
    SERIAL = b"H4502AI0000001"
    OUTPUT_AT = (0x02,)
    VOLTS_AT = (0x00,)
    FEED_IN_AT = ()
