"""The daemon's own `Site`, wired straight to a simulated world on a virtual clock."""

from collections.abc import Iterator
from functools import partial

from drivers.hal import Array, MessageBus
from firmware.money.ledger import Ledger
from firmware.money.tariff import load_tariff
from firmware.site.config import SiteConfig
from firmware.site.converter import STEP_S, ConverterArray, ConverterSettings
from firmware.site.settings import InverterSettings
from firmware.site.site import Site
from firmware.site.snapshot import Parts
from firmware.site.wall_clock import WallClock
from hal_sim.devices.direct import DirectBattery, DirectInverter, DirectMeter, VirtualClock
from hal_sim.surroundings import Surroundings
from hal_sim.world import World

FLOWS = ("available", "solar", "load", "charge", "discharge", "import", "export")
_JOULES_PER_KWH = 3.6e6


class VirtualSite:
    """`clock` reads local time, in seconds since the midnight that is `midnight_utc_s`."""

    def __init__(
        self,
        config: SiteConfig,
        around: Surroundings,
        home_numbers: Iterator[int],
        *,
        midnight_utc_s: float,
        bus: MessageBus | None = None,
        ledger: Ledger | None = None,
    ) -> None:
        self.clock = VirtualClock(around.start_s)
        self.world = World(config, around, home_numbers)
        self.true_kwh = dict.fromkeys(FLOWS, 0.0)
        self.grid_w = 0.0  # the true mean over the last step
        self._converters: list[ConverterArray] = []
        tariff = load_tariff(config.tariff, config.zone)
        self.site = Site(
            config,
            self._parts(config),
            tariff=tariff,
            ledger=ledger or Ledger(None, tariff, config.zone),
            bus=bus,
            clock=self.clock,
            wall_clock=WallClock(self.clock, lambda: midnight_utc_s + self.clock(), lambda: True),
        )

    def advance(self, step_s: float, dimming: float = 1.0) -> None:
        """Run the hardware for one step, under the commands of the last `site.step`."""
        world, start_s = self.world, self.clock()
        world.set_time(start_s, dimming)
        converters_w = self._run_power_loops(start_s, step_s)
        self.clock.now_s = start_s + step_s
        world.step(step_s)
        solar_w = converters_w + sum(inverter.power_w for inverter in world.inverters.values())
        load_w, battery_w = world.load_w(), world.battery_w()
        self.grid_w = grid_w = load_w - solar_w - battery_w
        powers_w = (world.available_w(), solar_w, load_w, -battery_w, battery_w, grid_w, -grid_w)
        for flow, power_w in zip(FLOWS, powers_w, strict=True):
            self.true_kwh[flow] += max(power_w, 0.0) * step_s / _JOULES_PER_KWH

    def close_books(self) -> None:
        self.site.step()
        self.site.seal()
        self.site.ledger.flush()

    def _run_power_loops(self, start_s: float, step_s: float) -> float:
        """The converters' mean output."""
        ticks = round(step_s / STEP_S)
        total_w = 0.0
        for array in self._converters:
            plant = self.world.plants[array.name]
            for tick in range(1, ticks + 1):
                plant.step(STEP_S)
                total_w += plant.bus_power_w
                self.clock.now_s = start_s + tick * STEP_S
                array.tick()
        return total_w / ticks

    def _parts(self, config: SiteConfig) -> Parts:
        world, clock = self.world, self.clock
        arrays: list[Array] = []
        references = {}
        for array in config.array:
            if isinstance(array, ConverterSettings):
                plant = world.plants[array.name]
                self._converters.append(
                    ConverterArray(array, plant, clock, config.fallback_w(array))
                )
                arrays.append(self._converters[-1])
            elif isinstance(array, InverterSettings):
                arrays.append(DirectInverter(array.name, clock, world.inverters[array.name]))
                arrays[-1].set_limit(config.fallback_w(array))
                if array.reference:
                    read_w = partial(self._reference_w, array.reference.rated_w)
                    references[array.name] = DirectMeter(f"{array.name} reference", clock, read_w)
        return Parts(
            arrays=arrays,
            battery=DirectBattery("battery", clock, world.battery) if world.battery else None,
            grid_meter=DirectMeter("grid meter", clock, lambda: self.grid_w)
            if config.meter
            else None,
            owner_meters={
                name: DirectMeter(f"meter of {name}", clock, partial(self._demand_w, name))
                for name in (owner.name for owner in config.owner if owner.meter)
            },
            references=references,
        )

    def _reference_w(self, rated_w: float) -> float:
        return rated_w * self.world.sun_fraction

    def _demand_w(self, name: str) -> float:
        return self.world.demands_w[name]
