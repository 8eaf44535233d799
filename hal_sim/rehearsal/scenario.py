"""The scenario file: the day, what happens in it, and what must be true."""

import datetime
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, structs

from drivers.settings import Settings, read_settings
from firmware.owners.commands import Command
from firmware.tariffs.settings import PRICE_LIMIT
from firmware.values.limits import LimitKind
from hal_sim.devices.faults import BatteryFault, CounterFault, DetailFault, StageFault

FORMAT_VERSION = 1
MAX_STEPS = 3_000_000
_MAX_S = 400 * 86_400

Seconds = Annotated[float, Meta(ge=0, le=_MAX_S)]
Watts = Annotated[float, Meta(ge=-1e9, le=1e9)]
Size = Annotated[float, Meta(ge=0, le=1e9)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Sun = Annotated[float, Meta(ge=0, le=1500)]
Volts = Annotated[float, Meta(ge=80, le=330)]
Price = Annotated[float, Meta(ge=-PRICE_LIMIT, le=PRICE_LIMIT)]
Rule = Literal["limits", "reserve", "books", "alarms"]
FaultName = Literal[BatteryFault, StageFault, CounterFault, DetailFault, "replaced"]

# What an event can do, and the keys that may go with each.
_ACTIONS = {
    "fault": {"part", "power_w", "soc", "factor", "every_s", "counter_kwh"},
    "sun_w_m2": set(),
    "shade": {"part"},
    "load_w": {"owner", "on_s", "every_s"},
    "common_w": {"on_s", "every_s"},
    "import_price": set(),
    "export_price": set(),
    "limit_w": {"applies_to"},
    "capacity_w": set(),
    "supply_v": set(),
    "command": {"owner"},
    "daemon": set(),
}
CONNECTION = (
    *("voltage_v", "apparent_va"),
    *("phase_export_w", "phase_import_w", "phase_export_a", "phase_import_a"),
)
SERIES = (
    *("export_w", "import_w", "generation_w", "solar_w", "available_w", "load_w"),
    *("charge_w", "discharge_w", "soc"),
    *CONNECTION,
)
TOTALS = ("export_kwh", "import_kwh", "solar_kwh", "charge_kwh", "discharge_kwh")
BOOKED = ("bill", "demand_kwh", "estimated_s")


def _keys_given(table: Settings) -> list[str]:
    return [key for key, value in structs.asdict(table).items() if value is not None]


class Event(Settings, frozen=True, kw_only=True, omit_defaults=True):
    """Something that holds from `at_s` until `until_s`, or to the end."""

    at_s: Seconds
    until_s: Seconds | None = None
    part: str | None = None
    owner: str | None = None
    fault: FaultName | None = None
    power_w: Watts | None = None
    soc: Fraction | None = None
    factor: Annotated[float, Meta(ge=-1e6, le=1e6)] | None = None
    counter_kwh: Size | None = None
    every_s: Annotated[float, Meta(ge=1)] | None = None
    on_s: Annotated[float, Meta(ge=1)] | None = None
    sun_w_m2: Sun | None = None
    shade: Fraction | None = None
    load_w: Watts | None = None
    common_w: Watts | None = None
    import_price: Price | None = None
    export_price: Price | None = None
    limit_w: Size | None = None
    applies_to: LimitKind | None = None
    capacity_w: Size | None = None
    supply_v: Volts | None = None
    command: Command | None = None
    daemon: Literal["stopped", "killed"] | None = None

    def __post_init__(self) -> None:
        given = set(_keys_given(self)) - {"at_s", "until_s"}
        actions = set(self.actions)
        if not actions:
            raise ValueError(f"this event does nothing. Give it one of: {', '.join(_ACTIONS)}.")
        if stray := given - actions - {key for action in actions for key in _ACTIONS[action]}:
            raise ValueError(f"`{min(stray)}` means nothing beside `{min(actions)}`. Remove it.")
        if self.fault and self.part is None:
            raise ValueError('a `fault` needs its `part`, such as "grid meter".')
        if (self.fault == "replaced") != (self.counter_kwh is not None):
            raise ValueError('`fault = "replaced"` and the new meter\'s `counter_kwh` go together.')
        if self.fault == "replaced" and (
            lasting := set(_keys_given(self)) - {"at_s", "part", "fault", "counter_kwh"}
        ):
            raise ValueError(f"a meter is replaced in a moment. Remove `{min(lasting)}`.")
        is_cycling = self.on_s is not None or (self.every_s is not None and not self.fault)
        if is_cycling and not 0 < (self.on_s or 0) < (self.every_s or 0):
            raise ValueError("a load that cycles needs `on_s`, and a longer `every_s`.")
        if self.command and self.owner is None:
            raise ValueError("a `command` needs its `owner`.")
        if self.until_s is not None and self.until_s <= self.at_s:
            raise ValueError("`until_s` must be later than `at_s`.")

    def occurrences(self, duration_s: float) -> Iterator["Event"]:
        """Yield the event itself, or one for each time that a cycling load is on."""
        if self.on_s is None or self.every_s is None:
            yield self
            return
        end_s = min(self.end_s, duration_s)
        for cycle in range(math.ceil((end_s - self.at_s) / self.every_s)):
            at_s = self.at_s + cycle * self.every_s
            yield structs.replace(self, at_s=at_s, until_s=min(at_s + self.on_s, end_s))

    @property
    def actions(self) -> list[str]:
        return [key for key in _keys_given(self) if key in _ACTIONS]

    @property
    def is_lasting_fault(self) -> bool:
        return self.fault not in (None, "replaced")

    @property
    def end_s(self) -> float:
        """A daemon that is given no time to come back does so at once."""
        if self.until_s is None:
            return self.at_s if self.daemon or self.fault == "replaced" else float("inf")
        return self.until_s


class Bounds(Settings, frozen=True, kw_only=True, omit_defaults=True):
    at_most: float | None = None
    at_least: float | None = None

    def __post_init__(self) -> None:
        if self.at_most is None and self.at_least is None:
            raise ValueError("give `at_most` or `at_least`.")
        if self.at_most is not None and self.at_least is not None and self.at_least > self.at_most:
            raise ValueError("`at_least` is above `at_most`.")


class Expectation(Settings, frozen=True, kw_only=True, omit_defaults=True):
    """What must be true from `from_s` until `until_s`. Every key given must hold."""

    name: Annotated[str, Meta(min_length=1, max_length=200)] | None = None
    from_s: Seconds | None = None
    until_s: Seconds | None = None
    owner: str | None = None
    export_w: Bounds | None = None
    import_w: Bounds | None = None
    generation_w: Bounds | None = None
    solar_w: Bounds | None = None
    available_w: Bounds | None = None
    load_w: Bounds | None = None
    charge_w: Bounds | None = None
    discharge_w: Bounds | None = None
    soc: Bounds | None = None
    voltage_v: Bounds | None = None
    apparent_va: Bounds | None = None
    phase_export_w: Bounds | None = None
    phase_import_w: Bounds | None = None
    phase_export_a: Bounds | None = None
    phase_import_a: Bounds | None = None
    export_kwh: Bounds | None = None
    import_kwh: Bounds | None = None
    solar_kwh: Bounds | None = None
    charge_kwh: Bounds | None = None
    discharge_kwh: Bounds | None = None
    bill: Bounds | None = None
    demand_kwh: Bounds | None = None
    estimated_s: Bounds | None = None
    alarm: str | None = None
    no_alarm: str | Literal[True] | None = None
    rule: Rule | None = None

    def __post_init__(self) -> None:
        claims = set(self.claims)
        if not claims:
            raise ValueError("this expects nothing. Add a line such as `export_w.at_most = 5000`.")
        if self.owner is not None and not claims & set(BOOKED):
            raise ValueError(f"`owner` goes with one of: {', '.join(BOOKED)}.")
        if self.soc and max(self.soc.at_most or 0, self.soc.at_least or 0) > 1:
            raise ValueError("`soc` runs from 0 to 1. Write 90 % as 0.9.")
        has_window = self.from_s is not None or self.until_s is not None
        if has_window and (whole := claims & {*BOOKED, "rule"}):
            raise ValueError(f"`{min(whole)}` covers the whole run. Remove `from_s` and `until_s`.")
        if self.until_s is not None and self.until_s <= (self.from_s or 0.0):
            raise ValueError("`until_s` must be later than `from_s`.")

    @property
    def claims(self) -> list[str]:
        return [k for k in _keys_given(self) if k not in ("name", "from_s", "until_s", "owner")]


class Scenario(Settings, frozen=True, kw_only=True, omit_defaults=True):
    version: Annotated[int, Meta(ge=1)] = 1
    name: Annotated[str, Meta(max_length=200)] = ""
    start: datetime.datetime | None = None
    duration_s: Annotated[float, Meta(gt=0, le=_MAX_S)]
    step_s: Annotated[float, Meta(ge=1, le=3600)] = 1.0
    seed: Annotated[int, Meta(ge=0, le=2**32)] = 0
    sun_w_m2: Sun | None = None
    irradiance: Path | None = None
    cloudiness: Fraction | None = None
    load_w: Watts | None = None
    loads: Path | None = None
    appliances: bool = False
    common_w: Watts = 0.0
    battery_soc: Fraction | None = None
    capacity_w: Size | None = None
    supply_v: Volts | None = None
    volts_per_kw: Annotated[float, Meta(ge=0, le=50)] | None = None
    meter_error: Annotated[float, Meta(ge=0, le=0.2)] = 0.0
    skew_s: Annotated[float, Meta(ge=0, le=30)] = 0.0
    revert_s: Seconds | None = None
    event: Annotated[tuple[Event, ...], Meta(max_length=2000)] = ()
    expect: Annotated[tuple[Expectation, ...], Meta(max_length=2000)] = ()

    def __post_init__(self) -> None:
        if self.version > FORMAT_VERSION:
            raise ValueError(f"`version` {self.version} is from a newer Fairsun. Upgrade this one.")
        if self.start and not 2000 <= self.start.year <= 2200:
            raise ValueError("`start` must lie between the years 2000 and 2200.")
        given = _keys_given(self)
        for rivals in ("sun_w_m2", "irradiance", "cloudiness"), ("load_w", "loads", "appliances"):
            if len(both := [k for k in rivals if k in given and getattr(self, k) is not False]) > 1:
                raise ValueError(f"`{both[0]}` and `{both[1]}` are both set. Remove one.")
        if not 1 <= self.duration_s / self.step_s <= MAX_STEPS:
            raise ValueError(
                f"a run has 1 to {MAX_STEPS:,} steps. Change `duration_s` or `step_s`."
            )
        for number, event in enumerate(self.event, 1):
            if (
                not (event.daemon or event.fault == "replaced")
                and min(event.end_s - event.at_s, event.on_s or math.inf) < self.step_s
            ):
                raise ValueError(f"event[{number}] is shorter than `step_s`, so it may be missed.")
        starts_s = {f"event[{n}].at_s": each.at_s for n, each in enumerate(self.event, 1)}
        starts_s |= {f"expect[{n}].from_s": e.from_s or 0 for n, e in enumerate(self.expect, 1)}
        for key, start_s in starts_s.items():
            if start_s >= self.duration_s:
                raise ValueError(
                    f"`{key}` is not before `duration_s`, so the run never reaches it."
                )


def load_scenario(path: Path) -> Scenario:
    scenario = read_settings(path, Scenario)
    return structs.replace(scenario, name=scenario.name or path.stem)
