"""Makers with register maps of their own."""

import math

from hal_sim.devices.modbus.device import (
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    ModbusError,
    SimulatedDevice,
)


class Sdm120(SimulatedDevice):
    PHASES = 1

    def measure(self) -> None:
        power_w = self.plant.grid_w
        for phase in range(self.PHASES):
            self.input.put(0x00 + 2 * phase, "f", self.plant.volts[phase])
            self.input.put(0x06 + 2 * phase, "f", abs(power_w) / 230 / self.PHASES)
            self.input.put(0x0C + 2 * phase, "f", power_w / self.PHASES)
            self.input.put(0x12 + 2 * phase, "f", abs(power_w) / self.PHASES)
        if self.PHASES > 1:
            self.input.put(0x38, "f", abs(power_w))
            self.input.put(0x34, "f", power_w)
        self.input.put(0x46, "f", 50.0)
        self.input.put(0x48, "f", self.import_wh / 1000)
        self.input.put(0x4A, "f", self.export_wh / 1000)


class Sdm630(Sdm120):
    PHASES = 3


class VictronGx(SimulatedDevice):
    """Its own loop moves the battery until the grid meter shows the setpoint."""

    def power_on(self) -> None:
        self.holding.fill([*range(800, 827), *range(840, 847), 850, 2700, 2716, 2717])
        self.holding.update({840: 523, 2901: 100, 2902: 1})
        self.writable = {2700, 2716, 2717, 2901, 2902}
        self.input = self.holding

    def measure(self) -> None:
        plant = self.plant
        for phase, share in enumerate((0.5, 0.3, 0.2)):
            self.holding.put(808 + phase, "H", plant.solar_w / 10 * share)
            self.holding.put(811 + phase, "H", plant.solar_w * 0.4 * share)
            self.holding.put(820 + phase, "h", plant.grid_w * share)
        self.holding.put(850, "H", plant.solar_w / 2)
        self.holding.put(842, "h", -plant.battery_w)
        self.holding.put(843, "H", plant.battery.soc * 100 if plant.battery else 0)

    def act(self) -> None:
        setpoint_w = self.holding.value(2716, "i") or self.holding.value(2700, "h")
        if self.holding[2902] == 3:  # external control, and nobody is giving it
            self.confine_battery(0.0, 0.0)
        elif setpoint_w:
            power_w = self.plant.battery_w + self.plant.grid_w - setpoint_w
            self.confine_battery(power_w, power_w)
        else:
            self.confine_battery(-math.inf, math.inf)


class SungrowSh(SimulatedDevice):
    """Written with the register numbers of Sungrow's documents, which are addresses plus one."""

    VOLATILE = frozenset({13080 - 1})

    def power_on(self) -> None:
        inverter, battery = self.plant.inverter, self.plant.battery
        settings = {13050: 0, 13051: 0xCC, 13052: 0, 13080: 0, 13089: 0x55, 13090: 1000}
        self.holding.update({number - 1: word for number, word in settings.items()})
        self.writable = set(self.holding)
        self._show(5000, "H", 0x0E03)
        self._show(5001, "H", inverter.rated_w / 100 if inverter else 0)
        most_w = max(battery.max_charge_w, battery.max_discharge_w) if battery else 0
        self._show(5639, "H", min(battery.capacity_wh / 10, 0xFFFE) if battery else 0)
        self._show(5628, "H", math.ceil(most_w / 100))

    def measure(self) -> None:
        plant = self.plant
        self._show(5017, "<I", plant.solar_w)
        self._show(5214, "<i", plant.battery_w)
        for phase, volts in enumerate(plant.volts):
            self._show(5019 + phase, "H", 10 * volts)
            self._show(5603 + 2 * phase, "<i", plant.grid_w / 3)
        self._show(13034, "<i", plant.solar_w + plant.battery_w)
        self._show(13003, "<I", plant.solar_wh / 100)
        self._show(13010, "<i", -plant.grid_w)
        self._show(13023, "H", plant.battery.soc * 1000 if plant.battery else 0xFFFF)
        self._show(13037, "<I", self.import_wh / 100)
        self._show(13046, "<I", self.export_wh / 100)

    def written(self, addresses: range) -> None:
        if self._setting(13051) not in (0xAA, 0xBB, 0xCC):
            raise ModbusError(ILLEGAL_VALUE)
        if 13080 - 1 in addresses:
            self.start_timer("heartbeat", self._setting(13080))

    def act(self) -> None:
        if self.has_run_out("heartbeat"):
            self.holding[13080 - 1] = 0
        if self._setting(13050) == 3 and not self._setting(13080):
            self.holding[13050 - 1] = 0
        if self._setting(13050) in (2, 3):
            power_w = {0xAA: -1, 0xBB: 1, 0xCC: 0}[self._setting(13051)] * self._setting(13052)
            self.confine_battery(power_w, power_w)
        else:
            self.confine_battery(-math.inf, math.inf)
        self.limit_output(self._setting(13090) / 10 if self._setting(13089) == 0xAA else 100.0)

    def _show(self, number: int, form: str, value: float) -> None:
        self.input.put(number - 1, form, value)

    def _setting(self, number: int) -> int:
        return self.holding[number - 1]


