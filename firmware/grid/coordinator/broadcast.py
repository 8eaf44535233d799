"""Sends each round's prices, unless another coordinator is sending."""

import math
import secrets
from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from drivers.hal import Clock, Message, MessageBus
from firmware.grid.coordinator.layout import ALL_PHASES, Layout
from firmware.grid.coordinator.reports import Reported, report_period_s
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.fairness import CENTRAL_METHODS
from firmware.grid.messages import (
    VERSION,
    Price,
    Quote,
    Reader,
    VoltageQuote,
    encode,
    path_quote,
    price_topic,
)
from firmware.grid.response import MAX_LIFETIME_S, MAX_LOG_CATCH_UP
from firmware.grid.status import Quantity
from firmware.grid.tree import Floats

State = Literal["listening", "active", "standby", "offline"]

# Price topics, besides the roots', on which to listen for another coordinator. Fewer may miss one
# with a different tree; all of them would double the traffic.
_TOPICS_WATCHED = 8
# How long the warning of another coordinator stays. Less is easily missed; more outlasts the cure.
_PEER_WARNING_S = 60.0
# Sites compare their volts with the highest only within this of its limit. Further below, loads
# decide which is highest, and not export.
_NEAR_LIMIT_V = 3.0
_MAX_FAIR_FRACTION = 100.0  # else one wild report makes a price that no site accepts


class Outgoing(NamedTuple):
    """What a round tells the sites."""

    levels: Floats  # by limit; infinity is a price of zero
    join_rates: Floats  # by limit
    values: Floats  # by limit, in its own unit
    report_s: Floats  # by constraint; infinity asks for no reports
    needs_offers: bool


