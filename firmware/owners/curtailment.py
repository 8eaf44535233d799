"""Holding the site to a limit: stop selling, then store, and only then curtail, fairly."""

import math
from collections.abc import Callable, Sequence

from firmware.owners.account import Account
from firmware.owners.primitives import Position
from firmware.owners.split import fill

# An owner one point behind the others takes e times their part of a cut, up to this exponent.
_CATCH_UP_GAIN = 100.0
_CATCH_UP_CLIP = 1.5
_MEMORY_S = 30 * 24 * 3600


def decline_export(positions: Sequence[Position]) -> int:
    """Curtail for those who would rather not export, and return how much."""
    declined = 0
    for position in positions:
        if position.request.curtail and position.battery <= 0:
            position.curtailed = min(position.unlent, position.solar)
            position.solar -= position.curtailed
            declined += position.curtailed
    return declined


def hold_back(positions: Sequence[Position], excess: int) -> None:
    """Cut the site's output by `excess`, from what it exports before what its homes use."""
    excess = _cut(positions, excess, lambda position: position.unlent)
    if excess:  # only a limit on generation reaches this far
        _cut(positions, excess, lambda position: max(position.solar + position.battery, 0))


def _cut(positions: Sequence[Position], excess: int, reach: Callable[[Position], int]) -> int:
    """Take up to `reach` from each owner, and return what is still too much."""
    shares = [position.account.battery_share for position in positions]

    selling = [max(min(reach(position), position.battery), 0) for position in positions]
    allowed = fill(sum(selling) - excess, selling, shares)
    for position, asked, kept in zip(positions, selling, allowed, strict=True):
        position.battery -= asked - kept
        excess -= asked - kept

    room = [min(reach(position), position.can_charge + position.battery) for position in positions]
    for position, stored in zip(positions, fill(excess, room, shares), strict=True):
        position.battery -= stored
        excess -= stored

    spare = [min(reach(position), position.solar) for position in positions]
    weights = _fair_weights([position.account for position in positions])
    for position, curtailed in zip(positions, fill(excess, spare, weights), strict=True):
        position.solar -= curtailed
        position.curtailed += curtailed
        excess -= curtailed
    return excess


def _fair_weights(accounts: Sequence[Account]) -> list[float]:
    """Shares of a cut, tilted towards the owners who have so far lost the least."""
    available = sum(account.available_uwh for account in accounts)
    fair = sum(account.curtailed_uwh for account in accounts) / available if available else 0.0
    tilts = (_CATCH_UP_GAIN * (fair - account.curtailed_fraction) for account in accounts)
    return [
        account.solar_share * math.exp(min(max(tilt, -_CATCH_UP_CLIP), _CATCH_UP_CLIP))
        for account, tilt in zip(accounts, tilts, strict=True)
    ]


def share_loss(
    lost: int, available: Sequence[int], positions: Sequence[Position], stretch: float
) -> list[int]:
    """Divide the solar really lost, over a step `stretch` times as long as was planned."""
    planned = [round(position.curtailed * stretch) for position in positions]
    cuts = fill(lost, list(map(min, planned, available)), planned)
    if lost == sum(cuts):
        return cuts
    # An array that fell short of the plan takes from exports before it takes from homes.
    kept = [round(max(each.demand - each.battery + each.lent, 0) * stretch) for each in positions]
    spare = [part - keep for part, keep in zip(available, kept, strict=True)]
    weights = _fair_weights([position.account for position in positions])
    for reach in (spare, available):
        caps = [max(most - cut, 0) for most, cut in zip(reach, cuts, strict=True)]
        more = fill(lost - sum(cuts), caps, weights)
        cuts = [cut + extra for cut, extra in zip(cuts, more, strict=True)]
    return cuts


def fading(elapsed_s: float) -> float:
    """What is left of the record of past curtailment after this long."""
    return math.exp(-elapsed_s / _MEMORY_S)
