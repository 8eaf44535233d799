"""The saved forms of the owners' state and of their choices.

A field that is added at the end with a default needs no new version: older releases pass over it,
so an upgrade can be rolled back.
"""

from collections.abc import Iterable
from datetime import date

import msgspec
from msgspec import Struct

from drivers.errors import FairsunError
from firmware.owners.account import Account, Choices
from firmware.owners.settings import OwnerSettings

VERSION = 1


class SavedAccount(Struct, array_like=True):
    name: str
    stored_uwh: int
    capacity_uwh: int
    available_mwh: int
    curtailed_mwh: int
    usual_w: int | None  # of the meter whose key is this name
    configured: Choices
    choices: Choices
    owed_uwh: int = 0
    alone_offset_uwh: int = 0
    alone_deferred_uwh: int = 0


class SavedState(Struct):
    version: int
    day: date | None
    usual_common_w: int | None
    accounts: list[SavedAccount]
    usual_w: dict[str, int] = {}  # of the other meters, by key

    def usual_by_meter_w(self) -> dict[str, float]:
        named = {each.name: each.usual_w for each in self.accounts if each.usual_w is not None}
        return {**named, **self.usual_w}


class SavedChoices(Struct, array_like=True):
    name: str
    configured: Choices
    choices: Choices


class _AllChoices(Struct):
    version: int
    accounts: list[SavedChoices]


def encode_choices(accounts: Iterable[Account]) -> bytes:
    saved = [SavedChoices(each.name, each.configured, each.choices) for each in accounts]
    return msgspec.msgpack.encode(_AllChoices(VERSION, saved))


def decode_choices(data: bytes) -> list[SavedChoices]:
    try:
        saved = msgspec.msgpack.decode(data, type=_AllChoices)
        _check(saved)
    except ValueError as error:
        raise FairsunError(
            f"The owners' saved choices cannot be read: {error}. Restore a backup of the ledger, "
            "or have each owner check their policy and reserve."
        ) from None
    return saved.accounts


def decode_state(data: bytes) -> SavedState:
    try:
        saved = msgspec.msgpack.decode(data, type=SavedState)
        _check(saved)
    except ValueError as error:
        raise FairsunError(
            f"The owners' saved state cannot be read: {error}. Restore a backup of the ledger, "
            "or carry on, and the stored energy is divided by share."
        ) from None
    return saved


def _check(saved: SavedState | _AllChoices) -> None:
    if saved.version != VERSION:
        raise ValueError(f"it is of version {saved.version}, not {VERSION}")
    for account in saved.accounts:
        OwnerSettings(name=account.name)
        if not 0 <= account.choices.reserve <= 1:
            raise ValueError(f"the account of `{account.name}` is impossible")
