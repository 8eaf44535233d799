"""The `[operator]` table of a site file."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import Annotated, get_args

from msgspec import Meta

from drivers.errors import suggestion
from drivers.settings import Settings, check_name
from firmware.values.limits import LimitKind

KINDS: tuple[LimitKind, ...] = get_args(LimitKind)
OUTPUT_KINDS: tuple[LimitKind, ...] = ("export", "generation")  # those that hold arrays back
GATEWAY = "gateway"

Limits = dict[LimitKind, float]
"""Watts by kind. A kind that is left out has no limit."""

_Watts = Annotated[float, Meta(ge=0, le=1e9)] | None
_Percent = Annotated[float, Meta(ge=0, le=100)] | None
# GPIO 0 to 3 carry the I2C buses, and have resistors of their own.
_Gpio = Annotated[int, Meta(ge=4, le=27)]


def narrowest(*all_limits: Limits) -> Limits:
    return {
        kind: min(limits_w)
        for kind in KINDS
        if (limits_w := [each[kind] for each in all_limits if kind in each])
    }


class LimitSettings(Settings, frozen=True, kw_only=True):
    export_w: Annotated[_Watts, Meta(description="The most to send to the grid.")] = None
    export_pct: Annotated[_Percent, Meta(description="The same, in % of the rating.")] = None
    generation_w: Annotated[
        _Watts, Meta(description="The most that arrays and batteries may deliver.")
    ] = None
    generation_pct: Annotated[_Percent, Meta(description="The same, in % of the rating.")] = None
    import_w: Annotated[_Watts, Meta(description="The most to draw from the grid.")] = None
    import_pct: Annotated[_Percent, Meta(description="The same, in % of the rating.")] = None

    def __post_init__(self) -> None:
        for kind in KINDS:
            if None not in (getattr(self, f"{kind}_w"), getattr(self, f"{kind}_pct")):
                raise ValueError(f"give `{kind}_w` or `{kind}_pct`, not both.")

    def in_watts(self, rated_w: float) -> Limits:
        limits_w: Limits = {}
        for kind in KINDS:
            if (limit_w := getattr(self, f"{kind}_w")) is not None:
                limits_w[kind] = limit_w
            elif (percent := getattr(self, f"{kind}_pct")) is not None:
                limits_w[kind] = rated_w * percent / 100
        return limits_w

    @property
    def kinds(self) -> set[LimitKind]:
        return set(self.in_watts(1.0))


class RowSettings(LimitSettings, frozen=True, kw_only=True):
    closed: Annotated[
        tuple[str, ...], Meta(description="The contacts that are closed. The rest are open.")
    ]
    either: Annotated[
        tuple[str, ...], Meta(description="Contacts that may be open or closed in this row.")
    ] = ()

    def combinations(self) -> Iterator[frozenset[str]]:
        """Yield each set of closed contacts that the row stands for."""
        optional = sorted(set(self.either))
        for count in range(len(optional) + 1):
            for chosen in combinations(optional, count):
                yield frozenset((*self.closed, *chosen))


class ReceiverSettings(Settings, frozen=True, kw_only=True):
    name: Annotated[
        str, Meta(min_length=1, max_length=64, description="Each of several needs its own.")
    ] = "receiver"
    contacts: Annotated[
        dict[str, _Gpio],
        Meta(min_length=1, max_length=8, description="Each contact's name, and its GPIO."),
    ]
    table: Annotated[
        tuple[RowSettings, ...],
        Meta(min_length=1, description="The limits for each set of closed contacts."),
    ]
    fallback: Annotated[
        LimitSettings, Meta(description="The safe limits, for contacts that fit no row.")
    ]
    active_low: Annotated[
        bool, Meta(description="A closed contact joins its pin to ground; if false, to 3.3 V.")
    ] = True
    debounce_s: Annotated[
        float, Meta(ge=0.05, le=10, description="How long contacts must rest to lower a limit.")
    ] = 0.2
    changeover_s: Annotated[
        float,
        Meta(ge=0.05, le=120, description="How long they must rest to raise one, or be a fault."),
    ] = 3.0

    def __post_init__(self) -> None:
        check_name(self.name)
        for contact in self.contacts:
            if not (0 < len(contact) <= 16 and contact.isprintable()) or " " in contact:
                raise ValueError("a contact's name must be one word of up to 16 characters.")
        if self.changeover_s < self.debounce_s:
            raise ValueError("`changeover_s` is below `debounce_s`. Raise it.")
        rows: dict[frozenset[str], int] = {}
        for number, row in enumerate(self.table, 1):
            self._check_contacts(row, number)
            for closed in row.combinations():
                if rows.setdefault(closed, number) != number:
                    raise ValueError(
                        f"rows {rows[closed]} and {number} of `table` both apply with "
                        f"{self.in_words(closed)}. Change one."
                    )

    def _check_contacts(self, row: RowSettings, number: int) -> None:
        for contact in (*row.closed, *row.either):
            if contact not in self.contacts:
                hint = suggestion(contact, self.contacts)
                raise ValueError(f"row {number} of `table` has no contact `{contact}`. {hint}")
        if both := set(row.closed) & set(row.either):
            raise ValueError(f"row {number} of `table` has `{min(both)}` twice. Remove one.")

    @property
    def kinds(self) -> set[LimitKind]:
        return self.fallback.kinds.union(*(row.kinds for row in self.table))

    def rows_w(self, rated_w: float) -> dict[frozenset[str], Limits]:
        """Return the limits for each set of closed contacts that the table knows."""
        return {each: row.in_watts(rated_w) for row in self.table for each in row.combinations()}

    def in_words(self, closed: frozenset[str]) -> str:
        names = [name for name in self.contacts if name in closed]
        return f"{' and '.join(names)} closed" if names else "all contacts open"


class GatewaySettings(Settings, frozen=True, kw_only=True):
    fallback: Annotated[
        LimitSettings, Meta(description="The safe limits, while no command is in force.")
    ]
    kinds: Annotated[
        tuple[LimitKind, ...], Meta(min_length=1, description="The limits that it may set.")
    ] = KINDS
    longest_s: Annotated[
        float, Meta(ge=1, le=86_400, description="The longest lifetime of a command.")
    ] = 3600.0
    mqtt: Annotated[bool, Meta(description="Take commands over MQTT, as well as HTTP.")] = False

    def __post_init__(self) -> None:
        if extra := self.fallback.kinds - set(self.kinds):
            raise ValueError(f"`fallback` limits {min(extra)}, which `kinds` lacks. Add it there.")


class OperatorSettings(Settings, frozen=True, kw_only=True):
    rated_w: Annotated[
        Annotated[float, Meta(gt=0, le=1e9)] | None,
        Meta(description="What 100 % is; the arrays' `rated_w` together, if left out."),
    ] = None
    receiver: Annotated[
        tuple[ReceiverSettings, ...],
        Meta(max_length=4, description="Ripple receivers or control boxes, on GPIO."),
    ] = ()
    gateway: Annotated[
        GatewaySettings | None, Meta(description="A gateway that sends expiring commands.")
    ] = None

    def __post_init__(self) -> None:
        if not (self.receiver or self.gateway):
            raise ValueError("add [[operator.receiver]] or [operator.gateway], or remove it.")
        claims = [
            f"the name `{GATEWAY}`",
            *(f"the name `{each.name}`" for each in self.receiver),
            *(f"the contact `{name}`" for each in self.receiver for name in each.contacts),
            *(f"GPIO {gpio}" for gpio in self.gpios()),
        ]
        for claim, count in Counter(claims).items():
            if count > 1:
                raise ValueError(f"{claim} has two uses. Change one.")

    @property
    def kinds(self) -> set[LimitKind]:
        commanded = set(self.gateway.kinds if self.gateway else ())
        return commanded.union(*(each.kinds for each in self.receiver))

    def gpios(self) -> list[int]:
        return [gpio for each in self.receiver for gpio in each.contacts.values()]

    def safe_w(self, arrays_w: float) -> float | None:
        """Return what the arrays may make with no daemon, or None if it never limits them."""
        if self.kinds.isdisjoint(OUTPUT_KINDS):
            return None
        sources = [each.fallback for each in self.receiver]
        sources += [self.gateway.fallback] if self.gateway else []
        limits_w = narrowest(*(each.in_watts(self.rated_w or arrays_w) for each in sources))
        return min(limits_w.get(kind, arrays_w) for kind in OUTPUT_KINDS)
