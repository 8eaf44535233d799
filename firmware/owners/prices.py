"""The tariff over the coming day and the past week."""

from collections import deque

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from firmware.tariffs.tariff import Rates, Tariff
from firmware.values.slots import SLOT_S

HOUR_S = 3600

_HOURS_AHEAD = 24
_WEEK_H = 7 * 24
# Steps between fresh readings of the whole day ahead, as day-ahead prices arrive during the day.
# More plans on stale prices for longer; fewer cost time.
_REREAD_AFTER_STEPS = 900


class PriceInterval(Struct, frozen=True):
    """A span of constant prices, within one hour."""

    start_s: float
    end_s: float
    prices: Rates


class PricesAhead:
    def __init__(self, tariff: Tariff) -> None:
        self._tariff = tariff
        self._hour = 0
        self._steps = 0
        self._mean_import_price = self._highest_import_price = 0.0
        self.intervals: deque[PriceInterval] = deque()  # the 24 hours from the start of this one

    def advance(self, utc_s: float, step_s: float) -> tuple[Rates, bool]:
        """Return the prices over this step, and whether it is at peak.

        The papers have fixed peak hours. Here peak is any import price at or above its mean over
        the next 24 hours, which suits every tariff.
        """
        hour = int(utc_s // HOUR_S)
        self._steps += 1
        if self._steps > _REREAD_AFTER_STEPS or not 0 <= hour - self._hour < _HOURS_AHEAD:
            self._steps = 0
            self.intervals.clear()
        if hour != self._hour or not self.intervals:
            self._roll_to(hour)
        tariff = self._tariff
        prices = tariff.mean_prices(utc_s, step_s) if step_s > 60 else tariff.prices_at(utc_s)
        return prices, prices.import_price >= self._mean_import_price - 1e-9

    def is_dearest(self, utc_s: float) -> bool:
        """Return whether no import price in the next 24 hours is higher than the one now."""
        return self._tariff.prices_at(utc_s).import_price >= self._highest_import_price - 1e-9

    def _roll_to(self, hour: int) -> None:
        self._hour, intervals = hour, self.intervals
        while intervals and intervals[0].start_s < hour * HOUR_S:
            intervals.popleft()
        known_s = int(intervals[-1].end_s) if intervals else hour * HOUR_S
        for slot_s in range(known_s, (hour + _HOURS_AHEAD) * HOUR_S, SLOT_S):
            prices = self._tariff.prices_at(slot_s)
            start_s = (
                intervals.pop().start_s
                if slot_s % HOUR_S and intervals[-1].prices == prices
                else slot_s
            )
            intervals.append(PriceInterval(start_s, slot_s + SLOT_S, prices))
        self._highest_import_price = max([each.prices.import_price for each in intervals])
        self._mean_import_price = sum(
            [
                interval.prices.import_price * (interval.end_s - interval.start_s)
                for interval in intervals
            ]
        ) / (_HOURS_AHEAD * HOUR_S)


class PastWeek:
    """The last seven days' hourly prices, which stand in for days too far off to be published."""

    def __init__(self, tariff: Tariff) -> None:
        self._tariff = tariff
        self._hour = 0
        self._prices = np.zeros((_WEEK_H, 2))

    def advance(self, utc_s: float) -> None:
        hour = int(utc_s // HOUR_S)
        known = self._hour if 0 <= hour - self._hour < _WEEK_H else hour - _WEEK_H
        for past in range(known, hour):
            prices = self._tariff.prices_at(past * HOUR_S)
            self._prices[past % _WEEK_H] = prices.import_price, prices.export_price
        self._hour = hour

    def prices(self, hours: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return import and export price, along a new last axis, at these hours of the week."""
        return self._prices[hours % _WEEK_H]
