"""What of a gateway's commands is kept on disk, so that no restart can lift a limit."""

from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import replace

from firmware.operator.budget import TokenBucket
from firmware.values.limits import LimitKind

# Seconds by which a hold outlasts its command, so that a renewal needs no write. Less writes more
# often; more may bring a limit back for one lifetime after a longer outage.
_SLACK_S = 1800.0
# Changes written at once, and in a day. More wears the card; fewer leaves a hold at zero sooner.
_BURST, _PER_DAY = 30, 150


class Hold(Struct, frozen=True, kw_only=True):
    """A command below the safe limit. After a start it holds for its lifetime once more."""

    kind: LimitKind
    limit_w: float
    duration_s: float
    until_utc_s: float | None  # it is over by then; None if the clock was not set
    issued_utc_s: float
    reference: str = ""

    def covers(self, other: "Hold") -> bool:
        outlasts = self.until_utc_s is None or (
            other.until_utc_s is not None and self.until_utc_s >= other.until_utc_s
        )
        return outlasts and self.limit_w <= other.limit_w and self.duration_s >= other.duration_s


class Holds:
    """Follows the commands exactly, or if they change too often, with a limit of zero."""

    def __init__(self, saved: Iterable[Hold], longest_s: float) -> None:
        self.by_kind = {hold.kind: hold for hold in saved}  # replaced whole when it changes
        self._longest_s = longest_s
        self._budget = TokenBucket(_BURST, _PER_DAY)

    def revise(self, now_s: float, needed: dict[LimitKind, Hold]) -> None:
        held = self.by_kind
        uncovered = [
            hold for kind, hold in needed.items() if not (kind in held and held[kind].covers(hold))
        ]
        if not uncovered and _limits_w(held) == _limits_w(needed):
            return
        if self._budget.take(now_s, or_borrow=bool(uncovered)):
            self.by_kind = {kind: _with_slack(hold) for kind, hold in needed.items()}
        elif uncovered:
            self.by_kind = held | {
                hold.kind: replace(hold, limit_w=0.0, duration_s=self._longest_s, until_utc_s=None)
                for hold in uncovered
            }


def _limits_w(holds: dict[LimitKind, Hold]) -> dict[LimitKind, float]:
    return {kind: hold.limit_w for kind, hold in holds.items()}


def _with_slack(hold: Hold) -> Hold:
    return replace(hold, until_utc_s=hold.until_utc_s and hold.until_utc_s + _SLACK_S)
