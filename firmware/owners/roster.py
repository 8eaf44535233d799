"""Every owner's account, who of them owns a part today, and saving and restoring it all."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date

import msgspec

from firmware.owners.account import Account
from firmware.owners.flats import flat_meters
from firmware.owners.saved import VERSION, SavedAccount, SavedChoices, SavedState
from firmware.owners.settings import OwnerSettings
from firmware.owners.shares import Shares, check_owners, shares_on

_UWH_PER_MILLIWATT_HOUR = 1000
_NO_SHARES = Shares(0.0, 0.0, None)


class Roster:
    def __init__(self, owners: Sequence[OwnerSettings], default_owner: OwnerSettings) -> None:
        """`default_owner` owns everything on any day when nobody else does."""
        self.accounts: dict[str, Account] = {}
        self.day: date | None = None
        self.unpaid_meters: list[str] = []  # their use is common
        self._default_owner = default_owner
        self.configure(owners)

    def configure(self, owners: Sequence[OwnerSettings]) -> None:
        check_owners(owners)  # now, rather than at midnight on the day of a change
        self._owners = owners
        self._meters = flat_meters(owners)
        landlords = [OwnerSettings(name=each.landlord) for each in owners if each.landlord]
        self._in_file = {each.name: each for each in (*landlords, *owners)}
        for settings in self._in_file.values() or [self._default_owner]:
            self._account(settings).configure(settings)

    def _account(self, settings: OwnerSettings) -> Account:
        if settings.name not in self.accounts:
            self.accounts[settings.name] = Account(settings)
        return self.accounts[settings.name]

    def named(self, name: str) -> Account:
        """Return an account. One that the site file does not know is opened as a leaver's."""
        return self.accounts.get(name) or self._account(OwnerSettings(name=name))

    def on(self, day: date) -> tuple[list[Account], list[Account]]:
        """Apply that day's shares, and return the accounts that take part and all others.

        The day's owners come first, and then those who only pay for an empty flat.
        """
        self.day = day
        shares = shares_on(self._owners, day)
        if not shares:
            self._account(self._default_owner)
            shares = shares_on([self._default_owner], day)
        payers = {key: meter.payer_on(day) for key, meter in self._meters.items()}
        names = dict.fromkeys([*shares, *filter(None, payers.values())])
        present = [self.accounts[name] for name in names]
        for account in present:
            share = shares.get(account.name, _NO_SHARES)
            account.solar_share, account.battery_share = share.solar, share.battery
            account.common_share = share.common
            account.meters, account.home_meter = [], None
        self._assign_meters(day, payers, shares.keys())
        named = self._in_file.keys() | names.keys()
        self.accounts = {  # one who is gone from the site file stays until their books are closed
            name: each
            for name, each in self.accounts.items()
            if name in named or each.stored_uwh or each.unbooked_uwh
        }
        return present, [each for name, each in self.accounts.items() if name not in names]

    def _assign_meters(
        self, day: date, payers: Mapping[str, str | None], owners: Collection[str]
    ) -> None:
        self.unpaid_meters = [key for key, payer in payers.items() if payer is None]
        for key, payer in payers.items():
            if payer:
                self.accounts[payer].meters.append(key)
                tenancy = self._meters[key].tenancy_on(day)
                if payer in owners and tenancy.owner.name == payer and not tenancy.label:
                    self.accounts[payer].home_meter = key
        for name in owners:
            account = self.accounts[name]
            if account.home_meter is None:  # a study gives readings by name, with no meter set
                account.home_meter = name
                if name not in payers:
                    account.meters.append(name)

    def save(self, usual_common_w: float | None, usual_w: Mapping[str, float]) -> bytes:
        accounts = [
            SavedAccount(
                account.name,
                account.stored_uwh - account.unbooked_uwh,  # as the ledger has it
                account.capacity_uwh,
                round(account.available_uwh / _UWH_PER_MILLIWATT_HOUR),
                round(account.curtailed_uwh / _UWH_PER_MILLIWATT_HOUR),
                _whole(usual_w.get(account.name)),
                account.configured,
                account.choices,
                account.owed_uwh,
                account.alone_offset_uwh,
                account.alone_deferred_uwh,
            )
            for account in self.accounts.values()
        ]
        others_w = {
            key: round(w)
            for key, w in usual_w.items()
            if key in self._meters and key not in self.accounts
        }
        saved = SavedState(VERSION, self.day, _whole(usual_common_w), accounts, others_w)
        return msgspec.msgpack.encode(saved)

    def restore(self, saved: SavedState, *, keep_stored: bool) -> None:
        self.day = self.day if keep_stored and self.day else saved.day
        for old in saved.accounts:
            account = self.named(old.name)
            if not keep_stored:
                account.stored_uwh, account.capacity_uwh = old.stored_uwh, old.capacity_uwh
                account.unbooked_uwh = 0
                account.owed_uwh, account.alone_offset_uwh = old.owed_uwh, old.alone_offset_uwh
                account.alone_deferred_uwh = old.alone_deferred_uwh
            account.available_uwh = old.available_mwh * _UWH_PER_MILLIWATT_HOUR
            account.curtailed_uwh = old.curtailed_mwh * _UWH_PER_MILLIWATT_HOUR
            if not (keep_stored and account.has_chosen):
                account.choices = old.choices.after_edit(old.configured, account.configured)

    def restore_choices(self, saved: Iterable[SavedChoices], *, only_unchanged: bool) -> None:
        for old in saved:
            account = self.accounts.get(old.name)
            if account and not (only_unchanged and account.has_chosen):
                account.choices = old.choices.after_edit(old.configured, account.configured)
                account.has_chosen = account.choices != account.configured


def _whole(power_w: float | None) -> int | None:
    return None if power_w is None else round(power_w)
