"""What truly happened in a rehearsal, step by step."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from drivers.hal import Finding
from firmware.billing.statement_values import Statement
from firmware.config.site import SiteConfig
from hal_sim.rehearsal.parts import aliases
from hal_sim.rehearsal.scenario import CONNECTION, Scenario

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

COLUMNS = (
    *("available_w", "solar_w", "load_w", "battery_w", "soc"),
    *("export_limit_w", "generation_limit_w", "import_limit_w"),  # inf where there is none
    "uncontrolled_w",  # the output of arrays and a battery that no command can reach
    "tested_w",  # solar that the limits allowed but was not made, during a test of the grid meter
    *CONNECTION,  # of the highest phase; NaN unless the site or an expectation uses them
)
_OF_A_BATTERY = ("battery_w", "soc")  # then these for each, as in "soc of garage"


class Alarm(Struct):
    """A warning or a fault in the status, with its first words, for as long as it showed."""

    part: str
    level: str
    message: str
    remedy: str
    from_s: float
    until_s: float


@dataclass
class Record:
    """Row n of each column is the mean over the step that begins at n x `step_s`."""

    config: SiteConfig
    scenario: Scenario
    parts: set[str] = field(default_factory=set)  # every name that the status has shown
    alarms: list[Alarm] = field(default_factory=list)
    # For each event with a fault, by its place: how wrong it made its part in each of its steps.
    errors_w: dict[int, list[float]] = field(default_factory=dict)
    statement: Statement | None = None
    book_problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _rows: "array[float]" = field(default_factory=lambda: array("d"))
    _showing: dict[tuple[str, str], Alarm] = field(default_factory=dict)

    def add(self, at_s: float, row: tuple[float, ...], health: list[Finding]) -> None:
        self._rows.extend(row)
        showing: dict[tuple[str, str], Alarm] = {}
        for finding in health:
            self.parts.add(finding.part)
            if finding.level != "ok":
                key = (finding.part, finding.level)
                if (alarm := self._showing.get(key)) is None:
                    alarm = Alarm(*key, finding.message, finding.remedy, at_s, at_s)
                    self.alarms.append(alarm)
                alarm.until_s = at_s + self.scenario.step_s
                showing[key] = alarm
        self._showing = showing

    @cached_property
    def series(self) -> dict[str, Floats]:
        """The columns, and the flows that follow from them. Ask only once the run has ended."""
        each_battery = (
            f"{key} of {b.name}" for b in self.config.batteries for key in _OF_A_BATTERY
        )
        columns = (*COLUMNS, *each_battery)
        table = np.array(self._rows).reshape(-1, len(columns))
        series = dict(zip(columns, table.T, strict=True))
        generation_w = series["solar_w"] + series["battery_w"]
        return series | {
            "time_s": self.scenario.step_s * np.arange(len(table), dtype=np.float64),
            "generation_w": generation_w,
            "export_w": np.maximum(generation_w - series["load_w"], 0.0),
            "import_w": np.maximum(series["load_w"] - generation_w, 0.0),
            "charge_w": np.maximum(-series["battery_w"], 0.0),
            "discharge_w": np.maximum(series["battery_w"], 0.0),
        }

    def during(self, spans_s: Iterable[tuple[float, float]]) -> Mask:
        time_s = self.series["time_s"]
        mask = np.zeros(len(time_s), dtype=bool)
        for from_s, until_s in spans_s:
            mask |= (from_s <= time_s) & (time_s < until_s)
        return mask

    def device_name(self, part: str) -> str:
        """The status names a flat's meter after its holder of the day, and events by its first."""
        return aliases(self.config).get(part, part)

    def alarms_between(self, from_s: float, until_s: float, part: str | None = None) -> list[Alarm]:
        return [
            alarm
            for alarm in self.alarms
            if alarm.from_s < until_s and from_s < alarm.until_s
            if part is None or self.device_name(part) == self.device_name(alarm.part)
        ]
