"""The stage's sensors as their registers show them. They share no constant with the drivers."""

import errno
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar


def _count(value: float, step: float, bits: int) -> int:
    """What a signed ADC of this width makes of `value`."""
    half = 1 << bits - 1
    return max(-half, min(round(value / step), half - 1))


def _signed(word: int) -> int:
    return word - 0x10000 if word & 0x8000 else word


class Chip(ABC):
    """For faults, set `unplugged` or `stalled`, or call `reset` as a dip in its supply would."""

    POWER_ON: ClassVar[dict[int, int]]
    WIDE_REGISTERS: ClassVar[tuple[int, ...]] = ()

    def __init__(self) -> None:
        self.unplugged = False
        self.stalled = False
        self.reset()

    def reset(self) -> None:
        self.registers = dict(self.POWER_ON)

    def read(self, register: int) -> int:
        return self.registers.get(register, 0)

    @abstractmethod
    def write(self, register: int, value: int) -> None: ...


class MonitorChip(Chip):
    FLAGS: ClassVar[int]
    READY: ClassVar[int]
    ALERTS: ClassVar[int]
    LATCH: ClassVar[int]
    WRITABLE: ClassVar[tuple[int, ...]]

    @property
    def alerting(self) -> bool:
        """Whether the ALERT pin is low."""
        return bool(self.registers[self.FLAGS] & self.ALERTS)

    def convert(self, bus_v: float, shunt_v: float) -> None:
        if self.stalled or not self._is_continuous():
            return
        flags = self.registers[self.FLAGS]
        if not flags & self.LATCH:
            flags &= ~self.ALERTS
        self.registers[self.FLAGS] = flags | self.READY | self._store(max(bus_v, 0.0), shunt_v)

    def read(self, register: int) -> int:
        value = super().read(register)
        if register == self.FLAGS:
            self.registers[register] &= ~(self.READY | (self.ALERTS if value & self.LATCH else 0))
        return value

    def write(self, register: int, value: int) -> None:
        if register == 0 and value & 0x8000:
            self.reset()
        elif register in self.WRITABLE:
            self.registers[register] = value

    @abstractmethod
    def _is_continuous(self) -> bool: ...

    @abstractmethod
    def _store(self, bus_v: float, shunt_v: float) -> int:
        """Fill the result registers, and give the alert flags that the results raise."""


class Ina226(MonitorChip):
    POWER_ON: ClassVar = {0x00: 0x4127, 0x06: 0, 0x07: 0, 0xFE: 0x5449, 0xFF: 0x2260}
    FLAGS, READY, ALERTS, LATCH = 0x06, 0x0008, 0x0010, 0x0001
    WRITABLE = (0x00, 0x05, 0x06, 0x07)

    def _is_continuous(self) -> bool:
        return self.registers[0x00] & 7 == 7

    def _store(self, bus_v: float, shunt_v: float) -> int:
        shunt, bus = _count(shunt_v, 2.5e-6, 16), _count(bus_v, 1.25e-3, 16)
        self.registers.update({0x01: shunt & 0xFFFF, 0x02: bus})
        limit = _signed(self.registers[0x07])
        # Of several functions that are enabled, only the highest bit's is watched.
        function = self.registers[self.FLAGS].bit_length() - 1
        fired = {15: shunt > limit, 14: shunt < limit, 13: bus > limit, 12: bus < limit}
        return self.ALERTS if fired.get(function) else 0


class Ina228(MonitorChip):
    POWER_ON: ClassVar = {
        0x00: 0,
        0x01: 0xFB68,
        0x0B: 0x0001,
        0x0C: 0x7FFF,
        0x0D: 0x8000,
        0x0E: 0x7FFF,
        0x0F: 0,
        0x3E: 0x5449,
        0x3F: 0x2281,
    }
    WIDE_REGISTERS = (0x04, 0x05)
    FLAGS, READY, ALERTS, LATCH = 0x0B, 0x0002, 0x0078, 0x8000
    WRITABLE = (0x00, 0x01, 0x02, 0x0B, 0x0C, 0x0D, 0x0E, 0x0F)

    def _is_continuous(self) -> bool:
        return self.registers[0x01] >> 12 in (0xB, 0xF)

    def _store(self, bus_v: float, shunt_v: float) -> int:
        registers = self.registers
        shunt = _count(shunt_v, 78.125e-9 if registers[0x00] & 0x10 else 312.5e-9, 20)
        bus = _count(bus_v, 195.3125e-6, 20)
        registers.update({0x04: shunt << 4 & 0xFFFFFF, 0x05: bus << 4})
        return (
            (shunt >> 4 > _signed(registers[0x0C])) << 6
            | (shunt >> 4 < _signed(registers[0x0D])) << 5
            | (bus >> 4 > registers[0x0E]) << 4
            | (bus >> 4 < registers[0x0F]) << 3
        )


class Ads1115(Chip):
    """A conversion ends as soon as it starts."""

    POWER_ON: ClassVar = {0x00: 0, 0x01: 0x8583, 0x02: 0x8000, 0x03: 0x7FFF}
    _RANGES_V = (6.144, 4.096, 2.048, 1.024, 0.512, 0.256, 0.256, 0.256)

    def __init__(self) -> None:
        super().__init__()
        self.inputs_v = [0.0] * 4

    def write(self, register: int, value: int) -> None:
        if register != 0x01:
            self.registers[register] = value
        elif self.stalled:
            self.registers[0x01] = value & 0x7FFF
        else:
            self.registers[0x01] = value | 0x8000
            if value & 0x8000:
                step_v = self._RANGES_V[value >> 9 & 7] / 0x8000
                self.registers[0x00] = _count(self._input_v(value >> 12 & 7), step_v, 16) & 0xFFFF

    def _input_v(self, multiplexer: int) -> float:
        if multiplexer >= 4:
            return self.inputs_v[multiplexer - 4]
        plus, minus = ((0, 1), (0, 3), (1, 3), (2, 3))[multiplexer]
        return self.inputs_v[plus] - self.inputs_v[minus]


class SimulatedI2c:
    """An `I2cBus`. Hold `lock` to change a chip from another thread."""

    def __init__(self) -> None:
        self.chips: dict[int, Chip] = {}
        self.lock = threading.Lock()

    def read_i2c_block_data(self, i2c_addr: int, register: int, length: int) -> list[int]:
        with self.lock:
            chip = self._chip_at(i2c_addr)
            data = chip.read(register).to_bytes(3 if register in chip.WIDE_REGISTERS else 2)
        return list(data.ljust(length, b"\xff")[:length])

    def write_i2c_block_data(self, i2c_addr: int, register: int, data: Sequence[int]) -> None:
        with self.lock:
            self._chip_at(i2c_addr).write(register, int.from_bytes(bytes(data[:2])))

    def close(self) -> None:
        """The chips stay powered."""

    def _chip_at(self, address: int) -> Chip:
        chip = self.chips.get(address)
        if chip is None or chip.unplugged:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return chip
