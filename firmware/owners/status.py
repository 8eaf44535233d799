"""What an owner is told about their own part of the site."""

from datetime import date

from msgspec import Struct


class OwnerStatus(Struct, frozen=True):
    """Powers are the means over the last step; None is unknown."""

    name: str
    solar_share: float  # 0..1
    battery_share: float
    policy: str
    reserve: float
    away_from: date | None
    away_until: date | None
    away: bool
    stored_wh: float
    capacity_wh: float
    command_left_s: float | None  # while a remote command stands in for the policy
    policy_fault: str | None  # why `solo` stands in for a plug-in
    curtailed_fraction: float  # of the solar available to this owner over the last month or so
    estimated: bool = False  # the owner's meter is silent, and an estimate stands in
    solar_w: float | None = None
    demand_w: float | None = None
    charge_w: float | None = None
    discharge_w: float | None = None
    send_to_grid_w: float | None = None
    draw_from_grid_w: float | None = None
    borrow_w: float | None = None
    lend_w: float | None = None
    curtailed_w: float | None = None
