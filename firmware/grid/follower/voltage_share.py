"""A site's share of a voltage limit: more, the less its export raises the highest voltage."""

import math

from firmware.grid.messages import MAX_VOLTAGE_FACTOR, Price, Quote, VoltageQuote

# Each this many volts below the highest site adds a whole share. Less favours the homes near the
# transformer, towards the most export in all; more makes the shares equal.
_VOLTS_PER_SHARE = 7.0
# Time constant of that factor. It must be slow beside the price, which has to make room for it.
_FACTOR_S = 60.0
# For how long sun that has gone is expected back. Less overshoots when a cloud clears; more keeps
# export from the homes that are still in the sun.
_SUN_MEMORY_S = 1800.0


class VoltageShare:
    def __init__(self, phase: int | None) -> None:
        self.volts: tuple[float, ...] = ()  # by phase, as last measured
        self._phases = [phase - 1] if phase else [0, 1, 2]
        self._factors = [1.0, 1.0, 1.0]
        self._at_s, self._recent_offer_w = -math.inf, 0.0

    def update(self, now_s: float, message: Price, offered_w: float) -> None:
        step_s, self._at_s = min(now_s - self._at_s, _FACTOR_S / 10), now_s
        faded_w = self._recent_offer_w * math.exp(-step_s / _SUN_MEMORY_S)
        self._recent_offer_w = max(faded_w, offered_w)
        for phase, quote in self._quotes(message):
            own_v = self.volts[phase] if len(self.volts) == 3 else max(self.volts, default=0.0)
            if own_v and quote.highest_v:
                factor = 1 + max(quote.highest_v - own_v, 0.0) / _VOLTS_PER_SHARE
                change = min(factor, MAX_VOLTAGE_FACTOR) - self._factors[phase]
                self._factors[phase] += change * step_s / _FACTOR_S

    def quotes(self, message: Price) -> list[Quote]:
        """Return the prices of this site's phases, each over its factor."""
        return [
            Quote(quote.price / self._factors[phase], quote.source)
            for phase, quote in self._quotes(message)
        ]

    def hidden_w(self, allowed_w: float, export_w: float) -> float:
        """Return what the site could add within its limit, if the sun of late came back."""
        return max(min(allowed_w, self._recent_offer_w) - export_w, 0.0)

    def _quotes(self, message: Price) -> list[tuple[int, VoltageQuote]]:
        quotes = message.voltages
        return [(phase, quotes[phase]) for phase in self._phases] if quotes else []
