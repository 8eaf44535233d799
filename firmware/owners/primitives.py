"""From each owner's request to what their virtual system does, clipped to what they have.

This runs for every owner in every cycle, so it passes over whatever a request leaves out.
"""

from collections.abc import Sequence

from msgspec import Struct

from firmware.owners.account import Account
from firmware.owners.matching import LoanMatcher
from firmware.owners.policy import Request
from firmware.values.flows import UWH_PER_WH

_ALL_UWH = 10**18  # stands for `inf`, which has no integer


class Position(Struct, gc=False):
    """One owner's energy position over the coming step, in microwatt-hours."""

    account: Account
    request: Request
    solar: int  # after curtailment
    demand: int
    can_charge: int
    can_discharge: int
    is_built_in: bool = True  # neither a plug-in nor a `drive` command made the request
    battery: int = 0  # positive when discharging
    lent: int = 0
    curtailed: int = 0
    borrowed: int = 0
    # What an import limit made the owner's own store give to the home, and the neighbours' stores.
    self_supplied: int = 0
    helped: int = 0

    @property
    def exported(self) -> int:
        """What the owner sends to the grid, after loans."""
        return max(self.solar - self.demand + self.battery - self.lent, 0)

    @property
    def drawn(self) -> int:
        """What the owner draws from the grid, after loans."""
        return max(self.demand - self.solar - self.battery + self.lent - self.borrowed, 0)

    @property
    def grid_charge(self) -> int:
        """The part of that which goes into the battery."""
        return min(self.drawn, -self.battery) if self.battery < 0 else 0


def uwh_per_w(step_s: float) -> float:
    """Return the microwatt-hours that one watt makes in a step: `per_w` in this package."""
    return step_s * UWH_PER_WH / 3600


def requested_uwh(power_w: float, per_w: float, most: int = _ALL_UWH) -> int:
    """Return a requested power as energy over the step, from zero to `most`. NaN is zero."""
    wanted = power_w * per_w
    if wanted > 0 and most > 0:
        return round(wanted) if wanted < most else most
    return 0


class _ClippedRequest(Struct, gc=False):
    """A request in microwatt-hours, cut down to what its owner has and needs."""

    surplus: int
    deficit: int
    charge: int
    discharge: int
    lowest: int  # the range left for the battery by `send_to_grid` and `draw_from_grid`
    highest: int
    solar_offer: int
    battery_offer: int
    home_need: int  # to borrow for the home
    store_need: int  # to borrow for the battery


def resolve_requests(
    positions: Sequence[Position], per_w: float, matcher: LoanMatcher, *, grid_charging: bool
) -> None:
    """Match lenders with borrowers, then set each position's battery flow and loan."""
    requests = [_clip(position, per_w, grid_charging) for position in positions]
    solar_offers = [clipped.solar_offer for clipped in requests]
    lent_solar, lent_battery, borrowed = matcher.match(
        solar_offers,
        [clipped.battery_offer for clipped in requests],
        [clipped.home_need for clipped in requests],
    )
    # Only solar that no home wants may go into a neighbour's battery.
    to_stores = [clipped.store_need for clipped in requests]
    if any(to_stores):
        left = [offer - lent for offer, lent in zip(solar_offers, lent_solar, strict=True)]
        more, _, to_stores = matcher.match(left, [0] * len(requests), to_stores)
        lent_solar = [first + second for first, second in zip(lent_solar, more, strict=True)]
    for position, clipped, solar, battery, to_home, to_store in zip(
        positions, requests, lent_solar, lent_battery, borrowed, to_stores, strict=True
    ):
        position.battery = _battery_flow(clipped, solar, battery, to_home, to_store)
        position.lent, position.borrowed = solar + battery, to_home + to_store


def resolve_alone(position: Position, per_w: float) -> None:
    """Set the battery flow of a position that has no neighbours."""
    position.battery = _battery_flow(_clip(position, per_w, grid_charging=False), 0, 0, 0, 0)


def _battery_flow(
    clipped: _ClippedRequest, lent_solar: int, lent_battery: int, to_home: int, to_store: int
) -> int:
    """Return what an owner's battery gives, after what they lent and borrowed."""
    flow = 0
    if lent_battery:  # a battery reaches the neighbours only past its own home's meter
        flow = clipped.deficit + lent_battery
    elif clipped.discharge:
        flow = min(clipped.deficit - to_home, clipped.discharge)
    if clipped.charge:
        flow -= min(clipped.surplus - lent_solar + to_store, clipped.charge)
    lowest, highest = clipped.lowest, clipped.highest
    return lowest if flow < lowest else highest if flow > highest else flow


def _clip(position: Position, per_w: float, grid_charging: bool) -> _ClippedRequest:
    """Return the request, bounded by the owner's surplus, deficit and battery.

    Surplus and deficit are AutoShare's eqs. 1 and 2, and the bounds are those of eqs. 3, 11 and 21.
    """
    request = position.request
    net = position.solar - position.demand
    surplus, deficit = (net, 0) if net > 0 else (0, -net)
    lowest, highest = -position.can_charge, position.can_discharge
    if request.send_to_grid_w or request.draw_from_grid_w:
        outward = requested_uwh(request.send_to_grid_w, per_w) - requested_uwh(
            request.draw_from_grid_w, per_w
        )
        if outward > 0:
            lowest = min(max(outward - net, lowest), highest)
        elif outward < 0:
            floor = lowest if grid_charging else max(lowest, -surplus)
            highest = max(min(outward - net, highest), floor)
    charge = requested_uwh(request.charge_w, per_w, position.can_charge) if request.charge_w else 0
    solar_offer = battery_offer = home_need = store_need = discharge = 0
    if surplus:
        spare = surplus + highest if highest < 0 else surplus
        solar_offer = requested_uwh(request.lend_solar_w, per_w, spare)
    else:
        discharge = requested_uwh(request.discharge_w, per_w, deficit)
        home_need = requested_uwh(
            request.borrow_w, per_w, deficit - lowest if lowest > 0 else deficit
        )
    if request.lend_battery_w and not home_need:
        battery_offer = requested_uwh(request.lend_battery_w, per_w, highest - deficit)
    if charge > surplus and not (solar_offer or battery_offer):
        borrow = requested_uwh(request.borrow_w, per_w)
        if borrow > deficit:
            store_need = max(min(borrow - deficit, min(charge, -lowest) - surplus), 0)
    return _ClippedRequest(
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
