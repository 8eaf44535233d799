"""What every simulated device has: two tables of registers, and a plant behind them."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from hal_sim.physics.battery import BatteryModel
from hal_sim.physics.connection import Connection
from hal_sim.physics.inverter import InverterModel

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3


class ModbusError(Exception):
    """Becomes an exception reply."""

    def __init__(self, code: int) -> None:
        self.code = code


@dataclass
class Plant:
    """The physics behind one box. Someone else steps it; the box reads and commands it."""

    battery: BatteryModel | None = None
    inverter: InverterModel | None = None
    meter_w: Callable[[], float] | None = None  # positive is import
    phase_volts: Callable[[], Sequence[float]] | None = None  # L1, L2 and L3, to neutral
    connection: Connection | None = None  # what a grid meter shows of each phase

    @property
    def volts(self) -> Sequence[float]:
        return self.phase_volts() if self.phase_volts else (230.0, 231.0, 232.0)

    @property
    def phases_w(self) -> Sequence[float]:
        if self.connection is None:
            return (self.grid_w / 3,) * 3
        return (*self.connection.powers_w, 0.0, 0.0)[:3]

    @property
    def apparent_va(self) -> float:
        return self.connection.apparent_va if self.connection else abs(self.grid_w)

    @property
    def battery_w(self) -> float:
        return self.battery.power_w if self.battery else 0.0

    @property
    def solar_w(self) -> float:
        return self.inverter.power_w if self.inverter else 0.0

    @property
    def solar_wh(self) -> float:
        return self.inverter.energy_wh if self.inverter else 0.0

    @property
    def grid_w(self) -> float:
        return self.meter_w() if self.meter_w else 0.0


class Registers(dict[int, int]):
    """Words by address. `form` is a struct code, after "<" if the low word comes first."""

    def put(self, address: int, form: str, value: float) -> None:
        code = form[-1]
        if code != "f":
            bits = 8 * struct.calcsize(f">{code}")
            lowest = -(2 ** (bits - 1)) if code.islower() else 0
            value = min(max(round(value), lowest), lowest + 2**bits - 1)
        data = struct.pack(f">{code}", value)
        words = struct.unpack(f">{len(data) // 2}H", data)
        self.update(enumerate(words[::-1] if form[0] == "<" else words, address))

    def put_volts(self, addresses: Iterable[int], volts: Iterable[float]) -> None:
        """Put a phase at each address, in the tenths of a volt that every maker uses."""
        for address, each in zip(addresses, volts, strict=False):
            self.put(address, "H", 10 * each)

    def value(self, address: int, form: str) -> float:
        code = form[-1]
        words = [self[address + offset] for offset in range(struct.calcsize(f">{code}") // 2)]
        data = struct.pack(f">{len(words)}H", *(words[::-1] if form[0] == "<" else words))
        return float(struct.unpack(f">{code}", data)[0])

    def fill(self, addresses: Iterable[int], word: int = 0) -> None:
        self.update(dict.fromkeys(addresses, word))


class SimulatedDevice:
    """On its own it serves a fixed map, such as one recorded from a real device."""

    VOLATILE: frozenset[int] | set[int] = frozenset()  # writable, but not settings to be restored

    def __init__(self, plant: Plant | None = None) -> None:
        self.plant = plant or Plant()
        self.holding = Registers()
        self.input = Registers()
        self.writable: set[int] = set()
        self.writes: Counter[int] = Counter()  # by address: what flash would have to bear
        self.now_s = 0.0
        self.import_wh = 1_234_500.0
        self.export_wh = 678_900.0
        self._deadlines_s: dict[str, float] = {}
        self.window_w: tuple[float, float] | None = None
        self.output_limit_w = float("inf")
        self.power_on()

    def power_on(self) -> None:
        """Lay out the registers as they are after a restart."""

    def measure(self) -> None:
        """Bring the measured registers up to date."""

    def written(self, addresses: range) -> None:
        """React to a write; raising `ModbusError` undoes it."""

    def act(self) -> None:
        """Run the timers and command the plant."""

    def advance(self, step_s: float) -> None:
        self.now_s += step_s
        grid_wh = self.plant.grid_w * step_s / 3600
        self.import_wh += max(grid_wh, 0.0)
        self.export_wh += max(-grid_wh, 0.0)
        self.act()

    def read(self, function: int, addresses: range) -> list[int]:
        self.measure()
        table = self.holding if function == 3 else self.input
        try:
            return [table[address] for address in addresses]
        except KeyError:
            raise ModbusError(ILLEGAL_ADDRESS) from None

    def write(self, function: int, address: int, words: list[int]) -> None:
        new = dict(enumerate(words, address))
        if not self.writable.issuperset(new):
            raise ModbusError(ILLEGAL_ADDRESS)
        old = {address: self.holding[address] for address in new}
        self.holding.update(new)
        try:
            self.written(range(address, address + len(new)))
        except ModbusError:
            self.holding.update(old)
            raise
        self.writes.update(new.keys())
        self.act()

    def start_timer(self, name: str, duration_s: float) -> None:
        """A duration of 0 stops the timer."""
        self._deadlines_s[name] = self.now_s + (duration_s or float("inf"))

    def has_run_out(self, name: str) -> bool:
        """True once, when the timer ends."""
        ended = self._deadlines_s.get(name, float("inf")) <= self.now_s
        if ended:
            del self._deadlines_s[name]
        return ended

    def confine_battery(self, lowest_w: float, highest_w: float) -> None:
        if self.plant.battery and self.window_w != (lowest_w, highest_w):
            self.window_w = (lowest_w, highest_w)
            self.plant.battery.confine(lowest_w, highest_w)

    def limit_output(self, percent: float) -> None:
        """The limit is on the AC side, which in a hybrid carries the battery's power too."""
        if inverter := self.plant.inverter:
            self.output_limit_w = inverter.rated_w * percent / 100
            limit_w = min(max(self.output_limit_w - self.plant.battery_w, 0.0), inverter.rated_w)
            if limit_w != inverter.limit_w:
                inverter.set_limit(limit_w)
