"""What an owner may ask for from afar, over HTTP or MQTT."""

from datetime import date
from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType

from firmware.owners.policy import Request

LONGEST_COMMAND_S = 24 * 3600

Watts = Annotated[float, Meta(ge=0, le=1e9)]


class _Command(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind"):
    pass


class Preferences(_Command, frozen=True, kw_only=True, tag="preferences"):
    """Change lasting choices. Those left out stay as they are."""

    policy: Annotated[str, Meta(max_length=64, description="The policy's name.")] | UnsetType = (
        UNSET
    )
    reserve: (
        Annotated[float, Meta(ge=0, le=1, description="The part of my battery never to use.")]
        | UnsetType
    ) = UNSET
    away_from: (
        Annotated[date | None, Meta(description="The first day away; null clears it.")] | UnsetType
    ) = UNSET
    away_until: (
        Annotated[date | None, Meta(description="The last day away; null clears it.")] | UnsetType
    ) = UNSET


class Drive(_Command, frozen=True, kw_only=True, tag="drive"):
    """Set the six primitives for a while, in place of the policy. Those left out are zero."""

    duration_s: Annotated[
        float, Meta(gt=0, le=LONGEST_COMMAND_S, description="Seconds until the policy returns.")
    ]
    charge_w: Annotated[Watts, Meta(description="Store up to this much spare solar.")] = 0.0
    discharge_w: Annotated[
        Watts, Meta(description="Supply my home with up to this much from my battery.")
    ] = 0.0
    send_to_grid_w: Annotated[
        Watts, Meta(description="Export at least this much, from my battery if need be.")
    ] = 0.0
    draw_from_grid_w: Annotated[
        Watts, Meta(description="Import this much, storing the excess if the site allows it.")
    ] = 0.0
    borrow_w: Annotated[Watts, Meta(description="Borrow up to this much.")] = 0.0
    lend_solar_w: Annotated[Watts, Meta(description="Lend up to this much spare solar.")] = 0.0
    lend_battery_w: Annotated[Watts, Meta(description="Lend up to this much from my battery.")] = (
        0.0
    )

    def request(self) -> Request:
        return Request(
            charge_w=self.charge_w,
            discharge_w=self.discharge_w,
            send_to_grid_w=self.send_to_grid_w,
            draw_from_grid_w=self.draw_from_grid_w,
            borrow_w=self.borrow_w,
            lend_solar_w=self.lend_solar_w,
            lend_battery_w=self.lend_battery_w,
        )


class Resume(_Command, frozen=True, tag="resume"):
    """End a `drive` command now, and return to the policy."""


Command = Preferences | Drive | Resume
