"""Meeting an import limit: grid charging yields, and then the battery supplies the homes."""

from collections.abc import Sequence

from firmware.owners.primitives import Position
from firmware.owners.storage import Storage
from firmware.values.split import water_fill


def cut_grid_charging(positions: Sequence[Position], excess: int) -> int:
    """Cut up to `excess` uWh of grid charging, and return how much was cut.

    What is left is divided by battery share, so a small request is met before a large one.
    """
    asked = [position.grid_charge for position in positions]
    shares = [position.account.battery_share for position in positions]
    allowed = water_fill(sum(asked) - excess, asked, shares)
    for position, before, after in zip(positions, asked, allowed, strict=True):
        position.battery += before - after
    return sum(asked) - sum(allowed)


def restore_declined(positions: Sequence[Position], needed: int) -> int:
    """Take back up to `needed` uWh of solar that owners chose to curtail, and return how much."""
    declined = [position.curtailed for position in positions]
    restored = water_fill(needed, declined, [each.account.solar_share for each in positions])
    for position, part in zip(positions, restored, strict=True):
        position.curtailed -= part
        position.solar += part
    return sum(restored)


def supply_homes(positions: Sequence[Position], excess: int, storage: Storage, most: int) -> int:
    """Raise the battery's flow by `excess` uWh, to `most` at the highest; return what is lacking.

    Every home has an equal claim on the connection, and passes on what it does not use. A home
    that draws more covers that from its own store. Only then do the neighbours give, by battery
    share: first solar that they would have stored, then stored energy.
    """
    possible = min(excess, most - sum([position.battery for position in positions]))
    shares = [position.account.battery_share for position in positions]
    draws = [position.drawn for position in positions]
    fair = water_fill(sum(draws) - excess, draws, [1.0] * len(draws))
    beyond = [draw - part for draw, part in zip(draws, fair, strict=True)]

    def raise_flows(total: int, caps: Sequence[int]) -> list[int]:
        parts = water_fill(total, [max(cap, 0) for cap in caps], shares)
        for position, part in zip(positions, parts, strict=True):
            position.battery += part
        return parts

    def rooms() -> list[int]:
        return [storage.can_discharge(each.account) - each.battery for each in positions]

    own = raise_flows(possible, list(map(min, beyond, rooms())))
    given = sum(raise_flows(possible - sum(own), [-each.battery for each in positions]))
    given += sum(raise_flows(possible - sum(own) - given, rooms()))
    lacking = [over - part for over, part in zip(beyond, own, strict=True)]
    for position, part, helped in zip(
        positions, own, water_fill(given, lacking, lacking), strict=True
    ):
        position.self_supplied, position.helped = part, helped
    return excess - sum(own) - given
