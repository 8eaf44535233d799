"""Four weeks of hourly values, and what they say of one hour of one day."""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Floats = NDArray[np.float64]

HOURS = 24
DAYS = 28
PROFILES = 7
USUAL = 0  # the profile that the others refine

_SATURDAY = 5
_AGES = np.arange(1, DAYS + 1)
_SLOW, _FAST, _LATEST = 0.9**_AGES, 0.6**_AGES, 0.02**_AGES
_UNLIKE = 0.05  # the weight of a day of another kind, which serves until a like one is seen
_TINY = 1e-60


class Outlook(Struct, frozen=True):
    """What earlier days say of an hour, for each series. NaN where none of them was seen."""

    profiles: Floats  # [profile, series]
    # With the weather's measure at `w`, expect `at_zero + slope * w`.
    at_zero: Floats
    slope: Floats


class History:
    """Hours are counted on the series' own clock. Each cell knows its hour, so jumps do no harm."""

    def __init__(self, *, proportional: bool) -> None:
        self._proportional = proportional
        self.hours = np.full(DAYS * HOURS, -1 - DAYS * HOURS, dtype=np.int64)
        self.weekdays = np.zeros(DAYS * HOURS, dtype=np.int64)
        self.weather: Floats = np.full(DAYS * HOURS, np.nan)
        self.values: Floats = np.empty((DAYS * HOURS, 0))  # [cell, series]

    def put(self, hour: int, weekday: int, weather: float, values: Floats) -> None:
        cell = hour % len(self.hours)
        self.hours[cell], self.weekdays[cell] = hour, weekday
        self.weather[cell], self.values[cell] = weather, values

    def at(self, hours: NDArray[np.int64]) -> Floats:
        """The values of any array of hours, with a last axis of series; NaN where unknown."""
        cells = hours % len(self.hours)
        return np.where((self.hours[cells] == hours)[..., None], self.values[cells], np.nan)

    def outlook(self, hour: int, weekday: int) -> Outlook:
        hours = hour - HOURS * _AGES
        cells = hours % len(self.hours)
        values = self.values[cells]
        known = (values == values) & (self.hours[cells] == hours)[:, None]
        values = np.where(known, values, 0.0)
        weekdays = self.weekdays[cells]
        like_day = (weekdays >= _SATURDAY) == (weekday >= _SATURDAY)
        weights = np.array(
            [
                _SLOW,
                _FAST,
                _LATEST,
                _SLOW * (like_day + _UNLIKE),
                (weekdays == weekday) + _UNLIKE * _SLOW,
            ]
        )
        totals = weights @ known
        profiles = np.empty((PROFILES, values.shape[1]))
        profiles[:5] = weights @ values / np.where(totals > 0, totals, np.nan)
        fortnight = np.sort(np.where(known, values, profiles[USUAL])[:14], axis=0)
        profiles[5] = (fortnight[6] + fortnight[7]) / 2
        profiles[6] = fortnight[-2]  # for solar, a clear day
        return Outlook(profiles, *self._weather_line(cells, values, known, profiles[USUAL]))

    def _weather_line(
        self, cells: NDArray[np.int64], values: Floats, known: NDArray[np.bool_], usual: Floats
    ) -> tuple[Floats, Floats]:
        weather = self.weather[cells]
        missing = np.isnan(weather)
        if missing.all():
            return usual, np.zeros_like(usual)
        weather = np.where(missing, 0.0, weather)[:, None]
        weights = (_SLOW * ~missing)[:, None] * known
        total = weights.sum(axis=0)
        mean_weather = (weights * weather).sum(axis=0) / (total + _TINY)
        mean_value = np.where(total > 0, (weights * values).sum(axis=0) / (total + _TINY), usual)
        if self._proportional:
            slope = np.where(total > 0, mean_value / (mean_weather + 10), 0.0)
        else:
            apart = weather - mean_weather
            # The added spread keeps a few days of like weather from making the line steep.
            spread = (weights * apart**2).sum(axis=0) + 10
            slope = (weights * apart * values).sum(axis=0) / spread
        return mean_value - slope * mean_weather, slope
