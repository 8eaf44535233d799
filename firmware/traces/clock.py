"""A file's own clock: its offset from UTC, and when that changes."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from firmware.traces.arrays import Floats

DAY_S = 86_400


@dataclass(frozen=True)
class FileClock:
    """`offsets_s[i]` holds until `changes_s[i]`, and the last for ever."""

    offsets_s: Floats = field(default_factory=lambda: np.zeros(1))
    changes_s: Floats = field(default_factory=lambda: np.zeros(0))
    known: bool = True  # False if nothing names a zone; standard time then stands in for UTC

    @classmethod
    def from_offsets(cls, utc_s: Floats, offsets_s: Floats) -> "FileClock":
        if offsets_s.min() == offsets_s.max():
            return cls(offsets_s[:1])
        utc_s, firsts = np.unique(utc_s, return_index=True)
        offsets_s = offsets_s[firsts]
        changes = np.flatnonzero(np.diff(offsets_s)) + 1
        return cls(offsets_s[np.append(0, changes)], utc_s[changes])

    def offset_s(self, utc_s: Floats | float) -> Floats:
        return np.asarray(self.offsets_s[np.searchsorted(self.changes_s, utc_s, side="right")])

    def local_s(self, utc_s: Floats | float) -> Floats:
        """What the clock reads, as seconds since it read 1970-01-01 00:00."""
        return utc_s + self.offset_s(utc_s)

    def utc_s(self, local_s: Floats, *, second_pass: bool = False) -> Floats:
        """When the clock reads `local_s`, for the first or the second time if it reads so twice."""
        before, after = self.offsets_s[:-1], self.offsets_s[1:]
        switch_s = self.changes_s + (after if second_pass else np.maximum(before, after))
        return local_s - self.offsets_s[np.searchsorted(switch_s, local_s, side="right")]

    def text(self, utc_s: float) -> str:
        """ISO 8601, with the offset if it is known."""
        zone = timezone(timedelta(seconds=float(self.offset_s(utc_s))))
        moment = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(utc_s))).astimezone(
            zone
        )
        return (moment if self.known else moment.replace(tzinfo=None)).isoformat()
