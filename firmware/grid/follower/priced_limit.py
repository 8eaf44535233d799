"""One direction's limit from grid prices: it expires to a fallback, and leaves that softly."""

import math
from collections.abc import Callable

from firmware.grid.follower.price_feed import ReceivedPrice
from firmware.grid.follower.soft_start import SoftStart
from firmware.grid.messages import Price, Quote
from firmware.grid.response import allowed_w
from firmware.values.limits import Lease, Limit, tightest

_LEAST_PENDING = 0.01  # part of the rating; less would report the noise of every meter

Terms = Callable[[Price], tuple[Quote, float]]
"""Reads a message: this site's price, and its utility weight."""


class PricedLimit:
    def __init__(
        self, fallback: Limit, rated_w: float, terms: Terms, *, ramps_every_rise: bool = False
    ) -> None:
        self.lease = Lease(fallback)
        self._soft_start = SoftStart(fallback.power_w, rated_w, at_every_rise=ramps_every_rise)
        self._terms, self._rated_w, self._ramps_every_rise = terms, rated_w, ramps_every_rise
        self._rate_w_s: float | None = None
        self._ramp_w = self.priced_w = 0.0

    def pending_w(self, wanted_w: float, flow_w: float) -> float:
        """Return what the price allows and the site wants, but has yet to ramp up to."""
        pending_w = min(wanted_w, self.priced_w) - flow_w
        if self._ramps_every_rise:  # grid charging has a ramp of its own too
            return pending_w if pending_w > _LEAST_PENDING * self._rated_w else 0.0
        return max(pending_w, 0.0) if self._ramp_w < flow_w + pending_w else 0.0

    def limit(
        self, fresh: list[ReceivedPrice], now_s: float, offered_w: float, flow_w: float | None
    ) -> Limit | None:
        """Renew the lease from the latest trusted price; every fresh one may lower the limit."""
        limits = []
        for received in fresh:
            quote, weight_w = self._terms(received.message)
            limits.append(_limit_at(quote, weight_w))
            if received.trusted:
                self.lease.renew(limits[-1], received.expires_s)
                self._rate_w_s = None if quote.ramp is None else quote.ramp * weight_w
        leased = self.lease.limit(now_s, offered_w)
        if self.lease.state(now_s) == "following":
            self.priced_w = leased.power_w if leased else math.inf
            ramp = self._soft_start.limit(now_s, self.priced_w, self._rate_w_s, offered_w, flow_w)
            self._ramp_w = ramp.power_w if ramp else math.inf
            limits.append(ramp)
        else:
            self._ramp_w = self.priced_w = 0.0
            self._soft_start.hold(now_s, leased)
        return tightest(*limits, leased)


def _limit_at(quote: Quote, weight_w: float) -> Limit | None:
    """Return the limit that a price sets: utility weight over price (rate control, eq. 15)."""
    if quote.price == 0:
        return None
    source = "".join(filter(str.isprintable, quote.source[:160]))
    return Limit(min(allowed_w(weight_w, quote.price), 1e15), source)
