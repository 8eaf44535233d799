"""The live status, cut down to what one caller may see."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta, Struct, structs

from firmware.access.privacy import is_of_a_flat, site_health, without_readings
from firmware.access.tokens import LOCAL, Grant, Role
from firmware.config.site import SiteConfig
from firmware.grid.status import ConstraintStatus, CoordinatorStatus
from firmware.operator.status import OperatorStatus
from firmware.owners.flats import meter_name
from firmware.site.status import SiteStatus
from firmware.web.demo import DemoControls, DemoState

if TYPE_CHECKING:
    from firmware.site.site import Site

STALE_S = 10.0
MOST_ROWS = 60

Level = Literal["ok", "warning", "fault", "stale", "starting"]


class SiteView(SiteStatus, frozen=True, kw_only=True):
    """Powers are positive towards the homes: discharge and import. Null is unknown or withheld."""

    age_s: float
    stale: bool


class Clearing(Struct, forbid_unknown_fields=True):
    array: Annotated[str, Meta(max_length=64)] | None = None  # None is every array


class Cleared(Struct):
    """By array: the fault that was cleared, or why it could not be. Others had no fault."""

    cleared: dict[str, str]
    refused: dict[str, str]


class Status(Struct, kw_only=True):
    """Everything live that the caller may see."""

    version: Literal[1] = 1
    role: Role
    owner: str | None  # whose token it is
    signed_in: bool
    sites: list[SiteView]
    coordinator: CoordinatorStatus | None
    demo: DemoState | None
    left_out: int = 0  # constraints and sites that `abridged` dropped


@dataclass(frozen=True)
class Sources:
    """What a server shows. Tokens belong to the first site; only the demo has more."""

    sites: Sequence["Site"]
    coordinator: Callable[[], CoordinatorStatus | None] | None
    demo: DemoControls | None

    def sites_for(self, grant: Grant) -> Sequence["Site"]:
        return self.sites[:1] if grant.role == "owner" else self.sites

    def status(self, grant: Grant) -> Status:
        views = (_view(site, grant) for site in self.sites_for(grant))
        coordinator = self.coordinator if grant.role != "owner" else None
        return Status(
            role=grant.role,
            owner=grant.owner,
            signed_in=grant is not LOCAL,
            sites=[view for view in views if view],
            coordinator=coordinator() if coordinator else None,
            demo=self.demo.state() if self.demo and grant.role == "admin" else None,
        )

    def level(self) -> Level:
        status = self.status(LOCAL)
        if len(status.sites) < len(self.sites) or (self.coordinator and not status.coordinator):
            return "starting"
        if any(site.stale for site in status.sites):
            return "stale"
        findings = [finding for site in status.sites for finding in site.health]
        findings += status.coordinator.health if status.coordinator else []
        return max(findings, key=lambda each: each.severity).level if findings else "ok"


def abridged(status: Status) -> Status:
    """A town has thousands of rows. A page gets the fullest constraints and the outlying sites."""
    grid = status.coordinator
    if grid is None:
        return status
    constraints, sites = grid.constraints, grid.sites
    if len(constraints) > MOST_ROWS:
        constraints = sorted(constraints, key=_urgency, reverse=True)[:MOST_ROWS]
    if len(sites) > MOST_ROWS:
        ranked = sorted(sites, key=lambda site: site.energy_fraction or 0.0)
        sites = ranked[: MOST_ROWS // 2] + ranked[-MOST_ROWS // 2 :]
    return structs.replace(
        status,
        coordinator=structs.replace(grid, constraints=constraints, sites=sites),
        left_out=len(grid.constraints) - len(constraints) + len(grid.sites) - len(sites),
    )


def _urgency(constraint: ConstraintStatus) -> tuple[bool, bool, float]:
    """A voltage is always near its limit, so only its state counts."""
    flows = [(each.value, each.limit) for each in constraint.limits if each.unit != "V"]
    flows.append((constraint.export_w, constraint.capacity_w))
    load = max((value or 0.0) / (limit or math.inf) for value, limit in flows)
    return constraint.state in ("over", "blind"), constraint.state != "slack", load


def _view(site: "Site", grant: Grant) -> SiteView | None:
    status = site.status
    if status is None:
        return None
    if grant.role == "viewer":
        status = structs.replace(status, owners=[], health=site_health(status.health))
    elif grant.role == "owner":
        status = _own_share(status, site.config, grant.owner)
    age_s = max(0.0, site.clock() - site.status_at_s)
    return SiteView(**structs.asdict(status), age_s=round(age_s, 2), stale=age_s > STALE_S)


def _meter_names(config: SiteConfig, owner: str | None) -> set[str]:
    tenancies = (each for meter in config.flat_meters.values() for each in meter.tenancies)
    return {meter_name(each.key) for each in tenancies if each.owner.name == owner}


def _own_share(status: SiteStatus, config: SiteConfig, owner: str | None) -> SiteStatus:
    """Built up and not cut down, so that a new field stays private until it is listed here.

    The site's load, grid and battery power are withheld: less one's own, they are the neighbours'.
    """
    own = [each for each in status.owners if each.name == owner]
    # Before joining and after leaving, the meter shows someone else's home.
    meters = _meter_names(config, owner) if own else set()
    troubles = [
        each
        for each in status.health
        if each.level != "ok" and (each.part in meters or not is_of_a_flat(each))
    ]
    return SiteStatus(
        name=status.name,
        utc_s=status.utc_s,
        timezone=status.timezone,
        solar_w=status.solar_w,
        available_w=status.available_w,
        load_w=None,
        grid_w=None,
        battery=None,
        export_limit=None,
        binding=status.binding,
        arrays=[],
        owners=own,
        grid=None,
        health=[without_readings(finding) for finding in troubles],
        dry_run=status.dry_run,
        operator=status.operator and _without_flows(status.operator),
    )


def _without_flows(operator: OperatorStatus) -> OperatorStatus:
    """Whether a flow is within its limit tells of the neighbours too."""
    limits = [structs.replace(each, flow_w=None, is_within=None) for each in operator.limits]
    return OperatorStatus(utc_s=operator.utc_s, limits=limits, refused={})
