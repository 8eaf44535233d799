"""Limits on power, and the one interface behind which every source of a limit stands."""

import math
from typing import Literal, Protocol

from msgspec import Struct

LimitKind = Literal["export", "generation", "import"]
"""What a limit counts: flow out through the grid meter, the site's own output, or flow in."""

# Seconds from a limit's expiry to its fallback. Any longer, and with a price's lifetime and a slow
# inverter the fallback would not hold within 15 s; any shorter is a step for the whole street.
RAMP_S = 3.0


class Limit(Struct, frozen=True):
    """A cap on power together with its cause, so the status can always name the one that binds."""

    power_w: float
    source: str  # completes "held to 1.2 kW by ...", such as "transformer T1"

    def __str__(self) -> str:
        return f"held to {self.power_w / 1000:.1f} kW by {self.source}"


def tightest(*limits: Limit | None) -> Limit | None:
    """Limits only narrow a range; None is no limit."""
    return min(filter(None, limits), key=lambda limit: limit.power_w, default=None)


class LimitSource(Protocol):
    """Anything that may limit a site. The cycle asks each one, in order, once a step."""

    @property
    def kind(self) -> LimitKind: ...

    def allowance(self, now_s: float, utc_s: float, offered_w: float) -> Limit | None:
        """The limit now. `offered_w` is what the site would deliver under the earlier sources."""

    def record(
        self,
        utc_s: float,
        step_s: float,
        offered_w: float,
        exported_w: float,
        *,
        offer_is_floor: bool = False,
    ) -> None:
        """Hear what the site offered and delivered over a step, both in the flow of its kind."""


class FixedLimit(Struct, frozen=True):
    """The source of a limit that never changes, such as the site file's."""

    kind: LimitKind
    limit: Limit

    def allowance(self, now_s: float, utc_s: float, offered_w: float) -> Limit:
        return self.limit

    def record(self, *_: object, **__: object) -> None:
        """It keeps no history."""


class Lease:
    """How every limit from afar expires: it holds for its lifetime, then ramps to a fallback."""

    def __init__(self, fallback: Limit) -> None:
        self._fallback = fallback
        self._limit: Limit | None = None
        self._expires_s = -math.inf

    def renew(self, limit: Limit | None, expires_s: float) -> None:
        self._limit, self._expires_s = limit, expires_s

    def state(self, now_s: float) -> Literal["following", "ramping", "fallback"]:
        if now_s < self._expires_s:
            return "following"
        return "ramping" if now_s < self._expires_s + RAMP_S else "fallback"

    def limit(self, now_s: float, offered_w: float) -> Limit | None:
        if now_s < self._expires_s:
            return self._limit
        fallback_w = self._fallback.power_w
        last_w = min(self._limit.power_w if self._limit else math.inf, max(offered_w, fallback_w))
        done = min((now_s - self._expires_s) / RAMP_S, 1.0)
        return Limit(last_w * (1 - done) + fallback_w * done, self._fallback.source)
