"""What a site tells the outside about its operator's limits. None is unknown."""

from typing import Literal

from msgspec import Struct

from firmware.values.limits import LimitKind

Cause = Literal["contacts", "command", "restart", "fallback"]
"""Why a limit holds. `restart` is a command from before the daemon started."""


class Order(Struct, frozen=True, kw_only=True):
    """One limit that a receiver or the gateway has in force."""

    source: str
    kind: LimitKind
    limit_w: float
    cause: Cause
    reference: str = ""  # the gateway's own text, the closed contacts, or why the fallback holds
    expires_in_s: float | None = None


class OrderStatus(Order, frozen=True, kw_only=True):
    flow_w: float | None = None
    is_within: bool | None = None


class OperatorStatus(Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    utc_s: float
    limits: list[OrderStatus]
    refused: dict[str, int]  # commands since the daemon started, by reason
