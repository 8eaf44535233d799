"""A ripple receiver or control box: from its closed contacts to limits, by the user's table."""

import math
from collections.abc import Iterator

from msgspec import Struct

from drivers.hal import Finding
from firmware.config.operator import Limits, ReceiverSettings, narrowest
from firmware.operator.status import Order
from firmware.values.limits import Limit, LimitKind

# Seconds for which a reading of the contacts is believed. Less takes a busy machine for a fault;
# more delays the safe limit when the reading thread has hung.
_MAX_AGE_S = 3.0
_CHECK_WIRING = "Check its wiring and power, and `table`."


class _State(Struct, frozen=True):
    orders: dict[LimitKind, Order]
    finding: Finding


class Receiver:
    """One thread calls `take` or `fail`. The others only read a state that it replaces whole.

    Relays that change over pass through a gap or an overlap, which may look like "no limit" or
    like a fault. So a limit falls after `debounce_s`, but rises only after `changeover_s`.
    """

    def __init__(self, settings: ReceiverSettings, rated_w: float) -> None:
        self.name = settings.name
        self.kinds = settings.kinds
        self.settings = settings
        self._rows_w = settings.rows_w(rated_w)
        self._fallback_w = settings.fallback.in_watts(rated_w)
        self._unread = self._fault("the contacts are not being read", "See the log, and restart.")
        self._state = self._unread
        self._closed: frozenset[str] | None = None
        self._read_s = self._changed_s = self._valid_s = -math.inf

    def take(self, now_s: float, closed: frozenset[str]) -> None:
        settings = self.settings
        if self._read_s == -math.inf:
            self._begin(now_s, closed)
        if closed != self._closed:
            self._closed, self._changed_s = closed, now_s
        rested_s = now_s - self._changed_s
        if closed in self._rows_w and rested_s >= settings.debounce_s:
            self._valid_s = now_s
            row = self._row(closed)
            self._state = row if rested_s >= settings.changeover_s else self._narrowed(row)
        elif now_s - self._valid_s > settings.changeover_s + settings.debounce_s:
            is_steady = rested_s >= settings.debounce_s
            cause = self._unknown(closed) if is_steady else "the contacts keep changing"
            if is_steady or self._state.finding.level == "ok":
                self._state = self._fault(cause, _CHECK_WIRING)
        self._read_s = now_s

    def fail(self, now_s: float, finding: Finding) -> None:
        """Hear that a pin could not be read."""
        self._state = self._fault(finding.message.rstrip("."), finding.remedy)
        self._closed, self._read_s = None, now_s

    def orders(self, now_s: float) -> list[Order]:
        return list(self._state_at(now_s).orders.values())

    def allowance(self, kind: LimitKind, now_s: float, offered_w: float) -> Limit | None:
        if (order := self._state_at(now_s).orders.get(kind)) is None:
            return None
        source = f"the grid operator's {self.name}"
        is_fallback = order.cause == "fallback"
        return Limit(order.limit_w, f"the safe limit of {source}" if is_fallback else source)

    def standing_w(self, now_s: float) -> Limits:
        """Return the limits that must hold if nothing reads the contacts any more."""
        return narrowest(self._fallback_w, {o.kind: o.limit_w for o in self.orders(now_s)})

    @property
    def undebounced_w(self) -> Limits:
        """The limits of the newest reading alone, for a program that reads only once."""
        return (
            self._fallback_w
            if self._closed is None
            else self._rows_w.get(self._closed, self._fallback_w)
        )

    @property
    def lowest_w(self) -> Limits:
        return narrowest(self._fallback_w, *self._rows_w.values())

    def describe_reading(self) -> Finding:
        """Return what the newest reading would come to, if it lasted."""
        if self._closed is None:
            return self._state.finding
        if self._closed in self._rows_w:
            return self._row(self._closed).finding
        return self._fault(self._unknown(self._closed), _CHECK_WIRING).finding

    def health(self, now_s: float) -> Finding:
        return self._state_at(now_s).finding

    def _state_at(self, now_s: float) -> _State:
        return self._state if now_s - self._read_s <= _MAX_AGE_S else self._unread

    def _begin(self, now_s: float, closed: frozenset[str]) -> None:
        """The first reading may be a gap, so it can lower the safe limit but not lift it."""
        self._valid_s = now_s
        orders = self._fallback("the contacts have not settled yet")
        self._state = _State(orders, Finding(self.name, "ok", "Reading the contacts."))
        if closed in self._rows_w:
            self._state = self._narrowed(self._row(closed))

    def _row(self, closed: frozenset[str]) -> _State:
        words = self.settings.in_words(closed)
        orders = {
            kind: Order(source=self.name, kind=kind, limit_w=w, cause="contacts", reference=words)
            for kind, w in self._rows_w[closed].items()
        }
        message = f"{words}: {limits_in_words(self._rows_w[closed])}."
        return _State(orders, Finding(self.name, "ok", message))

    def _narrowed(self, row: _State) -> _State:
        orders = dict(self._state.orders)
        for kind, order in row.orders.items():
            if kind not in orders or order.limit_w < orders[kind].limit_w:
                orders[kind] = order
        return row if orders == row.orders else _State(orders, self._state.finding)

    def _unknown(self, closed: frozenset[str]) -> str:
        words = self.settings.in_words(closed)
        is_break = any(closed < known for known in self._rows_w)
        return f"no row has {words}{', as when a wire is broken' * is_break}"

    def _fault(self, cause: str, remedy: str) -> _State:
        message = f"{cause}. Its safe limits hold: {limits_in_words(self._fallback_w)}."
        return _State(self._fallback(cause), Finding(self.name, "fault", message, remedy))

    def _fallback(self, cause: str) -> dict[LimitKind, Order]:
        return {
            kind: Order(source=self.name, kind=kind, limit_w=w, cause="fallback", reference=cause)
            for kind, w in self._fallback_w.items()
        }


def limits_in_words(limits_w: Limits) -> str:
    parts = [f"{kind} up to {limit_w / 1000:.1f} kW" for kind, limit_w in limits_w.items()]
    return ", ".join(parts) or "no limit"


def hidden_breaks(settings: ReceiverSettings, rated_w: float) -> Iterator[str]:
    """Yield each break, of the whole cable or of one wire, that would look like a higher limit."""
    rows_w = settings.rows_w(rated_w)
    breaks = {"a cut cable": set(settings.contacts)}
    breaks |= {f"a broken wire to {name}": {name} for name in settings.contacts}
    for words, opened in breaks.items():
        for closed, limits_w in rows_w.items():
            seen_w = rows_w.get(closed - opened)
            if seen_w is not None and narrowest(limits_w, seen_w) != seen_w:
                yield words
                break
