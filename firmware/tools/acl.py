"""Mosquitto's access list: which login may read and write which topics."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal

from msgspec import structs

from drivers.errors import FairsunError, suggestion
from drivers.meters.counters import meter_topics
from drivers.meters.settings import MeterSettings
from drivers.mqtt.topics import site_topic, topic_level
from firmware.config.remote import RemoteSettings
from firmware.config.site import SiteConfig
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings, SiteEntry
from firmware.grid.messages import ALL_PRICES, ALL_REPORTS, price_topic, report_topic
from firmware.remote import topics

COORDINATOR = "coordinator"

Access = Literal["read", "write", "readwrite"]


def login(role: str, *names: str) -> str:
    return ".".join([role, *map(topic_level, names)])


class AccessList:
    """Anything that is not granted is refused."""

    def __init__(self) -> None:
        self._grants: dict[str, dict[tuple[Access, str], None]] = defaultdict(dict)

    def __str__(self) -> str:
        blocks = [
            "\n".join([f"user {user}", *(f"topic {access} {topic}" for access, topic in grants)])
            for user, grants in self._grants.items()
        ]
        return "\n\n".join(["# Written by `fairsun acl`. Run it again after a change.", *blocks])

    def add_grid(self, grid: GridSettings) -> None:
        """For the broker that the coordinator talks to."""
        self._grant(COORDINATOR, "readwrite", ALL_PRICES)
        self._grant(COORDINATOR, "read", ALL_REPORTS)
        self._grant(COORDINATOR, "read", *_grid_meter_topics(grid.constraint))
        self.add_branch(grid.constraint, grid.site)
        feeders = [each.id for each in grid.constraint if each.kind == "feeder"]
        for feeder, branch in branches(grid, feeders).items():
            inward, outward = bridged_topics(*branch)
            self._grant(login("bridge", feeder), "read", *inward)
            self._grant(login("bridge", feeder), "write", *outward)

    def add_branch(
        self, constraints: Iterable[ConstraintSettings], sites: Iterable[SiteEntry]
    ) -> None:
        self._add_meters(_grid_meters(constraints))
        for site in sites:
            self._add_site_login(site.name, site.constraint, RemoteSettings().discovery_prefix)

    def add_site(self, site: SiteConfig) -> None:
        name, prefix = site.name, site.remote.discovery_prefix
        self._add_site_login(name, site.grid.constraint if site.grid else None, prefix)
        meters = [
            site.meter,
            *(meter for each in site.owner for meter in (each.meter, *each.extra_meter)),
        ]
        allowed = f"{site_topic(name)}/meter/"
        self._grant(login("site", name), "read", *_checked_topics(meters, allowed=allowed))
        self._add_meters(meters)
        manager = login("manager", name)
        self._grant(
            manager, "read", f"{site_topic(name)}/#", topics.discovery_pattern(prefix, name)
        )
        self._grant(manager, "write", topics.command_pattern(name))
        if site.operator and site.operator.gateway and site.operator.gateway.mqtt:
            gateway = login("operator", name)
            answers = (topics.operator_topic(name, "reply"), topics.operator_topic(name, "state"))
            self._grant(gateway, "read", topics.availability_topic(name), *answers)
            self._grant(gateway, "write", topics.operator_topic(name, "command"))
        for owner in (each.name for each in site.owner):
            # Not the site's state: its load, less one's own, shows when a neighbour is home.
            self._grant(
                login("owner", name, owner),
                "read",
                topics.availability_topic(name),
                topics.state_topic(name, owner),
                topics.reply_topic(name, owner),
                topics.discovery_topic(prefix, name, owner),
            )
            self._grant(login("owner", name, owner), "write", topics.command_topic(name, owner))

    def _add_site_login(self, name: str, constraint: str | None, prefix: str) -> None:
        user = login("site", name)
        self._grant(user, "readwrite", f"{site_topic(name)}/#")
        self._grant(user, "write", topics.discovery_pattern(prefix, name))
        self._grant(user, "read", f"fairsun/site/+/gossip/{topic_level(name)}")
        if constraint is not None:
            self._grant(user, "read", price_topic(constraint))

    def _add_meters(self, meters: Iterable[MeterSettings | None]) -> None:
        for meter in meters:
            # A device has one login, which must also write its counters' topics.
            if meter and (own := meter_topics(meter)):
                self._grant(login("meter", *own[0].split("/")), "write", *own)

    def _grant(self, user: str, access: Access, *granted: str) -> None:
        self._grants[user].update({(access, topic): None for topic in granted})


Branch = tuple[list[ConstraintSettings], list[SiteEntry]]


def branches(grid: GridSettings, tops: Sequence[str]) -> dict[str, Branch]:
    """The constraints and sites at or below each of `tops`."""
    tree = Layout(grid).tree
    for top in tops:
        if top not in tree:
            hint = suggestion(top, tree.ids, otherwise="Give the id of a feeder.")
            raise FairsunError(f"The grid has no constraint `{top}`. {hint}")
    found: dict[str, Branch] = {top: ([], []) for top in tops}
    above = [[found[tree.ids[n]] for n in path if tree.ids[n] in found] for path in tree.paths]
    for node, constraint in enumerate(grid.constraint):
        for constraints, _ in above[node]:
            constraints.append(constraint)
    for site in grid.site:
        for _, sites in above[tree.index(site.constraint)]:
            sites.append(site)
    return found


def bridged_topics(
    constraints: Sequence[ConstraintSettings], sites: Sequence[SiteEntry]
) -> tuple[list[str], list[str]]:
    """What a feeder's broker takes from the central one, and what it passes up."""
    outward = [*_grid_meter_topics(constraints), *(report_topic(site.name) for site in sites)]
    return [price_topic(each.id) for each in constraints], outward


def bridge_lines(branch: Branch) -> str:
    inward, outward = bridged_topics(*branch)
    if spaced := [topic for topic in outward if " " in topic]:
        raise FairsunError(f"A bridge cannot carry `{spaced[0]}`. Remove the spaces from it.")
    lines = [*(f"topic {each} in" for each in inward), *(f"topic {each} out" for each in outward)]
    return "\n".join(lines)


def _grid_meters(constraints: Iterable[ConstraintSettings]) -> list[MeterSettings]:
    """Without their counters, as the coordinator keeps no books."""
    found = (meter for each in constraints for meter in (*each.meter, each.reference) if meter)
    meters = [structs.replace(meter, counters=False) for meter in found]
    _checked_topics(meters, allowed="fairsun/meter/")
    return meters


def _grid_meter_topics(constraints: Iterable[ConstraintSettings]) -> list[str]:
    meters = _grid_meters(constraints)
    return list(dict.fromkeys(topic for meter in meters for topic in meter_topics(meter)))


def _checked_topics(meters: Iterable[MeterSettings | None], *, allowed: str) -> list[str]:
    """A meter's login may write its topic, so that must not be a price or another's state."""
    found = list(dict.fromkeys(topic for meter in meters if meter for topic in meter_topics(meter)))
    for topic in found:
        if topic.strip().startswith("fairsun/") and not topic.startswith(allowed):
            raise FairsunError(
                f"The meter topic `{topic}` is one of Fairsun's own. "
                f"Put it below {allowed} or outside fairsun/."
            )
    return found
