"""What a site's grid follower and the coordinator tell the outside. None is unknown."""

from typing import Literal

from msgspec import Struct

from drivers.hal import Finding

Quantity = Literal["export", "import", "voltage"]
Unit = Literal["W", "VA", "V"]
LimitState = Literal["slack", "binding", "over", "blind"]


class FollowerStatus(Struct, frozen=True):
    constraint: str | None  # None at a site that only gossips
    state: Literal["following", "ramping", "fallback"]
    price: float | None  # the grid price, summed over the path; 0 is no limit
    price_age_s: float | None
    allowance_w: float | None  # None is no limit
    source: str | None  # what sets the allowance, such as "transformer T1"
    energy_fraction: float | None  # exported over offered, in this billing window
    fair_fraction: float | None  # what that would be if no site were behind
    dropped: dict[str, int]  # refused messages, by reason
    import_allowance_w: float | None = None
    import_source: str | None = None


class LimitStatus(Struct, frozen=True):
    """One of a constraint's limits."""

    quantity: Quantity
    phase: int | None  # 1 to 3; None is all together
    unit: Unit
    value: float | None  # negative while power flows the other way
    limit: float | None
    price: float
    share: float | None  # the part of its rating that a site may use; None holds nobody back
    state: LimitState
    response_s: float | None = None  # how long its flow takes to follow a price, as learned


class ConstraintStatus(Struct, frozen=True):
    id: str
    kind: str
    parent: str | None
    capacity_w: float | None
    export_w: float | None  # flow towards the wider grid; negative while it imports
    price: float  # its own part of the sum
    sensor_age_s: float | None
    state: LimitState  # the gravest of its limits'
    limits: list[LimitStatus] = []


class SiteShare(Struct, frozen=True):
    """A site's newest report."""

    name: str
    constraint: str
    offered_w: float
    export_w: float
    energy_fraction: float | None
    age_s: float


class CoordinatorStatus(Struct, frozen=True):
    name: str
    rule: str
    fairness: str
    state: Literal["listening", "active", "standby", "offline"]
    round: int
    constraints: list[ConstraintStatus]
    sites: list[SiteShare]
    fair_fraction: float | None
    dropped: dict[str, int]
    health: list[Finding]
