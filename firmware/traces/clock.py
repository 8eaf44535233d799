"""A file's own clock: its offset from UTC, and when that changes."""

from dataclasses import dataclass, field

import numpy as np

from firmware.traces.arrays import Floats


@dataclass(frozen=True)
class FileClock:
    """`offsets_s[i]` holds until `changes_s[i]`, and the last for ever."""

    offsets_s: Floats = field(default_factory=lambda: np.zeros(1))
    changes_s: Floats = field(default_factory=lambda: np.zeros(0))
    known: bool = True  # False if nothing names a zone; standard time then stands in for UTC

    def offset_s(self, utc_s: Floats | float) -> Floats:
        return np.asarray(self.offsets_s[np.searchsorted(self.changes_s, utc_s, side="right")])

    def local_s(self, utc_s: Floats | float) -> Floats:
        """What the clock reads, as seconds since it read 1970-01-01 00:00."""
        return utc_s + self.offset_s(utc_s)
