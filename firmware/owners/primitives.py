"""From each owner's request to what their virtual system does, clipped to what they have."""

from collections.abc import Sequence

from msgspec import Struct

from firmware.owners.account import Account
from firmware.owners.flows import UWH_PER_WH
from firmware.owners.matching import Market
from firmware.owners.policy import Request

_ALL_W = 1e12  # stands for `inf`, which has no integer


class Position(Struct, gc=False):
    """One owner's part in the coming step, in microwatt-hours."""

    account: Account
    request: Request
    solar: int  # after curtailment
    demand: int
    can_charge: int
    can_discharge: int
    battery: int = 0  # positive when discharging
    lent: int = 0
    curtailed: int = 0

    @property
    def unlent(self) -> int:
        """What goes to the grid."""
        return max(self.solar - self.demand + self.battery - self.lent, 0)


def uwh_per_w(step_s: float) -> float:
    return step_s * UWH_PER_WH / 3600


def energy(power_w: float, per_w: float) -> int:
    """A requested power as energy over the step. Less than nothing, and NaN, are nothing."""
    if not power_w > 0:
        return 0
    return round((power_w if power_w < _ALL_W else _ALL_W) * per_w)


class _Bid(Struct, gc=False):
    """A request once it is clipped."""

    surplus: int
    deficit: int
    charge: int
    discharge: int
    lowest: int  # the range left for the battery by `send_to_grid` and `draw_from_grid`
    highest: int
    solar_offer: int
    battery_offer: int
    home_need: int
    store_need: int


def carry_out(
    positions: Sequence[Position], per_w: float, market: Market, *, grid_charging: bool
) -> None:
    """Match lenders with borrowers, and so settle what each virtual battery does."""
    bids = [_clip(position, per_w, grid_charging) for position in positions]
    solar_offers = [bid.solar_offer for bid in bids]
    lent_solar, lent_battery, borrowed = market.match(
        solar_offers, [bid.battery_offer for bid in bids], [bid.home_need for bid in bids]
    )
    # Only solar that no home wants may go into a neighbour's battery.
    to_stores = [bid.store_need for bid in bids]
    if any(to_stores):
        left = [offer - lent for offer, lent in zip(solar_offers, lent_solar, strict=True)]
        more, _, to_stores = market.match(left, [0] * len(bids), to_stores)
        lent_solar = [first + second for first, second in zip(lent_solar, more, strict=True)]
    for position, bid, solar, battery, to_home, to_store in zip(
        positions, bids, lent_solar, lent_battery, borrowed, to_stores, strict=True
    ):
        # A battery reaches the neighbours only past its own home's meter.
        out = bid.deficit + battery if battery else min(bid.deficit - to_home, bid.discharge)
        flow = out - min(bid.surplus - solar + to_store, bid.charge)
        position.battery = min(max(flow, bid.lowest), bid.highest)
        position.lent = solar + battery


def _clip(position: Position, per_w: float, grid_charging: bool) -> _Bid:
    request = position.request
    net = position.solar - position.demand
    surplus, deficit = (net, 0) if net > 0 else (0, -net)
    lowest, highest = -position.can_charge, position.can_discharge
    if request.send_to_grid_w or request.draw_from_grid_w:
        outward = energy(request.send_to_grid_w, per_w) - energy(request.draw_from_grid_w, per_w)
        if outward > 0:
            lowest = min(max(outward - net, lowest), highest)
        elif outward < 0:
            floor = lowest if grid_charging else max(lowest, -surplus)
            highest = max(min(outward - net, highest), floor)
    charge = min(energy(request.charge_w, per_w), position.can_charge)
    borrow = energy(request.borrow_w, per_w)
    solar_offer = battery_offer = home_need = store_need = 0
    if surplus:
        solar_offer = max(min(energy(request.lend_solar_w, per_w), surplus + min(highest, 0)), 0)
    elif borrow:
        home_need = max(min(borrow, deficit - max(lowest, 0)), 0)
    if request.lend_battery_w and not home_need:
        battery_offer = max(min(energy(request.lend_battery_w, per_w), highest - deficit), 0)
    if borrow > deficit and not (solar_offer or battery_offer):
        store_need = max(min(borrow - deficit, min(charge, -lowest) - surplus), 0)
    discharge = energy(request.discharge_w, per_w) if deficit else 0
    return _Bid(
        surplus,
        deficit,
        charge,
        discharge,
        lowest,
        highest,
        solar_offer,
        battery_offer,
        home_need,
        store_need,
    )
