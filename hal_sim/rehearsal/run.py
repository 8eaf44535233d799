"""One rehearsal: the daemon's own `Site`, in a simulated world that follows a scenario."""

import heapq
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from itertools import count, repeat
from pathlib import Path
from typing import Any, cast, get_args

from msgspec.structs import replace

from drivers.hal import LONGEST_SAFE_REVERT_S
from drivers.system.scratch import memory_folder
from firmware.billing.statement import make_statement
from firmware.config.site import SiteConfig
from firmware.control.balance import delay_s
from firmware.ledger.ledger import FLUSH_EVERY_S
from firmware.ledger.verify import verify
from firmware.owners.community import SOLE_OWNER
from firmware.owners.flats import meter_name
from firmware.values.limits import LimitKind
from hal_sim.devices.direct import DirectBattery, DirectInverter, DirectMeter, DirectPart
from hal_sim.devices.faults import BatteryFault, CounterFault, PartFault, set_stage_faults
from hal_sim.physics.connection import Connection
from hal_sim.physics.homes import SteadyHome
from hal_sim.rehearsal import parts
from hal_sim.rehearsal.record import Record
from hal_sim.rehearsal.scenario import CONNECTION, Event, Scenario
from hal_sim.rehearsal.script import ScriptedHome, ScriptedLimit, ScriptedSky, ScriptedTariff
from hal_sim.rehearsal.street import Street
from hal_sim.world.surroundings import Surroundings, load_surroundings
from hal_sim.world.virtual_site import Metering, VirtualSite
from hal_sim.world.world import home_keys

_DEFAULT_DAY = date(2027, 6, 17)  # a summer weekday, so that today's date never changes a run
_DEFAULT_LOAD_W = 400.0
_NOISE_W = 1.5
_FLUSH_PERIOD_S = 3600.0
_FAULT_OPTIONS = ("power_w", "soc", "factor", "every_s")
_UNSEEN = (math.nan,) * len(CONNECTION)


def run(config: SiteConfig, scenario: Scenario) -> Record:
    with rehearsal(config, scenario) as running:
        for _ in range(round(scenario.duration_s / scenario.step_s)):
            running.step()
        return running.finish()


@contextmanager
def rehearsal(config: SiteConfig, scenario: Scenario) -> Iterator["Rehearsal"]:
    """The ledger is a scratch file, and the site's log is kept quiet: the record has its alarms."""
    parts.check_fit(config, scenario)
    log = logging.getLogger("firmware")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with memory_folder() as folder:
            running = Rehearsal(config, scenario, Path(folder) / "ledger.sqlite")
            try:
                yield running
            finally:
                running.virtual.site.ledger.close()
    finally:
        log.setLevel(level)


