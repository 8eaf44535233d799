"""The parts that a scenario can break, by their names in the status, and the faults of each."""

from typing import get_args

from msgspec.structs import replace

from drivers.errors import FairsunError, suggestion
from firmware.config.site import SiteConfig
from firmware.config.site_tables import BatterySettings, InverterSettings
from firmware.owners.commands import Preferences
from firmware.owners.community import SOLE_OWNER
from firmware.owners.flats import meter_name
from firmware.owners.policies import check_policy
from hal_sim.devices.faults import (
    BatteryFault,
    CounterFault,
    DetailFault,
    InverterFault,
    MeterFault,
    StageFault,
)
from hal_sim.rehearsal.scenario import Event, Scenario
from hal_sim.rehearsal.street import TRANSFORMER_METER

GRID_METER = "grid meter"
NETWORK = "MQTT"
COORDINATOR = "coordinator"
CLOCK = "clock"
IMPORT_LIMIT = "import limit"
_METER_FAULTS: tuple[str, ...] = get_args(MeterFault)
_COUNTER_FAULTS: tuple[str, ...] = (*get_args(CounterFault), "replaced")


def battery_named(config: SiteConfig, part: str | None) -> BatterySettings | None:
    return next((each for each in config.batteries if each.name == part), None)


def flat_meters(config: SiteConfig) -> list[str]:
    return [meter_name(key) for key in config.flat_meters]


def meter_keys(config: SiteConfig) -> dict[str, str]:
    """Return each flat's meter's key, by the key of each of its tenancies."""
    return {each.key: key for key, meter in config.flat_meters.items() for each in meter.tenancies}


def aliases(config: SiteConfig) -> dict[str, str]:
    """Return each flat's meter's name as a device, by each name that the status may give it."""
    return {meter_name(alias): meter_name(key) for alias, key in meter_keys(config).items()}


def with_device_names(config: SiteConfig, scenario: Scenario) -> Scenario:
    """Return the scenario with one name for each part, whichever holder's it was given."""
    names = aliases(config)
    events = (replace(each, part=names.get(each.part or "", each.part)) for each in scenario.event)
    return replace(scenario, event=tuple(events))


def faults_by_part(config: SiteConfig) -> dict[str, tuple[str, ...]]:
    """Return the faults that control must cope with. Those of counters are not among them."""
    faults: dict[str, tuple[str, ...]] = {GRID_METER: _METER_FAULTS} if config.meter else {}
    for array in config.array:
        if not isinstance(array, InverterSettings):
            faults[array.name] = get_args(StageFault)
            continue
        faults[array.name] = get_args(InverterFault)
        if array.reference:
            faults[f"{array.name} reference"] = _METER_FAULTS
    faults |= {battery.name: get_args(BatteryFault) for battery in config.batteries}
    faults |= dict.fromkeys(flat_meters(config), _METER_FAULTS)
    if config.mqtt:
        faults[NETWORK] = ("silent",)
    if config.grid and config.grid.constraint:
        faults |= {COORDINATOR: ("silent",), TRANSFORMER_METER: _METER_FAULTS}
    return faults | {CLOCK: ("silent",)}


def owner_names(config: SiteConfig) -> list[str]:
    return [owner.name for owner in config.owner] or [SOLE_OWNER]


def check_fit(config: SiteConfig, scenario: Scenario) -> None:
    """Refuse a scenario that names something the site does not have."""
    for number, event in enumerate(scenario.event, 1):
        if problem := _event_problem(config, event):
            raise FairsunError(f"{scenario.name}: event[{number}]: {problem}")
    for number, expectation in enumerate(scenario.expect, 1):
        problem = _unknown("owner", expectation.owner, owner_names(config))
        if expectation.soc and not config.battery:
            problem = "the site has no battery, so it has no `soc`."
        if problem:
            raise FairsunError(f"{scenario.name}: expect[{number}]: {problem}")
    has_capacity = {scenario.capacity_w, *(each.capacity_w for each in scenario.event)} != {None}
    if has_capacity and not (config.grid and config.grid.constraint):
        raise FairsunError(
            f"{scenario.name}: `capacity_w` is for a site with a `constraint` under [grid]. "
            "For a limit of the site's own, use an event's `limit_w`."
        )


def _event_problem(config: SiteConfig, event: Event) -> str | None:
    faults = {
        part: kinds + _COUNTER_FAULTS if kinds == _METER_FAULTS else kinds
        for part, kinds in faults_by_part(config).items()
    }
    if config.meter:
        faults[GRID_METER] += get_args(DetailFault)
    faults |= {alias: faults[name] for alias, name in aliases(config).items()}
    if event.shade is not None:
        return _unknown("array", event.part, [array.name for array in config.array])
    if problem := _unknown("part", event.part, list(faults)):
        return problem
    if event.fault and event.fault not in (known := faults[event.part or ""]):
        return f"`{event.part}` cannot have the fault `{event.fault}`, only: {', '.join(known)}."
    if isinstance(event.command, Preferences) and isinstance(event.command.policy, str):
        check_policy(event.command.policy)
    meters = () if event.command else meter_keys(config)  # an extra meter has a load of its own
    return _unknown("owner", event.owner, [*dict.fromkeys([*owner_names(config), *meters])])


def _unknown(what: str, name: str | None, names: list[str]) -> str | None:
    if name is None or name in names:
        return None
    return f"the site has no {what} `{name[:80]}`. {suggestion(name, names)}"
