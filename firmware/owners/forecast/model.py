"""A forecast as a learned blend of daily profiles, recent surprises and the weather.

All series of a model share one blend for each hour of lead, so a new home gains from the others
at once. The blend is a robust ridge regression, fitted online; it starts from a sensible prior.
"""

from collections.abc import Callable, Mapping

import numpy as np
from msgspec import Struct

from firmware.owners.forecast.history import HOURS, PROFILES, USUAL, Floats, History, Outlook

_MEMORIES = np.array([[0.0], [0.7], [0.95]])  # of a surprise: the last hour, a few, about a day
_SURPRISES = 2 * len(_MEMORIES)  # each as a difference and as a ratio
_FEATURES = PROFILES + _SURPRISES + 1
_FORGET_DAILY = 0.99
_PRIOR_WEIGHT = 30.0
_SMALL_ERROR = 0.5  # of the mean; larger errors count by size, not by its square


def _prior() -> Floats:
    """[with weather, lead, feature]: the mean of recent days, and a surprise that fades."""
    prior = np.zeros((2, HOURS, _FEATURES))
    prior[:, :, :2] = 0.5
    prior[:, :, PROFILES + len(_MEMORIES)] = 0.6 ** np.arange(1, HOURS + 1)
    prior[1, :, -1] = 0.7
    return prior


class SavedModel(Struct):
    names: list[str]
    hours_seen: int
    arrays: list[bytes]