class Rehearsal:
    def __init__(self, config: SiteConfig, scenario: Scenario, ledger: Path) -> None:
        self._config = config = _simulated(config, scenario)
        self._scenario = scenario = parts.with_device_names(config, scenario)
        self._ledger = ledger
        start, zone = scenario.start, config.zone
        if start:
            start = start.astimezone(zone) if start.tzinfo else start.replace(tzinfo=zone)
        around = self._surroundings(start.time() if start else config.sim.start)
        start = start or datetime.combine(_DEFAULT_DAY, time(), zone) + timedelta(
            seconds=around.start_s
        )
        self._start_utc_s = start.timestamp()
        # Any source of import limits makes grid charging start softly.
        limits_import = any(event.applies_to == "import" for event in scenario.event)
        kinds = (kind for kind in get_args(LimitKind) if kind != "import" or limits_import)
        self._limits = {kind: ScriptedLimit(kind) for kind in kinds}
        self._street = Street(config, around.start_s)
        self.virtual = VirtualSite(
            config,
            around,
            count(),
            midnight_utc_s=self._start_utc_s - around.start_s,
            bus=self._street.connect_site() if config.mqtt else None,
            ledger=ledger,
            metering=Metering(scenario.meter_error, _NOISE_W, scenario.skew_s, scenario.seed),
            tariff=ScriptedTariff(config, scenario.event, self._start_utc_s),
            more_limits=list(self._limits.values()),
            has_phases=any(key in CONNECTION for each in scenario.expect for key in each.claims),
        )
        self.record = Record(config, scenario, notes=list(around.notes))
        self.now_s = 0.0
        self._devices = {**self.virtual.devices, self._street.meter.name: self._street.meter}
        # Each event's place in the file, and one of its occurrences, in order of time.
        self._coming = heapq.merge(
            *(
                zip(repeat(n), each.occurrences(scenario.duration_s))
                for n, each in enumerate(scenario.event)
            ),
            key=lambda each: each[1].at_s,
        )
        self._next = next(self._coming, None)
        self._active: dict[int, Event] = {}
        self._faults: dict[int, PartFault] = {}
        self._next_end_s = math.inf
        self._unreached_since_s: dict[str, float] = {}
        self._broken_stages: set[str | None] = set()
        self._tested_until_s = -math.inf
        self._first_flush_s = FLUSH_EVERY_S
        self._apply()

    def step(self) -> None:
        virtual, step_s = self.virtual, self._scenario.step_s
        self._follow_events()
        world = virtual.world
        if self._config.grid:
            offered_w = world.available_w() - world.load_w()
            utc_s = self._start_utc_s + self.now_s
            self._street.step(virtual.clock(), utc_s, -virtual.grid_w, offered_w)
        if self.virtual.is_running and virtual.site.step(step_s).is_testing:
            self._tested_until_s = self.now_s + step_s + max(map(delay_s, self._config.array))
        self._revert_unreached()
        virtual.advance(step_s)
        if self.virtual.is_running:
            self._flush_if_due()
        status = virtual.site.status if self.virtual.is_running else None
        self.record.add(self.now_s, self._truth(), status.health if status else [])
        for index in self._faults:
            self.record.errors_w.setdefault(index, []).append(self._error_w(self._active[index]))
        self.now_s += step_s

    def finish(self) -> Record:
        """Close the books, as they would stand once the daemon runs and knows the date."""
        virtual = self.virtual
        virtual.clock_error_s = 0.0
        if not self.virtual.is_running:
            self._start_daemon()
        virtual.close_books()
        books, zone = virtual.site.ledger.books, self._config.zone
        first, last = (
            datetime.fromtimestamp(self._start_utc_s + s, zone).date() for s in (0, self.now_s)
        )
        self.record.book_problems = verify(books).problems
        if books.span():
            self.record.statement = make_statement(books, self._config.name, first, last)
        return self.record

    def _flush_if_due(self) -> None:
        """Flush at a start's first seal, which books the outage before it, and then hourly."""
        is_first = self.now_s >= self._first_flush_s
        if is_first:
            self._first_flush_s = math.inf
        if is_first or self.now_s % _FLUSH_PERIOD_S < self._scenario.step_s:
            self.virtual.site.ledger.flush()

    def _surroundings(self, start: time | None) -> Surroundings:
        scenario, sim = self._scenario, self._config.sim
        around = load_surroundings(replace(sim, start=start))
        self._sky = around.sky = ScriptedSky(around.sky)
        is_steady = not (scenario.appliances or sim.loads)
        load_w = _DEFAULT_LOAD_W if scenario.load_w is None else scenario.load_w
        self._homes = {
            name: ScriptedHome(
                SteadyHome(1000 * scenario.seed + n, load_w)
                if is_steady
                else around.home(n + scenario.seed)
            )
            for n, name in enumerate(home_keys(self._config) or [SOLE_OWNER])
        }
        around.measured_homes = list(self._homes.values())
        return around

    def _follow_events(self) -> None:
        now_s = self.now_s
        if now_s < self._next_end_s and not (self._next and self._next[1].at_s <= now_s):
            return
        begun = []
        while self._next and self._next[1].at_s <= now_s:
            begun.append(self._next)
            self._next = next(self._coming, None)
        self._active = {
            index: event for index, event in [*self._active.items(), *begun] if event.end_s > now_s
        }
        self._next_end_s = min((each.end_s for each in self._active.values()), default=math.inf)
        for _, event in begun:
            if event.daemon and self.virtual.is_running:
                self.virtual.shut_down(cleanly=event.daemon == "stopped")
            if event.counter_kwh is not None:
                meter = self._devices[event.part or ""]
                assert isinstance(meter, DirectMeter)
                meter.exchange(1000 * event.counter_kwh)
        self._apply()
        if not self.virtual.is_running and not any(each.daemon for each in self._active.values()):
            self._start_daemon()
        for _, event in begun:
            if event.command and event.owner and self.virtual.is_running:
                self.virtual.site.submit(event.owner, event.command)

    def _latest(self, key: str, **among: tuple[str | None, ...]) -> Any:
        """Return `key` of the last event in force that sets it, with its other keys `among`."""
        for event in reversed(self._active.values()):
            is_meant = all(getattr(event, other) in values for other, values in among.items())
            if is_meant and (value := getattr(event, key)) is not None:
                return value
        return None

    def _apply(self) -> None:
        """Set the whole world from the events in force, so that one that ends leaves no trace."""
        scenario, world, kind = self._scenario, self.virtual.world, self._config.export.applies_to

        def setting(key: str) -> Any:
            return getattr(scenario, key) if (value := self._latest(key)) is None else value

        self._sky.sun_w_m2 = setting("sun_w_m2")
        world.common_w = setting("common_w")
        world.connection.supply_v = self._latest("supply_v") or self._config.sim.supply_v
        self._street.set_capacity(setting("capacity_w"))
        keys = parts.meter_keys(self._config)
        for name, home in self._homes.items():
            holders = (holder for holder, key in keys.items() if key == name)
            home.load_w = self._latest("load_w", owner=(name, *holders, None))
        for array in self._config.array:
            world.set_shade(array.name, self._latest("shade", part=(array.name, None)) or 0.0)
        for limit in self._limits.values():
            kinds = (limit.kind, None) if limit.kind == kind else (limit.kind,)
            limit.limit_w = self._latest("limit_w", applies_to=kinds)
        self._apply_faults()

    def _apply_faults(self) -> None:
        broken = {event.part: index for index, event in self._active.items() if event.fault}
        self._faults = {
            index: self._faults.get(index) or _fault_of(self._active[index])
            for part, index in broken.items()
            if part in self._devices
        }
        for name, device in self._devices.items():
            device.fault = self._faults.get(broken.get(name, -1))
        self._street.set_cut(parts.NETWORK in broken)
        self._street.coordinator_is_down = parts.COORDINATOR in broken
        if parts.NETWORK in broken:
            for name in _meters_on_mqtt(self._config):
                if not self._devices[name].is_silent:  # a dead one must not count again
                    self._devices[name].fault = PartFault("silent")
        self.virtual.clock_error_s = None if parts.CLOCK in broken else 0.0
        for converter in self.virtual.converters:
            names = {e.fault for e in self._active.values() if e.fault and e.part == converter.name}
            plant = self.virtual.world.plants[converter.name]
            set_stage_faults(plant, names, has_relays=converter.loop.config.relays > 0)
            if converter.name in self._broken_stages and not names:
                converter.loop.clear_fault()  # as the person who mended it would
        self._broken_stages = set(broken)

    def _start_daemon(self) -> None:
        self._first_flush_s = self.now_s + FLUSH_EVERY_S
        self.virtual.boot(self._ledger, self._street.connect_site() if self._config.mqtt else None)

    def _is_unreached(self, device: DirectPart[Any]) -> bool:
        return device.is_silent or not self.virtual.is_running

    def _revert_unreached(self) -> None:
        """Run the devices' own timers, which end a command that is no longer renewed."""
        if self.virtual.is_running and not (self._faults or self._unreached_since_s):
            return
        world, revert_s = self.virtual.world, self._scenario.revert_s
        self._unreached_since_s = {
            name: self._unreached_since_s.get(name, self.now_s)
            for name, device in self._devices.items()
            if self._is_unreached(device)
        }
        for name, since_s in self._unreached_since_s.items():
            for_s, device = self.now_s - since_s, self._devices[name]
            if isinstance(device, DirectBattery):
                if for_s >= (LONGEST_SAFE_REVERT_S if revert_s is None else revert_s):
                    world.batteries[name].command(None)
            elif isinstance(device, DirectInverter) and revert_s is not None and for_s >= revert_s:
                array = next(each for each in self._config.array if each.name == name)
                world.inverters[name].set_limit(self._config.fallback_w(array))

    def _truth(self) -> tuple[float, ...]:
        """Return one row of the record's columns."""
        virtual, world = self.virtual, self.virtual.world
        available_w = world.available_w()
        export_w, generation_w = self._limit_w("export"), self._limit_w("generation")
        tested_w = 0.0
        if self.now_s < self._tested_until_s:
            allowed_w = min(export_w + world.load_w(), generation_w) - world.battery_w()
            tested_w = max(min(allowed_w, available_w) - virtual.solar_w, 0.0)
        return (
            available_w,
            virtual.solar_w,
            world.load_w(),
            world.battery_w(),
            world.soc(),
            export_w,
            generation_w,
            self._limit_w("import"),
            self._uncontrolled_w() if self._faults or not self.virtual.is_running else 0.0,
            tested_w,
            *(_at_connection(world.connection) if virtual.has_phases else _UNSEEN),
            *(value for each in world.batteries.values() for value in (each.power_w, each.soc)),
        )

    def _limit_w(self, kind: LimitKind) -> float:
        config, scripted = self._config, self._limits.get(kind)
        limits_w = [scripted.limit_w if scripted else None]
        if kind == "import":
            limits_w.append(config.imports.limit_w)
        if kind == config.export.applies_to:
            limits_w.append(config.export.limit_w)
            if config.grid and (self._street.has_no_prices or not self.virtual.is_running):
                limits_w.append(config.export.safe_w)
        return min((limit_w for limit_w in limits_w if limit_w is not None), default=math.inf)

    def _uncontrolled_w(self) -> float:
        return sum(
            self._output_w(name)
            for name, device in self._devices.items()
            if self._is_unreached(device) or (device.fault and device.fault.kind == "ignores")
        )

    def _output_w(self, name: str) -> float:
        world = self.virtual.world
        if isinstance(self._devices[name], DirectBattery):
            return world.batteries[name].power_w
        return world.inverters[name].power_w if name in world.inverters else 0.0

    def _error_w(self, event: Event) -> float:
        """Return how far a broken part is from the truth, or from its command."""
        name = event.part or ""
        device = self._devices[name]
        if not self.virtual.is_running:
            return 0.0
        if event.fault == "ignores" and isinstance(device, DirectInverter):
            return max(self._output_w(name) - device.limit_w, 0.0)
        if event.fault == "ignores" and isinstance(device, DirectBattery):
            return 0.0 if device.command_w is None else self._output_w(name) - device.command_w
        return device.error_w


