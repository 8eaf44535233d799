"""The daemon's own `Site`, wired straight to a simulated world on a virtual clock."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import count
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from drivers.hal import Array, MessageBus, Meter
from drivers.meters.settings import MeterSettings
from firmware.config.site import SiteConfig
from firmware.config.site_tables import InverterSettings
from firmware.control.cycle import CYCLE_S
from firmware.control.snapshot import Parts
from firmware.hardware.converter import STEP_S, ConverterArray, ConverterSettings
from firmware.ledger.ledger import Ledger
from firmware.operator.limits import OperatorLimits
from firmware.owners.flats import meter_name
from firmware.site.site import Site
from firmware.site.wall_clock import WallClock
from firmware.tariffs.tariff import Tariff, load_tariff
from firmware.traces.trace import JOULES_PER_KWH
from firmware.values.limits import LimitSource
from hal_sim.devices.direct import (
    Accuracy,
    DirectBattery,
    DirectInverter,
    DirectMeter,
    DirectPart,
    VirtualClock,
)
from hal_sim.world.surroundings import Surroundings, load_surroundings
from hal_sim.world.world import World

FLOWS = ("available", "solar", "load", "charge", "discharge", "import", "export")
# A fixed summer weekday, so that today's date never changes a run.
MIDNIGHT_UTC_S = datetime(2026, 6, 17, tzinfo=UTC).timestamp()


class Metering(NamedTuple):
    """How the healthy devices err. Each is at one end of the error or the other, by the seed."""

    error: float = 0.0
    noise_w: float = 0.0
    skew_s: float = 0.0  # the most by which one is late
    seed: int = 0
    noise_v: float = 0.0
    grid_error: float | None = None  # the grid meter's, if it is better than the rest

    def accuracies(self) -> Iterator[Accuracy]:
        dice = Random(self.seed)
        while True:
            gain = 1 + dice.choice((-1, 1)) * self.error
            late_s = dice.randint(0, math.floor(self.skew_s))
            yield Accuracy(gain, self.noise_w, late_s, dice.getrandbits(32), self.noise_v)


class VirtualSite:
    """`clock` reads local time, in seconds since `midnight_utc_s`."""

    def __init__(
        self,
        config: SiteConfig,
        around: Surroundings | None = None,
        home_numbers: Iterator[int] | None = None,
        *,
        midnight_utc_s: float = MIDNIGHT_UTC_S,
        bus: MessageBus | None = None,
        ledger: Ledger | Path | None = None,
        metering: Metering | None = None,
        tariff: Tariff | None = None,
        more_limits: Sequence[LimitSource] = (),
        hears_operator: bool = False,
        has_phases: bool = False,
    ) -> None:
        """Phases and volts cost time. Without `has_phases`, only a site that uses them has any."""
        self.has_phases = has_phases or config.has_measured_limits or config.grid is not None
        around = around or load_surroundings(config.sim)
        self.clock = VirtualClock(around.start_s)
        self.world = World(config, around, home_numbers or count())
        self.true_kwh = dict.fromkeys(FLOWS, 0.0)
        self.solar_w = self.grid_w = 0.0  # the true means over the last step
        self.meters: list[DirectMeter] = []
        self.converters: list[ConverterArray] = []
        self.clock_error_s: float | None = 0.0  # None: the date is unset, and known to be
        self._config = config
        self._midnight_utc_s = midnight_utc_s
        self._bus = bus
        self._tariff = tariff or load_tariff(config.tariff, config.zone)
        self._more_limits = more_limits
        self._hears_operator = hears_operator  # else the operator asks for nothing
        self._metering = metering or Metering()
        self._accuracies = self._metering.accuracies()
        self._parts = self._wire_up(config)
        self.devices: dict[str, DirectPart[Any]] = {
            part.name: part for part in self._parts.all() if isinstance(part, DirectPart)
        }
        self.boot(ledger)

    def boot(self, ledger: Ledger | Path | None, bus: MessageBus | None = None) -> None:
        """Start the firmware afresh on the same hardware. With no path the books are in memory."""
        config, tariff = self._config, self._tariff
        self._bus = bus or self._bus
        self.is_running = True
        wall_clock = WallClock(self.clock, self._utc_s, lambda: self.clock_error_s is not None)
        self.site = Site(
            config,
            self._parts,
            tariff=tariff,
            ledger=ledger if isinstance(ledger, Ledger) else Ledger(ledger, tariff, config.zone),
            bus=self._bus,
            clock=self.clock,
            wall_clock=wall_clock,
            operator=OperatorLimits(config, self.clock, wall_clock)
            if self._hears_operator
            else None,
            more_limits=self._more_limits,
        )

    def shut_down(self, *, cleanly: bool) -> None:
        """End the firmware's run. Unless cleanly, bought devices keep their last commands."""
        self.is_running = False
        if cleanly:
            self.close_books()
            for battery in self._parts.batteries:
                battery.command(None)
            for settings, array in zip(self._config.array, self._parts.arrays, strict=True):
                moved_w = array.fallback_w if isinstance(array, DirectInverter) else None
                array.set_limit(self._config.fallback_w(settings) if moved_w is None else moved_w)
        self.site.ledger.close()
        for plant in self.world.plants.values():
            plant.make_safe()

    def run(self, seconds: float, step_s: float = CYCLE_S, dimming: float = 1.0) -> None:
        for _ in range(round(seconds / step_s)):
            self.site.step(step_s)
            self.advance(step_s, dimming)

    def advance(self, step_s: float, dimming: float = 1.0) -> None:
        """Run the hardware for one step, under the commands of the last `site.step`."""
        world, start_s = self.world, self.clock()
        world.set_time(start_s, dimming)
        converters_w = self._run_power_loops(start_s, step_s)
        self.clock.now_s = start_s + step_s
        world.step(step_s)
        if self.has_phases:
            world.step_connection(step_s, converters_w)
        self.solar_w = solar_w = converters_w + sum(
            inverter.power_w for inverter in world.inverters.values()
        )
        load_w, battery_w = world.load_w(), world.battery_w()
        self.grid_w = grid_w = load_w - solar_w - battery_w
        powers_w = (world.available_w(), solar_w, load_w, -battery_w, battery_w, grid_w, -grid_w)
        for flow, power_w in zip(FLOWS, powers_w, strict=True):
            self.true_kwh[flow] += max(power_w, 0.0) * step_s / JOULES_PER_KWH
        for meter in self.meters:
            meter.count(step_s)

    def close_books(self) -> None:
        self.site.step()
        self.site.seal()
        self.site.ledger.flush()

    def _utc_s(self) -> float:
        if self.clock_error_s is None:
            return self.clock()
        return self._midnight_utc_s + self.clock() + self.clock_error_s

    def _run_power_loops(self, start_s: float, step_s: float) -> float:
        """The converters' mean output."""
        ticks = round(step_s / STEP_S)
        mean_w = 0.0
        for array in self.converters:
            plant = self.world.plants[array.name]
            for tick in range(1, ticks + 1):
                plant.step(STEP_S)
                mean_w += plant.bus_power_w / ticks
                self.clock.now_s = start_s + tick * STEP_S
                if self.is_running:
                    array.tick()
        return mean_w

    def _wire_up(self, config: SiteConfig) -> Parts:
        world, clock = self.world, self.clock
        arrays: list[Array] = []
        references: dict[str, Meter] = {}
        for array in config.array:
            if not isinstance(array, InverterSettings):
                # A Pico runs the same loop as the Pi's own stage.
                stage = (
                    array
                    if isinstance(array, ConverterSettings)
                    else ConverterSettings(name=array.name, rated_w=array.rated_w)
                )
                fallback_w = config.fallback_w(array)
                converter = ConverterArray(stage, world.plants[array.name], clock, fallback_w)
                self.converters.append(converter)
                arrays.append(converter)
            else:
                model = world.inverters[array.name]
                inverter = DirectInverter(array.name, clock, model, next(self._accuracies))
                if self.has_phases:
                    inverter.read_volts = partial(world.inverter_voltages_v, array.name)
                arrays.append(inverter)
                if array.reference:
                    read_w = partial(world.reference_w, array.reference.rated_w)
                    references[array.name] = self._meter(f"{array.name} reference", read_w)
        return Parts(
            arrays=arrays,
            batteries=[
                DirectBattery(name, clock, model, next(self._accuracies))
                for name, model in world.batteries.items()
            ],
            grid_meter=self._grid_meter(config.meter) if config.meter else None,
            owner_meters={
                key: self._meter(meter_name(key), partial(world.demand_w, key))
                for key in config.flat_meters
            },
            references=references,
        )

    def _grid_meter(self, settings: MeterSettings) -> DirectMeter:
        accuracy = next(self._accuracies)
        if (error := self._metering.grid_error) is not None:
            accuracy = accuracy._replace(gain=1 + math.copysign(error, accuracy.gain - 1))
        meter = DirectMeter("grid meter", self.clock, lambda: self.grid_w, accuracy)
        self.meters.append(meter)
        meter.interval_s = settings.held_s and settings.held_s + CYCLE_S
        meter.connection = self.world.connection if self.has_phases else None
        return meter

    def _meter(self, name: str, read_w: Callable[[], float]) -> DirectMeter:
        self.meters.append(DirectMeter(name, self.clock, read_w, next(self._accuracies)))
        return self.meters[-1]
