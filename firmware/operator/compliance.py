"""How the measured flows kept to each limit, as the entries of a log. Nothing here does I/O."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from firmware.operator.budget import TokenBucket
from firmware.operator.entry import Entry
from firmware.operator.status import Order
from firmware.values.limits import LimitKind

# New entries at once, and in a day, for one source and kind. Beyond that, changes share an entry.
# More fills the log sooner; fewer merges the limits of a gateway that changes them every 5 minutes.
_BURST, _PER_DAY = 60, 360

Flows = Mapping[LimitKind, float | None]
_Key = tuple[str, LimitKind]  # a source, or "" for the times in which a flow was unknown


class Compliance:
    """`tolerance_w` is how far above a limit a flow still counts as within it."""

    def __init__(self, tolerance_w: float) -> None:
        self.closed: list[Entry] = []  # and final
        self.news = 0  # counts what is worth a write of its own
        self._tolerance_w = tolerance_w
        self._latest: dict[_Key, Entry] = {}  # open, or closed and perhaps to be opened again
        self._orders: dict[_Key, Order | None] = {}  # those in force; None for an unknown flow
        self._budgets: dict[_Key, TokenBucket] = defaultdict(lambda: TokenBucket(_BURST, _PER_DAY))
        self._last_s: float | None = None

    def entries(self) -> list[Entry]:
        return [*self.closed, *self._latest.values()]

    def is_within(self, flow_w: float, limit_w: float) -> bool:
        return flow_w <= limit_w + self._tolerance_w

    def update(self, now_s: float, utc_s: float, orders: Sequence[Order], flows_w: Flows) -> None:
        """Judge the step that has ended by the limits that held in it, then take up `orders`."""
        elapsed_s, self._last_s = now_s - (now_s if self._last_s is None else self._last_s), now_s
        for key in self._orders:
            entry = self._latest[key]
            entry.end_utc_s = max(utc_s, entry.start_utc_s)
            entry.duration_s += elapsed_s
            self._judge(key, flows_w[key[1]], elapsed_s)
        wanted: dict[_Key, Order | None] = {
            (each.source, each.kind): replace(each, expires_in_s=None) for each in orders
        }
        wanted |= {("", each.kind): None for each in orders if flows_w[each.kind] is None}
        before, self._orders = self._orders, wanted
        for key in list(self._latest.keys() - wanted.keys()):
            self._end(key, now_s)
        for key, order in wanted.items():
            is_changed = key not in before or before[key] != order
            if (is_changed or self._latest[key].changes) and self._budgets[key].take(now_s):
                self._begin(key, order, utc_s)
            elif is_changed:
                self._share(key, order)
            self._judge(key, flows_w[key[1]], 0.0)

    def _begin(self, key: _Key, order: Order | None, utc_s: float) -> None:
        if last := self._latest.get(key):
            last.is_open = False
            self.closed.append(last)
        entry = Entry(event="unmeasured", start_utc_s=utc_s, end_utc_s=utc_s, kind=key[1])
        if order:
            entry.event, entry.source, entry.cause = "limit", order.source, order.cause
            entry.reference, entry.limit_w = order.reference, order.limit_w
        entry.is_open, self._latest[key] = True, entry
        self.news += 1

    def _share(self, key: _Key, order: Order | None) -> None:
        entry = self._latest[key]
        entry.is_open = True
        entry.changes += 1
        if order and entry.limit_w is not None:
            entry.highest_limit_w = max(entry.highest_limit_w or entry.limit_w, order.limit_w)
            entry.limit_w = min(entry.limit_w, order.limit_w)

    def _end(self, key: _Key, now_s: float) -> None:
        entry = self._latest[key]
        self.news += entry.is_open and not entry.changes
        entry.is_open = False
        if self._budgets[key].has_token(now_s):  # so the next limit will not need to share it
            self.closed.append(self._latest.pop(key))

    def _judge(self, key: _Key, flow_w: float | None, elapsed_s: float) -> None:
        entry, order = self._latest[key], self._orders[key]
        if order is None:
            return
        if flow_w is None:
            entry.unmeasured_s += elapsed_s
            return
        excess_w = max(flow_w - order.limit_w, 0.0)
        entry.over_wh += excess_w * elapsed_s / 3600
        entry.worst_excess_w = max(entry.worst_excess_w, excess_w)
        is_within = self.is_within(flow_w, order.limit_w)
        if entry.within_after_s is not None:
            is_first_relapse = not is_within and entry.worst_later_w <= self._tolerance_w
            self.news += is_first_relapse
            entry.worst_later_w = max(entry.worst_later_w, excess_w)
        elif is_within:
            entry.within_after_s = entry.duration_s
            self.news += 1
