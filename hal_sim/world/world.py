"""The true state of one simulated site. The firmware sees it only through devices."""

from collections.abc import Iterator

from firmware.config.converter import ConverterSettings
from firmware.config.site import SiteConfig
from firmware.config.site_tables import SOLE_BATTERY, InverterSettings
from hal_sim.physics.battery import BatteryModel
from hal_sim.physics.connection import Connection, OnPhase
from hal_sim.physics.converter import ConverterPlant, plant_for
from hal_sim.physics.inverter import InverterModel
from hal_sim.physics.panel import DEFAULT_MODULE, steady_cell_c
from hal_sim.world.surroundings import Demand, Surroundings

_BATTERY_DELAY_S = 0.5
_LOSS_PER_KELVIN = 0.004
_UNOWNED = ""  # the home of a site that has a grid meter and no owners


def home_keys(config: SiteConfig) -> list[str]:
    """Return the key of each load: one for each flat's meter, and each owner who has none."""
    meters = config.flat_meters
    homes = [each.name for each in config.owner if each.name in meters or each.meter is None]
    # Extra meters come last, so that adding one gives nobody another household.
    return list(dict.fromkeys([*homes, *meters]))


class World:
    """Whoever runs a converter's power loop steps its plant, then calls `step` for the rest."""

    def __init__(self, config: SiteConfig, around: Surroundings, numbers: Iterator[int]) -> None:
        """`numbers` picks each home, so that neighbouring sites have different ones."""
        self._around = around
        self._numbers = numbers
        self._homes: dict[str, Demand] = {}
        self.demands_w: dict[str, float] = {}
        self.common_w = 0.0  # load that belongs to no home
        self._shades: dict[str, float] = {}
        self.sun_fraction = 0.0  # of the rating, for a panel in this sun and heat
        self.plants: dict[str, ConverterPlant] = {}
        self.inverters: dict[str, InverterModel] = {}
        for array in config.array:
            if isinstance(array, InverterSettings):
                # The setting is the longest delay; a typical one is shorter.
                self.inverters[array.name] = InverterModel(
                    rated_w=array.rated_w,
                    delay_s=array.delay_s / 2,
                    limit_w=config.fallback_w(array),
                )
            elif isinstance(array, ConverterSettings):
                self.plants[array.name] = plant_for(array, around.seed)
            else:
                module = DEFAULT_MODULE.resized(array.rated_w)
                self.plants[array.name] = ConverterPlant(module, seed=around.seed)
        self.batteries = {
            battery.name: BatteryModel(
                capacity_wh=battery.capacity_wh,
                max_charge_w=battery.max_charge_w,
                max_discharge_w=battery.max_discharge_w,
                efficiency=battery.efficiency,
                soc=config.sim.battery_soc,
                delay_s=_BATTERY_DELAY_S,
            )
            for battery in config.batteries
        }
        sim = config.sim
        self.connection = Connection(sim.phases, sim.supply_v, sim.volts_per_kw)
        self._has_volt_var = sim.volt_var
        self._phases = {
            each.name: getattr(each, "phase", None) or sim.device_phase for each in config.array
        }
        self._battery_phases = [each.phase or sim.device_phase for each in config.batteries]
        self._local_s = around.start_s
        self.house(config)

    @property
    def battery(self) -> BatteryModel | None:
        """The battery of a site that has a plain `[battery]`."""
        return self.batteries.get(SOLE_BATTERY)

    def house(self, config: SiteConfig) -> None:
        """Give each flat its loads, keeping those that it has."""
        keys = home_keys(config) or [_UNOWNED] * bool(config.meter)
        self._homes = {
            key: self._homes.get(key) or self._around.home(next(self._numbers)) for key in keys
        }
        self.set_time(self._local_s)  # or a new home would use nothing until the next step

    def set_time(self, local_s: float, dimming: float = 1.0) -> None:
        self._local_s, sky = local_s, self._around.sky
        sun_w_m2 = dimming * sky.irradiance_w_m2(local_s)
        cell_c = steady_cell_c(sun_w_m2, sky.air_c(local_s))
        self.sun_fraction = min(sun_w_m2 / 1000 * (1 - _LOSS_PER_KELVIN * (cell_c - 25)), 1.0)
        for plant in self.plants.values():
            plant.set_sun(sun_w_m2, cell_c)
        self.demands_w = {name: home.demand_w(local_s) for name, home in self._homes.items()}

    def set_shade(self, array: str, shade: float) -> None:
        """Take this part of the light from an inverter's panels, or from a third of a stage's."""
        if shade != self._shades.get(array, 0.0) and array in self.plants:
            self.plants[array].set_shade((shade, 0.0, 0.0) if shade else ())
        self._shades[array] = shade

    def step(self, step_s: float) -> None:
        for name, inverter in self.inverters.items():
            inverter.step(step_s, self._inverter_available_w(name))
        # One in its own mode sees the grid meter, and so the others' flows.
        for battery in sorted(self.batteries.values(), key=lambda each: each.is_in_own_mode):
            others_w = sum(each.power_w for each in self.batteries.values() if each is not battery)
            battery.step(step_s, self.load_w() - self.solar_w() - others_w)

    def step_connection(self, step_s: float, converters_w: float | None = None) -> None:
        """Follow `step`, where phases or volts matter. `converters_w` is their mean over it."""
        if converters_w is None:
            converters_w = sum(each.bus_power_w for each in self.plants.values())
        inverters = [(self._phases[name], each) for name, each in self.inverters.items()]
        batteries_w = (-each.power_w for each in self.batteries.values())
        flows: list[OnPhase] = [
            *enumerate(self.demands_w.values(), 1),
            (None, self.common_w),
            *((phase, -each.power_w) for phase, each in inverters),
            *((self._phases[name], -converters_w / len(self.plants)) for name in self.plants),
            *zip(self._battery_phases, batteries_w, strict=True),
        ]
        running = ((phase, each.rated_w) for phase, each in inverters if each.power_w > 0)
        self.connection.step(step_s, flows, running if self._has_volt_var else ())

    def inverter_voltages_v(self, name: str) -> list[float]:
        volts, phase = self.connection.voltages_v, self._phases[name]
        return [volts[(phase - 1) % len(volts)]] if isinstance(phase, int) else volts

    def available_w(self) -> float:
        inverters_w = sum(map(self._inverter_available_w, self.inverters))
        return inverters_w + sum(each.available_w for each in self.plants.values())

    def _inverter_available_w(self, name: str) -> float:
        return self.sun_fraction * self.inverters[name].rated_w * (1 - self._shades.get(name, 0.0))

    def solar_w(self) -> float:
        inverters_w = sum(inverter.power_w for inverter in self.inverters.values())
        return inverters_w + sum(plant.bus_power_w for plant in self.plants.values())

    def load_w(self) -> float:
        return sum(self.demands_w.values()) + self.common_w

    def battery_w(self) -> float:
        return sum((each.power_w for each in self.batteries.values()), 0.0)

    def soc(self) -> float:
        """Return the charge of all the batteries together, or 0 if there is none."""
        capacity_wh = sum(each.capacity_wh for each in self.batteries.values())
        return sum(each.stored_wh for each in self.batteries.values()) / (capacity_wh or 1.0)

    def grid_w(self) -> float:
        return self.load_w() - self.solar_w() - self.battery_w()

    def demand_w(self, key: str) -> float:
        return self.demands_w.get(key, 0.0)

    def reference_w(self, rated_w: float) -> float:
        return self.sun_fraction * rated_w
