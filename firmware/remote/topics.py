"""Where a site's state and its owners' commands travel. The broker's ACL is built from these."""

from typing import Literal

from drivers.hal import Message
from drivers.mqtt.topics import site_topic, topic_level


def availability_topic(site: str) -> str:
    return f"{site_topic(site)}/availability"


def last_will(site: str) -> Message:
    return Message(availability_topic(site), b"offline", retained=True)


def state_topic(site: str, owner: str | None = None) -> str:
    return f"{_home(site, owner)}/state"


def command_topic(site: str, owner: str) -> str:
    return f"{_home(site, owner)}/command"


def command_pattern(site: str) -> str:
    return f"{site_topic(site)}/owner/+/command"


def reply_topic(site: str, owner: str) -> str:
    return f"{_home(site, owner)}/reply"


def operator_topic(site: str, leaf: Literal["command", "reply", "state"]) -> str:
    return f"{site_topic(site)}/operator/{leaf}"


def discovery_topic(prefix: str, site: str, owner: str | None = None) -> str:
    device = "site" if owner is None else f"owner-{_discovery_id(owner)}"
    return discovery_pattern(prefix, site).replace("+", device)


def discovery_pattern(prefix: str, site: str) -> str:
    return f"{prefix}/device/fairsun-{_discovery_id(site)}/+/config"


def _home(site: str, owner: str | None) -> str:
    return site_topic(site) + ("" if owner is None else f"/owner/{topic_level(owner)}")


def _discovery_id(name: str) -> str:
    """Home Assistant allows no `%`, so `_` escapes instead. Two names never share an id."""
    return topic_level(name).replace("_", "%5F").replace("%", "_")
