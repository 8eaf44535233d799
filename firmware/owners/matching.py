"""Matching lenders with borrowers."""

from collections.abc import Sequence

from firmware.owners.account import Account
from firmware.owners.split import fill


class Market:
    def __init__(self, accounts: Sequence[Account], *, equal: bool) -> None:
        self._solar_weights = [1.0 if equal else each.solar_share for each in accounts]
        self._battery_weights = [1.0 if equal else each.battery_share for each in accounts]

    def match(
        self, solar_offers: Sequence[int], battery_offers: Sequence[int], needs: Sequence[int]
    ) -> tuple[list[int], list[int], list[int]]:
        """What each lends from solar, lends from their battery, and borrows.

        Solar goes first, since it would otherwise be sold cheaply while stored energy keeps.
        """
        needed = sum(needs)
        if not (needed and (any(solar_offers) or any(battery_offers))):
            return [0] * len(needs), [0] * len(needs), [0] * len(needs)
        solar = fill(needed, solar_offers, self._solar_weights)
        lent = sum(solar)
        battery = fill(needed - lent, battery_offers, self._battery_weights)
        return solar, battery, fill(lent + sum(battery), needs, self._solar_weights)