class Model:
    """`calendar` gives a UTC hour's number on the series' own clock and its weekday.
    `weather` gives the measure that drives the series in that hour, or NaN.
    """

    def __init__(
        self,
        calendar: Callable[[int], tuple[int, int]],
        weather: Callable[[int], float],
        *,
        proportional: bool,
    ) -> None:
        self._calendar = calendar
        self._weather = weather
        self._proportional = proportional
        self._history = History(proportional=proportional)
        self._names: list[str] = []
        self.hours_seen = 0
        self._level: Floats = np.zeros(0)
        self._next_hour = 0
        self._outlooks: dict[int, Outlook] = {}
        self._running: Floats = np.zeros((2, len(_MEMORIES), 0))  # mean surprise and expectation
        self._surprises: Floats = np.zeros((HOURS, _SURPRISES, 0))  # as known 0..23 hours ago
        self._moments: Floats = np.zeros((2, HOURS, _FEATURES, _FEATURES + 1))
        self._blend = _prior()

    def learn(self, hour: int, powers_w: Mapping[str, float]) -> None:
        if not powers_w.keys() <= set(self._names):
            self._add_series(powers_w)
        if hour != self._next_hour:
            self._skip_to(hour)
        values = np.array([powers_w.get(name, np.nan) for name in self._names])
        outlook, weather = self._outlook(hour), self._weather(hour)
        usual = outlook.profiles[USUAL]
        surprise = values - usual
        usable = surprise == surprise
        if usable.any():
            self._train(outlook, weather, values, usable)
        self._note_surprise(np.where(usable, np.array([surprise, usual]), 0.0))
        self.hours_seen += 1
        pace = max(1 / self.hours_seen, 1 / (7 * HOURS))
        self._level += np.where(values == values, values - self._level, 0.0) * pace
        self._history.put(*self._calendar(hour), weather, values)
        del self._outlooks[hour]
        self._next_hour = hour + 1
        if self.hours_seen % HOURS == 0:
            self._moments *= _FORGET_DAILY
            self._fit()

    def predict(self, hour: int) -> dict[str, Floats]:
        """Each series over the 24 hours from `hour`."""
        if len(self._outlooks) > 2 * HOURS:
            self._outlooks.clear()
        hours = range(hour, hour + HOURS)
        outlooks = [self._outlook(each) for each in hours]
        weather = np.array([self._weather(each) for each in hours])
        has_weather = weather == weather
        profiles = np.array([outlook.profiles for outlook in outlooks])
        by_weather: Floats | float = 0.0
        if has_weather.any():
            lines = np.array([(outlook.at_zero, outlook.slope) for outlook in outlooks])
            by_weather = lines[:, 0] + lines[:, 1] * weather[:, None] - profiles[:, USUAL]
            by_weather = np.where(has_weather[:, None], by_weather, 0.0)
        surprises = self._surprises[:1] * (hour == self._next_hour)
        features = self._features(profiles, surprises, by_weather)
        blend = np.where(has_weather[:, None], self._blend[1], self._blend[0])
        powers_w = (blend[:, None] @ features)[:, 0]
        if self._proportional:
            powers_w = np.where(profiles[:, USUAL] > 0, powers_w, 0.0)
        else:
            powers_w = np.where(powers_w == powers_w, powers_w, self._level)
        return dict(zip(self._names, np.maximum(powers_w, 0.0).T, strict=True))

    def past_days(self, hour: int, days: int) -> dict[str, Floats]:
        own_hours = np.array([self._calendar(each)[0] for each in range(hour, hour + HOURS)])
        values = self._history.at(own_hours - HOURS * np.arange(1, days + 1)[:, None])
        return dict(zip(self._names, values.transpose(2, 0, 1), strict=True))

    def _features(self, profiles: Floats, surprises: Floats, by_weather: Floats | float) -> Floats:
        """[lead, feature, series]"""
        features = np.empty((HOURS, _FEATURES, len(self._names)))
        features[:, :PROFILES] = profiles
        features[:, PROFILES:-1] = surprises
        features[:, PROFILES + len(_MEMORIES) : -1] *= features[:, USUAL, None]
        features[:, -1] = by_weather
        return features

    def _train(self, outlook: Outlook, weather: float, values: Floats, usable: Floats) -> None:
        """Score the 24 forecasts that were made of this hour."""
        if self._proportional and not outlook.profiles[USUAL].any():
            return
        with_weather = weather == weather
        by_weather = outlook.at_zero + outlook.slope * weather - outlook.profiles[USUAL]
        features = self._features(
            outlook.profiles, self._surprises, by_weather if with_weather else 0.0
        )
        scale = np.abs(self._level[usable]) + 1.0
        rows = np.empty((HOURS, _FEATURES + 1, len(scale)))
        rows[:, :-1], rows[:, -1] = features[:, :, usable], values[usable]
        rows /= scale
        for kind in (1, 0) if with_weather else (0,):
            errors = self._blend[kind][:, None] @ rows[:, :-1] - rows[:, -1:]
            weights = _SMALL_ERROR / np.maximum(np.abs(errors), _SMALL_ERROR)
            self._moments[kind] += (rows[:, :-1] * weights) @ rows.transpose(0, 2, 1)
            rows[:, -2] = 0.0  # the blend without weather stays in training, for when it fails

    def _fit(self) -> None:
        squares = self._moments[..., :-1] + _PRIOR_WEIGHT * np.eye(_FEATURES)
        products = self._moments[..., -1] + _PRIOR_WEIGHT * _prior()
        self._blend = np.linalg.solve(squares, products[..., None])[..., 0]

    def _note_surprise(self, surprise_and_usual: Floats) -> None:
        self._running += (surprise_and_usual[:, None] - self._running) * (1 - _MEMORIES)
        surprise, usual = self._running
        self._surprises[1:] = self._surprises[:-1]
        self._surprises[0, : len(_MEMORIES)] = surprise
        self._surprises[0, len(_MEMORIES) :] = surprise / (
            np.abs(usual) + 0.5 * np.abs(self._level) + 1.0
        )

    def _skip_to(self, hour: int) -> None:
        self._running[:] = self._surprises[:] = 0.0
        self._outlooks.clear()

    def _outlook(self, hour: int) -> Outlook:
        if hour not in self._outlooks:
            self._outlooks[hour] = self._history.outlook(*self._calendar(hour))
        return self._outlooks[hour]

    def _add_series(self, powers_w: Mapping[str, float]) -> None:
        new = [name for name in powers_w if name not in self._names]
        self._names += new
        self._level = np.append(self._level, [powers_w[name] for name in new])
        self._history.values = np.pad(
            self._history.values, ((0, 0), (0, len(new))), constant_values=np.nan
        )
        self._running = np.pad(self._running, ((0, 0), (0, 0), (0, len(new))))
        self._surprises = np.pad(self._surprises, ((0, 0), (0, 0), (0, len(new))))
        self._outlooks.clear()

    def save(self) -> SavedModel:
        return SavedModel(self._names, self.hours_seen, [])

    def restore(self, saved: SavedModel) -> None:
        pass
