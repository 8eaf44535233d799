"""A SunSpec device. Offsets count from each model's ID register, as in the standard's tables."""

import math
import struct
from collections.abc import Mapping, Sequence
from statistics import fmean

from hal_sim.devices.modbus.device import ILLEGAL_VALUE, ModbusError, Plant, SimulatedDevice

_LENGTHS = {1: 66, 120: 26, 121: 30, 123: 24, 124: 24, 160: 88, 502: 28, 714: 43}
_LENGTHS |= {701: 153, 702: 50, 704: 65, 713: 7, 802: 62}
for _first, _last, _length in ((101, 103, 50), (111, 113, 60), (201, 204, 105), (211, 213, 124)):
    _LENGTHS |= dict.fromkeys(range(_first, _last + 1), _length)

_WRITABLE = {123: range(2, 10), 124: (5, 7, *range(12, 18)), 704: (*range(14, 20), *range(22, 33))}
_PERCENT_STEPS = 100  # percentages have a scale factor of -2


class SunSpecDevice(SimulatedDevice):
    MANUFACTURER = "Fairsun"
    INVERTER_MODELS: Sequence[int] = (103, 120, 121, 123, 701, 702, 704)
    BATTERY_MODELS: Sequence[int] = (124, 802)
    METER_MODELS: Sequence[int] = (203,)
    METER_SIGN = 1
    LENGTHS: Mapping[int, int] = _LENGTHS

    def __init__(self, plant: Plant, models: Sequence[int] | None = None, base: int = 40000):
        self.base = base
        self.models = models or [
            *(self.INVERTER_MODELS if plant.inverter else ()),
            *(self.BATTERY_MODELS if plant.battery else ()),
            *(self.METER_MODELS if plant.meter_w else ()),
        ]
        self.at: dict[int, int] = {}  # each model's address
        super().__init__(plant)

    def power_on(self) -> None:
        self.holding.update({self.base: 0x5375, self.base + 1: 0x6E53})
        address = self.base + 2
        for model in (1, *self.models):
            self.at[model] = address
            self.holding.fill(range(address, address + self.LENGTHS[model] + 2))
            self.holding.update({address: model, address + 1: self.LENGTHS[model]})
            self.writable.update(address + offset for offset in _WRITABLE.get(model, ()))
            if model == 1:
                is_meter = address > self.base + 2 or not (
                    self.plant.inverter or self.plant.battery
                )
                kind = "meter" if is_meter else "inverter" if self.plant.inverter else "battery"
                self._put_text(address + 2, self.MANUFACTURER)
                self._put_text(address + 18, f"Simulated {kind}")
            address += self.LENGTHS[model] + 2
        self.holding.update({address: 0xFFFF, address + 1: 0})
        self._put_ratings()
        self._limit_pct = 100.0

    def put(self, model: int, offset: int, form: str, value: float) -> None:
        if model in self.at:
            self.holding.put(self.at[model] + offset, form, value)

    def get(self, model: int, offset: int, form: str = "H") -> float:
        return self.holding.value(self.at[model] + offset, form) if model in self.at else 0.0

    def put_scaled(self, model: int, factor_offset: int, values: dict[int, float]) -> None:
        """Like SolarEdge's, the scale factor moves with the values, to keep their precision."""
        largest = max(map(abs, values.values()))
        exponent = next(power for power in range(-2, 9) if largest < 32767 * 10.0**power)
        self.put(model, factor_offset, "h", exponent)
        for offset, value in values.items():
            self.put(model, offset, "h", value / 10.0**exponent)

    def measure(self) -> None:
        plant = self.plant
        output_w, grid_w = plant.solar_w + plant.battery_w, plant.grid_w * self.METER_SIGN
        mean_and_phases_v = (fmean(filter(None, plant.volts)), *plant.volts)
        phases_w = [each * self.METER_SIGN for each in plant.phases_w]
        for model in self.models:
            if 101 <= model <= 103:
                self.put_scaled(model, 15, {14: output_w})
                self.put_scaled(model, 13, dict(enumerate(plant.volts[: model - 100], 10)))
                self.put(model, 24, "I", plant.solar_wh)
                self.put(model, 38, "H", 4 if output_w else 2)
            elif 111 <= model <= 113:
                self.put(model, 22, "f", output_w)
                for phase, volts in enumerate(plant.volts[: model - 110]):
                    self.put(model, 16 + 2 * phase, "f", volts)
                self.put(model, 32, "f", plant.solar_wh)
                self.put(model, 48, "H", 4 if output_w else 2)
            elif 201 <= model <= 204:
                self.put_scaled(model, 22, dict(enumerate((grid_w, *phases_w), 18)))
                self.put_scaled(model, 15, dict(enumerate(mean_and_phases_v, 7)))
                self.put_scaled(model, 27, {23: plant.apparent_va})
                self.put(model, 38, "I", self.export_wh)
                self.put(model, 46, "I", self.import_wh)
            elif 211 <= model <= 213:
                self.put(model, 28, "f", grid_w)
                self.put(model, 36, "f", plant.apparent_va)
                for offset, volts in zip((10, 12, 14, 16), mean_and_phases_v, strict=True):
                    self.put(model, offset, "f", volts)
                for offset, phase_w in zip((30, 32, 34), phases_w, strict=True):
                    self.put(model, offset, "f", phase_w)
                self.put(model, 60, "f", self.export_wh)
                self.put(model, 68, "f", self.import_wh)
        self.put_scaled(701, 116, {10: output_w})
        self.put_scaled(701, 114, dict(zip((16, 47, 70, 93), mean_and_phases_v, strict=True)))
        self.put(701, 19, "Q", plant.solar_wh)
        if plant.battery:
            self.put_scaled(802, 63, {47: plant.battery_w})
            for model, offset in ((124, 8), (713, 4), (802, 11)):
                self.put(model, offset, "H", plant.battery.soc * 100 * _PERCENT_STEPS)

    def written(self, addresses: range) -> None:
        def touches(model: int, *offsets: int) -> bool:
            return model in self.at and any(self.at[model] + o in addresses for o in offsets)

        if touches(124, 5, 12, 13):
            lowest_w, highest_w = self._storage_window_w()
            if lowest_w > highest_w:
                raise ModbusError(ILLEGAL_VALUE)
            self.start_timer("storage", self.get(124, 15))
        if touches(123, 9):  # a limit waits for its enable to be written
            self._limit_pct = self.get(123, 5) / _PERCENT_STEPS if self.get(123, 9) else 100.0
            self.start_timer("limit", self.get(123, 7))
        if touches(704, 14, 15):
            self.start_timer("der limit", self.get(704, 18, "I"))
        if touches(704, 22, 24):
            self.start_timer("der setpoint", self.get(704, 31, "I"))

    def act(self) -> None:
        if self.has_run_out("storage"):
            self.put(124, 5, "H", 0)
        if self.has_run_out("limit"):
            self.put(123, 9, "H", 0)
            self._limit_pct = 100.0
        if self.has_run_out("der limit"):
            self.put(704, 14, "H", self.get(704, 17))
            self.put(704, 15, "H", self.get(704, 16))
        if self.has_run_out("der setpoint"):
            self.put(704, 22, "H", self.get(704, 30))
            self.put(704, 24, "i", self.get(704, 26, "i"))
        der_pct = self.get(704, 15) / _PERCENT_STEPS if self.get(704, 14) else 100.0
        self.limit_output(min(self._limit_pct, der_pct))
        if self.get(704, 22) and self.get(704, 23) == 1:
            self.confine_battery(self.get(704, 24, "i"), self.get(704, 24, "i"))
        else:
            lowest_w, highest_w = self._storage_window_w()
            # Without leave to use the grid, it charges only from a surplus.
            self.confine_battery(lowest_w, highest_w if self.get(124, 17) else max(highest_w, 0))

    def _storage_window_w(self) -> tuple[float, float]:
        mode = int(self.get(124, 5))
        step_w = self.get(124, 2) * 10 ** self.get(124, 18, "h") / 100 / _PERCENT_STEPS
        return (
            -self.get(124, 13, "h") * step_w if mode & 1 else -math.inf,
            self.get(124, 12, "h") * step_w if mode & 2 else math.inf,
        )

    def _put_ratings(self) -> None:
        inverter, battery = self.plant.inverter, self.plant.battery
        charge_w, discharge_w = (
            (battery.max_charge_w, battery.max_discharge_w) if battery else (0, 0)
        )
        rated_w = inverter.rated_w if inverter else discharge_w
        self.put_scaled(120, 4, {3: rated_w})
        self.put_scaled(121, 22, {2: rated_w})
        self.put_scaled(124, 18, {2: max(charge_w, discharge_w)})
        self.put_scaled(702, 45, {2: rated_w, 10: charge_w, 11: discharge_w, 26: rated_w})
        self.put_scaled(802, 54, {4: charge_w, 5: discharge_w})
        for model, offset in ((123, 23), (124, 22), (124, 25), (704, 54), (713, 8), (802, 56)):
            self.put(model, offset, "h", -2)
        for model, offset in ((123, 5), (124, 12), (124, 13), (704, 15), (704, 16)):
            self.put(model, offset, "H", 100 * _PERCENT_STEPS)

    def _put_text(self, address: int, text: str, length: int = 16) -> None:
        data = text.encode().ljust(2 * length, b"\0")
        self.holding.update(enumerate(struct.unpack(f">{length}H", data), address))