def _at_connection(connection: Connection) -> tuple[float, ...]:
    """Return the columns that `CONNECTION` names."""
    phases = list(zip(connection.powers_w, connection.currents_a, strict=True))
    return (
        max(connection.voltages_v),
        connection.apparent_va,
        max(-min(connection.powers_w), 0.0),
        max(*connection.powers_w, 0.0),
        max((amps for power_w, amps in phases if power_w < 0), default=0.0),
        max((amps for power_w, amps in phases if power_w > 0), default=0.0),
    )


def _simulated(config: SiteConfig, scenario: Scenario) -> SiteConfig:
    """Return the site as it is rehearsed: never a dry run, and in the scenario's sun and loads."""
    sim = config.sim
    names_sun = (scenario.sun_w_m2, scenario.cloudiness) != (None, None)
    names_loads = scenario.load_w is not None or scenario.appliances
    sim = replace(
        sim,
        seed=scenario.seed,
        cloudiness=sim.cloudiness if scenario.cloudiness is None else scenario.cloudiness,
        irradiance=scenario.irradiance or (None if names_sun else sim.irradiance),
        loads=scenario.loads or (None if names_loads else sim.loads),
        battery_soc=sim.battery_soc if scenario.battery_soc is None else scenario.battery_soc,
        supply_v=scenario.supply_v or sim.supply_v,
        volts_per_kw=sim.volts_per_kw if scenario.volts_per_kw is None else scenario.volts_per_kw,
    )
    return replace(config, hal="sim", dry_run=False, sim=sim)


def _fault_of(event: Event) -> PartFault:
    options = {key: value for key in _FAULT_OPTIONS if (value := getattr(event, key)) is not None}
    return PartFault(cast(BatteryFault | CounterFault, event.fault), **options)


def _meters_on_mqtt(config: SiteConfig) -> list[str]:
    meters = {parts.GRID_METER: config.meter}
    meters |= {meter_name(key): meter.settings for key, meter in config.flat_meters.items()}
    return [name for name, meter in meters.items() if meter and meter.mqtt]
