"""The grid prices that a site has received, checked for range, order and age."""

import threading
from collections import Counter
from typing import NamedTuple

from drivers.hal import Clock, Message, MessageBus
from firmware.grid.messages import Price, Reader, price_topic
from firmware.grid.response import MAX_LIFETIME_S, Freshness, path_price

# Coordinators' runs to remember. Fewer forgets an old run sooner, and so accepts its replay; more
# lets a flood of runs cost more time in every cycle.
_RUNS_KEPT = 16


class ReceivedPrice(NamedTuple):
    message: Price
    sent_s: float  # on our clock
    expires_s: float
    trusted: bool  # a run's first message may be a replay, so it may only lower the export


class PriceFeed:
    def __init__(
        self, constraint: str, bus: MessageBus, clock: Clock, dropped: Counter[str]
    ) -> None:
        self._constraint, self._clock, self._dropped = constraint, clock, dropped
        self._reader = Reader(Price, dropped)
        self._lock = threading.Lock()
        self._runs: dict[str, tuple[Freshness, ReceivedPrice]] = {}  # the latest is last
        bus.subscribe(price_topic(constraint), self._receive)

    def fresh(self, now_s: float) -> list[ReceivedPrice]:
        """Return the newest price of each coordinator that is still alive, the latest last."""
        with self._lock:
            return [received for _, received in self._runs.values() if now_s < received.expires_s]

    def _receive(self, raw: Message) -> None:
        if (message := self._reader.read(raw)) is None:
            return
        with self._lock:
            if reason := self._keep(message, self._clock()):
                self._dropped[reason] += 1

    def _keep(self, message: Price, now_s: float) -> str | None:
        """Store the price, or say why not."""
        price = path_price(message.prices)
        mine = message.constraint == self._constraint
        if price is None or not mine or len(message.path) != len(message.prices):
            return "invalid"
        known = self._runs.get(message.run)
        if not known and not self._make_room(now_s):
            return "crowded"
        freshness = known[0] if known else Freshness()
        age_s = freshness.age_s(message.seq, message.sent_s, now_s)
        if age_s is None:
            return "replayed"
        lifetime_s = min(message.lifetime_s, MAX_LIFETIME_S)
        if age_s >= lifetime_s:
            return "expired"
        sent_s = now_s - age_s
        received = ReceivedPrice(message, sent_s, sent_s + lifetime_s, trusted=known is not None)
        self._runs.pop(message.run, None)
        self._runs[message.run] = (freshness, received)
        return None

    def _make_room(self, now_s: float) -> bool:
        if len(self._runs) == _RUNS_KEPT:
            oldest, (_, received) = next(iter(self._runs.items()))
            if now_s < received.expires_s:
                return False
            del self._runs[oldest]
        return True
