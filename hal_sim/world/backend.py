"""`hal = "sim"`: a world in real time, behind simulated chips and Modbus devices on loopback."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import count
from typing import TypeVar

from msgspec.structs import replace

from drivers.errors import FairsunError
from drivers.meters.settings import MeterSettings
from drivers.modbus.settings import ModbusAddress
from drivers.pico.settings import PicoSettings
from drivers.stage.buses import StageBuses
from drivers.stage.gpio import Pins
from drivers.system.service import Worker
from firmware.config.converter import ConverterSettings
from firmware.config.site import ArraySettings, SiteConfig
from firmware.config.site_tables import BatterySettings
from firmware.owners.settings import OwnerSettings
from hal_sim.devices.board import SimulatedBoard
from hal_sim.devices.modbus.device import Plant
from hal_sim.devices.modbus.server import SimulatedModbus
from hal_sim.devices.pico import SimulatedPico
from hal_sim.devices.receiver import SimulatedReceivers
from hal_sim.world.surroundings import load_surroundings
from hal_sim.world.world import World

M = TypeVar("M", bound=MeterSettings)

_LAST_UNIT = 247
_BOARD_STEP_S = 0.025  # twice the power loop's rate, so that it sees each heartbeat
_MODBUS_STEP_S = 0.2


class SimBackend:
    def __init__(self, config: SiteConfig, stack: ExitStack) -> None:
        around = load_surroundings(config.sim)
        self.world = World(config, around, count())
        self.modbus = stack.enter_context(closing(SimulatedModbus(config.sim.modbus_port)))
        self.boards = {
            array.name: stack.enter_context(
                closing(SimulatedBoard(array.wiring, self.world.plants[array.name]))
            )
            for array in config.array
            if isinstance(array, ConverterSettings)
        }
        self._picos = {
            array.name: stack.enter_context(closing(SimulatedPico(self.world.plants[array.name])))
            for array in config.array
            if isinstance(array, PicoSettings)
        }
        self.receivers = SimulatedReceivers(config.operator.receiver if config.operator else ())
        self._contacts_file = config.sim.contacts
        self._follow_contacts()
        self._addresses: dict[str, ModbusAddress] = {}
        self._stepped_s = self._sun_set_s = time.monotonic()
        self._local_offset_s = around.start_s - self._stepped_s
        self.world.step_connection(_MODBUS_STEP_S)
        self.modbus.start()
        self.adopt(config)
        period_s = _BOARD_STEP_S if self.world.plants else _MODBUS_STEP_S
        stack.enter_context(Worker("simulated world", self._step, period_s=period_s, hang_s=5))

    def adopt(self, config: SiteConfig) -> None:
        world = self.world
        world.house(config)
        grid_meter = self._meter("grid", config.meter or _ANY_METER, world.grid_w)
        plant = self._plant("grid")
        plant.connection = world.connection
        plant.phase_volts = lambda: _three(world.connection.voltages_v)
        batteries = tuple(map(self._battery, config.batteries))
        self.config = replace(
            config,
            meter=grid_meter if config.meter else None,
            battery_tables=batteries,
            array=tuple(map(self._array, config.array)),
            owner=self._owners(config),
        )

    def stage_buses(self, array_name: str) -> StageBuses:
        return self.boards[array_name].buses

    def open_pins(self) -> Pins:
        return self.receivers.header.open_pins()

    def _follow_contacts(self) -> None:
        if self._contacts_file:
            self.receivers.follow(self._contacts_file)

    def _battery(self, battery: BatterySettings) -> BatterySettings:
        model = self.world.batteries[battery.name]
        address = self._serve(
            f"battery {battery.name}", lambda unit: self.modbus.add_battery(unit, "sunspec", model)
        )
        return replace(battery, modbus=address)

    def _array(self, array: ArraySettings) -> ArraySettings:
        if isinstance(array, ConverterSettings):
            return array
        if isinstance(array, PicoSettings):
            return replace(array, serial=self._picos[array.name].serial)
        model = self.world.inverters[array.name]
        address = self._serve(
            f"array {array.name}", lambda unit: self.modbus.add_inverter(unit, "sunspec", model)
        )
        plant = self._plant(f"array {array.name}")
        plant.phase_volts = lambda: _three(self.world.inverter_voltages_v(array.name))
        if reference := array.reference:
            read_w = partial(self.world.reference_w, reference.rated_w)
            meter = self._meter(f"reference {array.name}", reference.meter, read_w)
            reference = replace(reference, meter=meter)
        return replace(array, modbus=address, reference=reference)

    def _owners(self, config: SiteConfig) -> tuple[OwnerSettings, ...]:
        """Those who hold a meter in turn get one address for it, so that it is still inherited."""
        keys = {
            (tenancy.owner.name, tenancy.label): key
            for key, meter in config.flat_meters.items()
            for tenancy in meter.tenancies
        }

        def served(meter: M, owner: str, label: str = "") -> M:
            key = keys[owner, label]
            return self._meter(f"flat {key}", meter, partial(self.world.demand_w, key))

        return tuple(
            replace(
                owner,
                meter=served(owner.meter, owner.name) if owner.meter else None,
                extra_meter=tuple(served(m, owner.name, m.name) for m in owner.extra_meter),
            )
            for owner in config.owner
        )

    def _meter(self, key: str, meter: M, read_w: Callable[[], float]) -> M:
        address = self._serve(key, lambda unit: self.modbus.add_meter(unit, "sunspec", read_w))
        return replace(meter, modbus=address, mqtt=None, p1=None, sml=None, invert=False)

    def _serve(self, key: str, add_device: Callable[[int], None]) -> ModbusAddress:
        if key not in self._addresses:
            unit = len(self._addresses) + 1
            if unit > _LAST_UNIT:
                raise FairsunError(f'`hal = "sim"` serves at most {_LAST_UNIT} Modbus devices.')
            add_device(unit)
            self._addresses[key] = self.modbus.address(unit)
        return self._addresses[key]

    def _plant(self, key: str) -> Plant:
        return self.modbus.devices[list(self._addresses).index(key) + 1].plant

    def _step(self) -> None:
        now_s = time.monotonic()
        step_s, self._stepped_s = now_s - self._stepped_s, now_s
        if now_s - self._sun_set_s >= _MODBUS_STEP_S:
            self._sun_set_s = now_s
            self.world.set_time(now_s + self._local_offset_s)
            self._follow_contacts()
        for board in self.boards.values():
            board.step(step_s)
        for pico in self._picos.values():
            pico.step(step_s)
        with self.modbus.lock:  # or a meter's phases might not add up to its total
            self.world.step(step_s)
            self.world.step_connection(step_s)


def _three(volts: list[float]) -> list[float]:
    """A phase that is not wired reads zero."""
    return [*volts, 0.0, 0.0][:3]


# The grid meter is always served, for a coordinator to read, even if the site itself has none.
_ANY_METER = MeterSettings(modbus=ModbusAddress(host="127.0.0.1"))


@contextmanager
def open_backend(config: SiteConfig) -> Iterator[SimBackend]:
    with ExitStack() as stack:
        yield SimBackend(config, stack)