class Deye(SimulatedDevice):
    """Self-consumption shaped by a time-of-use table of six slots."""

    BATTERY_V, GRID_HZ, GRID_W, PANELS_W, PANELS_KWH = 183, 79, 169, 186, 96
    BATTERY_W, GRID_CHARGE_A, TIMER = 190, 230, 248
    PANEL_SHARES: tuple[float, ...] = (0.5, 0.3, 0.2)
    TYPE, RATED, MOST_EXPORT_W = 3, 16, 245
    GRID_V: tuple[int, ...] = (150,)
    VOLTS, VOLT_STEP, WATT_STEP = 51.2, 0.01, 1
    _SLOT_S = 4 * 3600

    def power_on(self) -> None:
        self.holding.fill(range(max(self.PANELS_W + 4, self.TIMER + 32)))
        self.writable = set(range(self.GRID_CHARGE_A, self.TIMER + 32))
        self.holding.update({0: self.TYPE, self.GRID_CHARGE_A: 25})
        rated_w = self.plant.inverter.rated_w if self.plant.inverter else 8000
        self.holding.put(self.RATED, "<I", rated_w * 10)
        self.holding.put(self.MOST_EXPORT_W, "H", rated_w / self.WATT_STEP)
        self.holding[self.TIMER] = 0xFF  # self-consumption down to 20 %, as an installer leaves it
        self.holding.fill(range(self.TIMER + 8, self.TIMER + 14), 8000 // self.WATT_STEP)
        self.holding.fill(range(self.TIMER + 20, self.TIMER + 26), 20)
        self._grid_step_w = 10 if self.TYPE == 3 and rated_w >= 10_000 else 1

    def measure(self) -> None:
        plant, registers = self.plant, self.holding
        registers.put(self.GRID_HZ, "H", 5000)
        registers.put_volts(self.GRID_V, plant.volts)
        registers.put(self.GRID_W, "h", self._grid_w / self._grid_step_w)
        for address, share in enumerate(self.PANEL_SHARES, self.PANELS_W):
            registers.put(address, "H", plant.solar_w * share / self.WATT_STEP)
        registers.put(self.PANELS_KWH, "<I", plant.solar_wh / 100)
        registers.put(self.BATTERY_V, "H", self.VOLTS / self.VOLT_STEP if plant.battery else 0)
        registers.put(self.BATTERY_V + 1, "H", plant.battery.soc * 100 if plant.battery else 0)
        registers.put(self.BATTERY_W, "h", plant.battery_w / self.WATT_STEP)

    def write(self, function: int, address: int, words: list[int]) -> None:
        if function != 16:
            raise ModbusError(ILLEGAL_FUNCTION)
        super().write(function, address, words)

    @property
    def _grid_w(self) -> float:
        plant = self.plant
        return plant.grid_w if plant.meter_w else -plant.solar_w - plant.battery_w

    def act(self) -> None:
        if inverter := self.plant.inverter:  # what it limits is export
            used_w = inverter.power_w + self._grid_w
            if battery := self.plant.battery:  # which has the surplus first
                used_w += battery.power_w + (battery.max_charge_w if battery.soc < 0.999 else 0)
            limit_w = self.holding[self.MOST_EXPORT_W] * self.WATT_STEP + used_w
            if (limit_w := min(max(limit_w, 0.0), inverter.rated_w)) != inverter.limit_w:
                inverter.set_limit(limit_w)
        if self.plant.battery is None:
            return
        registers, slot = self.holding, self.TIMER + 2 + int(self.now_s / self._SLOT_S) % 6
        most_w, target_pct, flags = registers[slot + 6], registers[slot + 18], registers[slot + 24]
        if not registers[self.TIMER] & 1:  # with no table it keeps the battery for power cuts
            highest_w = 0.0
        elif self.plant.battery.soc * 100 > target_pct:
            highest_w = most_w * self.WATT_STEP
        elif flags & 1 and registers[self.GRID_CHARGE_A + 2] & 1:
            highest_w = -registers[self.GRID_CHARGE_A] * self.VOLTS
        else:
            highest_w = 0.0
        self.confine_battery(-math.inf, highest_w)


class DeyeThreePhase(Deye):
    BATTERY_V, GRID_HZ, GRID_W, PANELS_W, PANELS_KWH = 587, 609, 625, 672, 534
    BATTERY_W, GRID_CHARGE_A, TIMER = 590, 128, 146
    PANEL_SHARES = (0.4, 0.3, 0.2, 0.1)
    GRID_V = (598, 599, 600)
    TYPE, RATED, MOST_EXPORT_W = 5, 20, 143

    def measure(self) -> None:
        super().measure()
        self.holding.put(522, "<I", self.import_wh / 100)
        self.holding.put(524, "<I", self.export_wh / 100)


class DeyeHighVoltage(DeyeThreePhase):
    TYPE = 6
    VOLTS, VOLT_STEP, WATT_STEP = 512.0, 0.1, 10
