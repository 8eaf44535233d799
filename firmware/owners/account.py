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
        """Return these choices with the owner's changes applied, or raise if they are invalid."""
        given = {k: v for k, v in structs.asdict(preferences).items() if v is not UNSET}
        new = structs.replace(self, **given)
        if new.away_from and new.away_until and new.away_until < new.away_from:
            raise FairsunError("`away_until` is before `away_from`. Correct one of the dates.")
        if not 0 <= new.reserve <= 1:
            raise FairsunError("`reserve` must be a fraction from 0 to 1.")
        return new

    def after_edit(self, old: "Choices", new: "Choices") -> "Choices":
        """Return these choices, with each one that was edited in the site file replaced."""
        edits: dict[str, Any] = {
            key: value for key, value in structs.asdict(new).items() if value != getattr(old, key)
        }
        return structs.replace(self, **edits)

    def is_away(self, day: date) -> bool:
        """Return whether the owner is away that day. A missing date leaves that end open."""
        if not (self.away_from or self.away_until):
            return False
        return (self.away_from or day) <= day <= (self.away_until or day)


class Override(Struct, frozen=True):
    """A `drive` command's request, which replaces the policy's until it expires."""

    request: Request
    expires_s: float


class Account:
    """One owner's shares, choices and virtual battery. The shares are AutoShare's S_i and B_i."""

    def __init__(self, settings: OwnerSettings) -> None:
        self.name = settings.name
        self.settings = settings
        # Other threads replace these two whole, so the cycle needs no lock.
        self.choices = self.configured
        self.override: Override | None = None
        self.has_chosen = False  # `choices` are newer than those in any saved state
        self.solar_share = 0.0
        self.battery_share = 0.0
        self.common_share: float | None = None
        self.meters: list[str] = []  # the keys of those that it pays for today
        # The key of the meter on the owner's home; None for one who only pays for empty flats.
        self.home_meter: str | None = None
        self.capacity_uwh = 0
        self.stored_uwh = 0
        self.unbooked_uwh = 0  # adjustments to `stored_uwh` that the next settlement reports
        self.explicable_uwh = 0.0  # how much drift the owner's recent use could have caused
        self.owed_uwh = (
            0  # stored energy due to others, who bore this owner's drift; < 0 is a claim
        )
        self.alone_offset_uwh = 0  # what would be stored with no neighbours, less `stored_uwh`
        self.alone_deferred_uwh = 0  # had from neighbours at an import limit, and not yet priced
        self.available_uwh = 0.0  # these two sums decay over about a month
        self.curtailed_uwh = 0.0

    @property
    def configured(self) -> Choices:
        """The choices as the site file has them."""
        return Choices(self.settings.policy, self.settings.reserve)

    @property
    def curtailed_fraction(self) -> float:
        return self.curtailed_uwh / self.available_uwh if self.available_uwh else 0.0

    def configure(self, settings: OwnerSettings) -> None:
        old = self.configured
        self.settings = settings
        self.choices = self.choices.after_edit(old, self.configured)

    def adjust(self, change_uwh: int) -> None:
        """Change the stored energy without a flow. The next settlement books the change."""
        self.stored_uwh += change_uwh
        self.unbooked_uwh += change_uwh
