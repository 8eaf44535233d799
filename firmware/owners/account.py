"""All that the community remembers about one owner."""

from datetime import date
from typing import Any

from msgspec import UNSET, Struct, structs

from drivers.errors import FairsunError
from firmware.owners.commands import Preferences
from firmware.owners.policy import Request
from firmware.owners.settings import OwnerSettings


class Choices(Struct, frozen=True, array_like=True):
    """What the owner may change without editing the site file."""

    policy: str
    reserve: float
    away_from: date | None = None
    away_until: date | None = None

    def updated(self, preferences: Preferences) -> "Choices":
        given = {k: v for k, v in structs.asdict(preferences).items() if v is not UNSET}
        new = structs.replace(self, **given)
        if new.away_from and new.away_until and new.away_until < new.away_from:
            raise FairsunError("`away_until` is before `away_from`. Correct one of the dates.")
        if not 0 <= new.reserve <= 1:
            raise FairsunError("`reserve` must be a fraction from 0 to 1.")
        return new

    def after_edit(self, old: "Choices", new: "Choices") -> "Choices":
        """The newer word wins: a value edited in the site file replaces the owner's own."""
        edits: dict[str, Any] = {
            key: value for key, value in structs.asdict(new).items() if value != getattr(old, key)
        }
        return structs.replace(self, **edits)

    def is_away(self, day: date) -> bool:
        """With one date missing, the stay is open at that end."""
        if not (self.away_from or self.away_until):
            return False
        return (self.away_from or day) <= day <= (self.away_until or day)


class Order(Struct, frozen=True):
    """A remote command, which stands in for the policy until it expires."""

    request: Request
    expires_s: float


class Account:
    def __init__(self, settings: OwnerSettings) -> None:
        self.name = settings.name
        self.settings = settings
        # Other threads replace these two whole, so the cycle needs no lock.
        self.choices = self.written
        self.order: Order | None = None
        self.solar_share = 0.0
        self.battery_share = 0.0
        self.common_share: float | None = None
        self.capacity_uwh = 0
        self.stored_uwh = 0
        self.unbooked_uwh = 0  # adjustments to `stored_uwh` that the next settlement reports
        self.usual_w: float | None = None  # what the meter tends to read
        self.available_uwh = 0.0  # these two fade over about a month
        self.curtailed_uwh = 0.0

    @property
    def written(self) -> Choices:
        """The choices as the site file has them."""
        return Choices(self.settings.policy, self.settings.reserve)

    @property
    def usable_uwh(self) -> int:
        """What is stored above the owner's own reserve."""
        usable_uwh = self.stored_uwh - round(self.capacity_uwh * self.choices.reserve)
        return usable_uwh if usable_uwh > 0 else 0

    @property
    def curtailed_fraction(self) -> float:
        return self.curtailed_uwh / self.available_uwh if self.available_uwh else 0.0

    def configure(self, settings: OwnerSettings) -> None:
        old = self.written
        self.settings = settings
        self.choices = self.choices.after_edit(old, self.written)

    def adjust(self, change_uwh: int) -> None:
        self.stored_uwh += change_uwh
        self.unbooked_uwh += change_uwh
