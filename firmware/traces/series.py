"""One run of readings as a file gives it, before it becomes a channel."""

from dataclasses import dataclass, replace

import numpy as np

from firmware.traces.arrays import Bools, Floats, Ints
from firmware.traces.units import Unit


@dataclass(frozen=True)
class Series:
    name: str
    unit: Unit | None
    time_s: Floats  # UTC
    end_s: Floats | None  # where the file gives ends
    values: Floats  # in `unit`; NaN for a row without a reading
    lines: Ints
    marks_ends: bool = False
    on_change: bool = False

    def take(self, rows: Ints | Bools) -> "Series":
        return replace(
            self,
            time_s=self.time_s[rows],
            end_s=None if self.end_s is None else self.end_s[rows],
            values=self.values[rows],
            lines=self.lines[rows],
        )

    def in_order(self) -> "Series":
        if (np.diff(self.time_s) >= 0).all():
            return self
        return self.take(np.argsort(self.time_s, kind="stable"))

    def known(self) -> "Series":
        known = np.isfinite(self.values)
        return self if known.all() else self.take(known)