class Broadcaster:
    def __init__(
        self,
        settings: GridSettings,
        layout: Layout,
        bus: MessageBus,
        clock: Clock,
        dropped: Counter[str],
    ) -> None:
        self.state: State = "listening"
        self.round = 0
        self._settings, self._layout = settings, layout
        self._bus, self._clock = bus, clock
        self._reader = Reader(Price, dropped)
        self._identity, self._runs = secrets.token_hex(4), 0
        self._started_s = self._connected_s = clock()
        self._peer_heard_s = self._lower_peer_heard_s = -math.inf
        tree, roots = layout.tree, layout.tree.layers[0].tolist()
        labels = [f"{each.kind} {each.id}" for each in settings.constraint]
        self._destinations = [
            (node, price_topic(tree.ids[node]), path, [labels[above] for above in path])
            for node in sorted({*roots, *layout.served})
            for path in [tree.paths[node]]
        ]
        self._other_rows: dict[int, list[int]] = {}  # by constraint
        for row in np.flatnonzero(~layout.is_total).tolist():
            self._other_rows.setdefault(layout.limits[row].node, []).append(row)
        for node in {*roots, *layout.served[:_TOPICS_WATCHED]}:
            bus.subscribe(price_topic(tree.ids[node]), self._receive)
        bus.on_connect(self._connected)

    @property
    def has_peer(self) -> bool:
        return self._clock() - self._peer_heard_s < _PEER_WARNING_S

    def update_state(self, now_s: float) -> State:
        """Decide whether to send in this round."""
        round_s, before = self._settings.round_s, self.state
        # Of two that are sending, the lower identity goes on; one that is not yet sending waits.
        peer_heard_s = self._lower_peer_heard_s if before == "active" else self._peer_heard_s
        if self._bus.health().level == "fault":
            self.state = "offline"
        elif now_s - peer_heard_s < 2.5 * round_s + 2.5:
            self.state = "standby"
        elif now_s - self._connected_s < round_s + 1:
            self.state = "listening"
        else:
            self.state = "active"
            if before != "active":
                self._runs += 1
                self._started_s = now_s
        return self.state

    def send(self, now_s: float, outgoing: Outgoing, reported: Reported) -> None:
        """Publish each path's prices to the sites on it (rate control, Algorithm 2, line 5)."""
        self.round += 1
        fairness, fair = self._settings.fairness, reported.energy_totals.fair_fraction
        message = Price(
            v=VERSION,
            run=f"{self._identity}-{self._runs}",
            seq=self.round,
            sent_s=round(now_s - self._started_s, 3),
            lifetime_s=MAX_LIFETIME_S,
            constraint="",
            path=[],
            prices=[],
            weighting=self._layout.weighting,
            pending_report_s=report_period_s(self._layout.arrays),
            fair_fraction=fair and min(fair, _MAX_FAIR_FRACTION),
            needs_offers=outgoing.needs_offers,
            gain=self._settings.gain if fairness == "price" else 0.0,
        )
        factors = _factors(fairness, reported) if fairness in ("fast", "slow") else {}
        layout, levels = self._layout, outgoing.levels
        totals = np.full(len(layout.tree), np.inf)
        totals[layout.nodes[layout.is_total]] = levels[layout.is_total]
        price_of, report_s = layout.tree.prices(totals).tolist(), outgoing.report_s.tolist()
        ramps = layout.group_levels(outgoing.join_rates).clip(max=1e6).round(6)
        for node, topic, path, labels in self._destinations:
            message.constraint, message.path = layout.tree.ids[node], labels
            message.prices = [price_of[above] for above in path]
            message.factors = factors.get(node)
            message.report_s = report_s[node] if report_s[node] < math.inf else None
            self._add_other_limits(message, path, outgoing, ramps[node].tolist())
            self._bus.publish(topic, encode(message))

    def _add_other_limits(
        self, message: Price, path: list[int], outgoing: Outgoing, ramps: list[list[float]]
    ) -> None:
        """Add the phases, voltage and import. `prices` takes the worst of all, for any site."""
        rows: dict[Quantity, list[int]] = {"export": [], "import": [], "voltage": []}
        for node in path:
            for row in self._other_rows.get(node, ()):
                rows[self._layout.limits[row].quantity].append(row)
        levels, (export_ramps, import_ramps) = outgoing.levels, ramps
        message.ramp = export_ramps[ALL_PHASES]
        message.exports = message.imports = message.voltages = None
        if rows["import"]:
            message.imports = self._quotes(Quote(0.0, ""), rows["import"], levels, import_ramps)
        if rows["export"] or rows["voltage"]:
            total = path_quote(message)
            message.exports = self._quotes(total, rows["export"], levels, export_ramps)
            worst = self._quotes(message.exports[0], rows["voltage"], levels, export_ramps)[0]
            if worst.price > total.price:
                message.path = [*message.path, worst.source]
                message.prices.append(worst.price - total.price)
        if rows["voltage"]:
            message.voltages = self._voltage_quotes(rows["voltage"], outgoing)

    def _voltage_quotes(self, rows: list[int], outgoing: Outgoing) -> list[VoltageQuote]:
        quotes = [VoltageQuote(0.0, "")] * 3
        for row in rows:
            limit, volts = self._layout.limits[row], float(outgoing.values[row])
            is_near = volts > (limit.value or 0.0) - _NEAR_LIMIT_V
            price, label = 1 / float(outgoing.levels[row]), self._layout.label(row)
            if price > quotes[limit.phase - 1].price:
                quotes[limit.phase - 1] = VoltageQuote(
                    price, label, highest_v=round(volts, 2) if is_near else None
                )
        return quotes

    def _quotes(
        self, least: Quote, rows: list[int], levels: Floats, ramps: list[float]
    ) -> list[Quote]:
        """Return the highest price for a three-phase site, and for one on each phase."""
        quotes = [Quote(least.price, least.source, ramp) for ramp in ramps]
        for row in rows:
            price, phase = 1 / float(levels[row]), self._layout.limits[row].phase
            for quote in (quotes[ALL_PHASES], quotes[phase]) if phase else quotes:
                if price > quote.price:
                    quote.price, quote.source = price, self._layout.label(row)
        return quotes

    def _connected(self) -> None:
        self._connected_s = self._clock()

    def _receive(self, raw: Message) -> None:
        message = self._reader.read(raw)
        if message and not message.run.startswith(self._identity):
            self._peer_heard_s = self._clock()
            if message.run < self._identity:
                self._lower_peer_heard_s = self._peer_heard_s


def _factors(method: str, reported: Reported) -> dict[int, dict[str, float]]:
    """Return, by constraint and site, the weight factors that turn equal rates into the method's.

    This is how energy fairness, Algorithms 1 and 2, reach the sites. The method divides what the
    sites export now, and prices keep that total within every limit.
    """
    total_w, weighted_offer_w = reported.export_w.sum(), reported.weight @ reported.offered_w
    if total_w <= 0 or weighted_offer_w <= 0:
        return {}
    rates = CENTRAL_METHODS[method](reported.offered_w, reported.energy_totals, total_w)
    bound = math.exp(MAX_LOG_CATCH_UP)
    factors = np.clip(rates / reported.weight * weighted_offer_w / total_w, 1 / bound, bound).round(
        4
    )
    grouped: dict[int, dict[str, float]] = {}
    rows = zip(reported.nodes.tolist(), reported.names, factors.tolist(), strict=True)
    for node, name, factor in rows:
        grouped.setdefault(node, {})[name] = factor
    return grouped
