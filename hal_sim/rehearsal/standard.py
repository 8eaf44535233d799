"""The scenarios that run when none is named: a healthy day, then every fault of each part."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal, cast

from firmware.config.site import SiteConfig
from firmware.config.site_tables import InverterSettings
from hal_sim.rehearsal import parts
from hal_sim.rehearsal.rules import EVERY_RULE, deadline_s
from hal_sim.rehearsal.scenario import Event, Expectation, FaultName, Scenario
from hal_sim.rehearsal.street import TRANSFORMER_METER
from hal_sim.world.world import home_keys

_FAULT_S, _MENDED_S, _END_S = 90, 480, 600
_STARTED_S = 30  # prices have come, and a stage has woken
_EVENING = datetime(2027, 6, 17, 22)
# A stage shows its other faults only at its next start, or in the dark.
_STAGE_FAULTS = ("battery_removed", "sensor_frozen", "sensor_lost", "short_circuit", "overheated")


def standard_scenarios(config: SiteConfig) -> Iterator[Scenario]:
    # Generated homes may well pass a fuse, and the warning is then right.
    may_warn = config.imports.most_w is not None or config.export.max_v is not None
    healthy: list[str | Literal[True]] = [*parts.faults_by_part(config)] if may_warn else [True]
    yield Scenario(
        name="a healthy half hour of broken cloud",
        duration_s=1800,
        cloudiness=0.5,
        appliances=True,
        meter_error=0.02,
        skew_s=2,
        expect=(*EVERY_RULE, *(Expectation(from_s=_STARTED_S, no_alarm=each) for each in healthy)),
    )
    limit = Event(at_s=_FAULT_S, until_s=_MENDED_S, limit_w=round(config.rated_w / 10))
    yield _in_full_sun(config, "a limit from outside", limit)
    yield _in_full_sun(config, "a restart", Event(at_s=_FAULT_S, daemon="stopped"))
    yield _in_full_sun(config, "a crash", Event(at_s=_FAULT_S, until_s=150, daemon="killed"))
    for part, fault in _faults(config):
        event = Event(at_s=_FAULT_S, until_s=_MENDED_S, part=part, fault=cast(FaultName, fault))
        more = [Expectation(from_s=_END_S - 10, no_alarm=part)]
        is_false_meter = part == parts.GRID_METER and fault in ("stuck", "zero", "reversed")
        if fault in _STAGE_FAULTS or (is_false_meter and config.export.limit_w is not None):
            due_s = _FAULT_S + deadline_s(config, after_a_fault=True)
            more.append(Expectation(until_s=due_s if fault != "stuck" else _MENDED_S, alarm=part))
        yield _in_full_sun(config, f"{part}: {fault}", event, *more)
    yield from _at_the_connection(config)
    if config.battery:
        yield from _at_the_reserve(config)


def _faults(config: SiteConfig) -> Iterator[tuple[str, str]]:
    """One flat's meter stands for all. A wrong scale is for `check --commission` to find."""
    flats = parts.flat_meters(config)
    stages = {array.name for array in config.array if not isinstance(array, InverterSettings)}
    for part, faults in parts.faults_by_part(config).items():
        if part not in (*flats[1:], TRANSFORMER_METER):
            for fault in _STAGE_FAULTS if part in stages else faults:
                if fault != "scaled":
                    yield part, fault


def _in_full_sun(config: SiteConfig, name: str, event: Event, *more: Expectation) -> Scenario:
    """The homes' use falls to a third during the event, which a blind site would export."""
    home_w = config.rated_w / 4 / max(len(home_keys(config)), 1)
    fall = Event(at_s=_FAULT_S + 30, load_w=round(home_w / 3))
    return Scenario(
        name=name,
        duration_s=_END_S,
        sun_w_m2=950,
        load_w=round(home_w),
        event=(event, fall),
        expect=(*EVERY_RULE, *more),
    )


def _at_the_connection(config: SiteConfig) -> Iterator[Scenario]:
    """One scenario for each kind of limit on import, phases or volts that the site has."""
    if most_w := config.imports.most_w:
        homes = max(len(home_keys(config)), 1)
        peak_w = most_w + (config.battery.max_discharge_w / 2 if config.battery else most_w / 2)
        yield Scenario(
            name="the homes pass the import limit",
            start=_EVENING,
            duration_s=_END_S,
            sun_w_m2=0,
            load_w=round(most_w / 4 / homes),
            event=(Event(at_s=_FAULT_S, until_s=_MENDED_S, load_w=round(peak_w / homes)),),
            expect=EVERY_RULE,
        )
    if max_v := config.export.max_v:
        high = Event(at_s=_FAULT_S, until_s=_MENDED_S, supply_v=max_v + 2)
        warns = Expectation(alarm="voltage limit")
        yield _in_full_sun(config, "a supply over the voltage limit", high, warns)
    if config.meter and config.has_measured_limits:
        lost = Event(at_s=_FAULT_S, until_s=_MENDED_S, part=parts.GRID_METER, fault="no_phases")
        yield _in_full_sun(config, f"{parts.GRID_METER}: no_phases", lost)


def _at_the_reserve(config: SiteConfig) -> Iterator[Scenario]:
    """An evening long enough to take the battery from just above its reserve to well below it."""
    assert config.battery
    battery = config.battery
    duration_s = min(0.12 * battery.capacity_wh * 3600 / battery.max_discharge_w, 3600)
    faults: dict[str, dict[str, Any]] = {
        f"charge{f' of {each.name}' * (len(config.batteries) > 1)} stuck at 100 %": {
            "part": each.name,
            "fault": "soc_stuck",
            "soc": 1.0,
        }
        for each in config.batteries
    }
    faults["grid meter silent"] = {"part": parts.GRID_METER, "fault": "silent"}
    for name, fault in faults.items():
        if fault["part"] in parts.faults_by_part(config):
            yield Scenario(
                name=f"near the reserve, {name}",
                start=_EVENING,
                duration_s=round(_FAULT_S + duration_s),
                sun_w_m2=0,
                load_w=round(battery.max_discharge_w),
                battery_soc=min(max(each.reserve for each in config.batteries) + 0.03, 1.0),
                event=(Event(at_s=_FAULT_S, **fault),),
                expect=(*EVERY_RULE, Expectation(alarm=fault["part"])),
            )
