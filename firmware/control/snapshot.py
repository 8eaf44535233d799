"""One frozen look at the site. A reading that is too old is unknown."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec import Struct

from drivers.hal import Array, ArrayReading, Battery, BatteryReading, Meter, MeterReading, Part
from firmware.checks.signal import Reading
from firmware.config.site import SiteConfig
from firmware.values.limits import LimitKind

MAX_AGE_S = 5.0  # for all that the export loop and the battery act on
# Seconds for which volts and phases are acted on. Less drops a meter that reads them every 5 s;
# more lets a limit rest on a flow that has since changed.
DETAILS_MAX_AGE_S = 12.0
_LEAST_LIVE_V = 50.0  # an unwired phase picks up a little
_PLAUSIBLE_V = (80.0, 330.0)  # to neutral, on any public supply from 100 to 277 V


@dataclass
class Parts:
    """A site's hardware. Meters are keyed by `FlatMeter.key`, or by their array's name."""

    arrays: list[Array]
    batteries: list[Battery] = field(default_factory=list)
    grid_meter: Meter | None = None
    owner_meters: Mapping[str, Meter] = field(default_factory=dict)
    references: Mapping[str, Meter] = field(default_factory=dict)

    def all(self) -> list[Part]:
        meters = [self.grid_meter, *self.references.values(), *self.owner_meters.values()]
        return [*self.arrays, *self.batteries, *filter(None, meters)]


class Doubts(Struct, frozen=True, kw_only=True):
    """What the cross-checks add to a snapshot. A doubted part's reading is left out of it."""

    grid_meter: bool = False
    batteries: frozenset[int] = frozenset()  # by their place
    ignoring_command: frozenset[int] = frozenset()  # batteries whose readings are kept
    ignoring_limit: frozenset[int] = frozenset()  # arrays, by their place
    # Readings that are kept, though frozen or out of balance. The books mark them as estimates.
    unconfirmed_site: bool = False
    frozen_arrays: frozenset[int] = frozenset()  # by their place
    frozen_owners: frozenset[str] = frozenset()  # keys of `Snapshot.owners`
    late_owners: frozenset[str] = frozenset()  # too old for a limit to rest on


class Snapshot(Struct, frozen=True, kw_only=True):
    now_s: float
    utc_s: float
    arrays: list[ArrayReading | None]  # in the site file's order
    batteries: list[BatteryReading | None] = []
    battery: BatteryReading | None = None  # all of them as one, which the cross-checks add
    grid: MeterReading | None = None
    owners: dict[str, MeterReading | None] = {}  # the flats' meters, by `FlatMeter.key`
    meters_every_owner: bool = False  # by the site file as last read; the cross-checks add it
    references: dict[str, MeterReading | None] = {}
    doubts: Doubts = Doubts()

    @property
    def known_solar_w(self) -> float:
        return sum(array.power_w for array in self.arrays if array)

    @property
    def known_demand_w(self) -> float:
        return sum(meter.power_w for meter in self.owners.values() if meter)

    @property
    def knows_every_demand(self) -> bool:
        """Whether `known_demand_w` leaves out only common use."""
        return self.meters_every_owner and all(self.owners.values())

    @property
    def lacks_some_batteries(self) -> bool:
        """Whether `battery` speaks for only some of them."""
        return self.battery is not None and None in self.batteries

    @property
    def grid_details(self) -> MeterReading | None:
        """The grid meter's reading, if its volts and phases are fresh too."""
        return self.grid if self.grid and self.grid.details_age_s <= DETAILS_MAX_AGE_S else None

    @property
    def phase_powers_w(self) -> tuple[float, ...]:
        """The import on each phase, from L1 on. It is empty if unknown."""
        return grid.phase_powers_w if (grid := self.grid_details) else ()

    @property
    def meter_voltages_v(self) -> tuple[float, ...]:
        grid = self.grid_details
        return plausible_volts(grid.phase_voltages_v or (grid.voltage_v or 0.0,)) if grid else ()

    @property
    def phase_voltages_v(self) -> tuple[float, ...]:
        """The volts on each phase, from the grid meter or else the inverters; empty if unknown.

        A single-phase device gives one value, whichever phase it is on. An unwired phase is 0.
        """
        if volts := self.meter_voltages_v:
            return volts
        fresh = (each for each in self.arrays if each and each.details_age_s <= DETAILS_MAX_AGE_S)
        inverters_v = [plausible_volts(each.phase_voltages_v) for each in fresh]
        phases = max(map(len, inverters_v), default=0)
        return tuple(map(max, zip(*(v for v in inverters_v if len(v) == phases), strict=True)))

    def is_metered(self, kind: LimitKind) -> bool:
        """Whether one meter shows the whole flow that a limit of this kind counts."""
        return kind != "generation" and self.grid is not None

    def delivered_w(self, kind: LimitKind) -> float:
        """The flow that a limit of this kind counts. Owners' meters stand in for a grid meter."""
        if kind == "import":
            return -self.delivered_w("export")
        generation_w = self.known_solar_w + (self.battery.power_w if self.battery else 0.0)
        if kind == "generation":
            return generation_w
        if self.grid:
            return -self.grid.power_w
        unsure = self.doubts.frozen_owners | self.doubts.late_owners
        meters = (meter for name, meter in self.owners.items() if name not in unsure)
        return generation_w - sum(meter.power_w for meter in meters if meter)


def plausible_volts(phases_v: tuple[float, ...]) -> tuple[float, ...]:
    """Return the volts up to the last live phase, or nothing if one cannot be a supply's."""
    volts = [0.0 if each < _LEAST_LIVE_V else each for each in phases_v]
    while volts and not volts[-1]:
        volts.pop()
    lowest_v, highest_v = _PLAUSIBLE_V
    return tuple(volts) if all(lowest_v <= each <= highest_v for each in volts if each) else ()


def grid_age_s(config: SiteConfig) -> float:
    """Return how long a reading of the grid meter is trusted."""
    return MAX_AGE_S + (config.meter.held_s if config.meter else 0.0)


def take_snapshot(config: SiteConfig, parts: Parts, now_s: float, utc_s: float) -> Snapshot:
    def fresh(reading: Reading | None, max_age_s: float = MAX_AGE_S) -> Reading | None:
        return reading if reading and now_s - reading.at_s <= max_age_s else None

    return Snapshot(
        now_s=now_s,
        utc_s=utc_s,
        arrays=[fresh(array.read()) for array in parts.arrays],
        batteries=[fresh(battery.read()) for battery in parts.batteries],
        grid=fresh(parts.grid_meter.read(), grid_age_s(config)) if parts.grid_meter else None,
        owners={
            key: fresh(parts.owner_meters[key].read(), meter.settings.max_age_s)
            for key, meter in config.flat_meters.items()
        },
        references={name: fresh(meter.read()) for name, meter in parts.references.items()},
    )
