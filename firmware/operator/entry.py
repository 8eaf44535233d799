"""One entry of the compliance log."""

from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from firmware.operator.status import Cause
from firmware.values.limits import LimitKind

_Time = Annotated[float, Meta(ge=0, le=1e11)]  # a damaged one must not stop an export


class Entry(Struct, kw_only=True):
    """A time in which a limit held, a limited flow was not measured, or the daemon was down."""

    event: Literal["limit", "unmeasured", "down"]
    start_utc_s: _Time
    end_utc_s: _Time
    duration_s: _Time = 0.0  # less than from start to end, if it has `changes` with gaps
    source: str = ""
    kind: LimitKind | None = None
    cause: Cause | Literal["stop", "crash"] | None = None
    reference: str = ""
    limit_w: float | None = None  # the lowest, if it has `changes`
    highest_limit_w: float | None = None
    changes: int = 0  # later limits that share this entry
    within_after_s: _Time | None = None  # None if the flow was never seen within the limit
    worst_excess_w: float = 0.0
    worst_later_w: float = 0.0  # the worst excess after the flow had come within the limit
    over_wh: float = 0.0
    unmeasured_s: float = 0.0
    clock_set: bool = True
    is_open: bool = False

    @property
    def key(self) -> tuple[float, bool, str, str]:
        """What orders the entries, and tells two copies of one from two entries."""
        return self.start_utc_s, self.event == "down", self.source, self.kind or ""


class ComplianceLog(Struct, kw_only=True):
    """The entries that overlap a period, in order of their start."""

    version: Literal[1] = 1
    site: str
    timezone: str
    unreadable: int  # damaged lines or files, which are left out
    entries: list[Entry]


def rounded(entries: Iterable[Entry]) -> list[Entry]:
    """Return copies with no more digits than a meter or a clock can vouch for."""
    return [
        replace(
            each,
            start_utc_s=round(each.start_utc_s, 1),
            end_utc_s=round(each.end_utc_s, 1),
            duration_s=round(each.duration_s, 1),
            within_after_s=each.within_after_s and round(each.within_after_s, 1),
            worst_excess_w=round(each.worst_excess_w, 0),
            worst_later_w=round(each.worst_later_w, 0),
            over_wh=round(each.over_wh, 3),
            unmeasured_s=round(each.unmeasured_s, 1),
        )
        for each in entries
    ]
