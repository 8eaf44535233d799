"""A forecast as a learned blend of daily profiles, recent surprises and the weather.

All series of a model share one blend, so a new home gains from the others at once.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
from msgspec import Struct

from firmware.owners.forecast.blend import Blend
from firmware.owners.forecast.history import (
    HOURS,
    PROFILES,
    RECENT,
    USUAL,
    Floats,
    History,
    Outlook,
    SavedHistory,
)

_MEMORIES = np.array([[0.0], [0.7], [0.95]])  # of a surprise: the last hour, a few, about a day

# The features: the profiles, then what was known as the forecast was made, then the weather.
_LEVEL = PROFILES
_DIFFERENCES = slice(_LEVEL + 1, _LEVEL + 1 + len(_MEMORIES))
_RATIOS = slice(_DIFFERENCES.stop, _DIFFERENCES.stop + len(_MEMORIES))
_WEATHER = _RATIOS.stop
_FEATURES = _WEATHER + 1


class SavedModel(Struct):
    hours_seen: int
    history: SavedHistory
    blends: tuple[bytes, bytes]


def _prior() -> Floats:
    """Before any learning: recent days, a surprise that fades, and most of the weather."""
    prior = np.zeros((HOURS, _FEATURES))
    prior[:, [USUAL, RECENT]] = 0.5
    prior[:, _RATIOS.start] = 0.6 ** np.arange(1, HOURS + 1)
    prior[:, _WEATHER] = 0.7
    return prior


class Model:
    """`calendar` gives a UTC hour's number on the series' own clock, and its weekday.

    `weather` gives the measure that drives the series in that hour, or NaN.
    """

    def __init__(
        self,
        calendar: Callable[[int], tuple[int, int]],
        weather: Callable[[int], float],
        *,
        solar: bool,
    ) -> None:
        self._calendar = calendar
        self._weather = weather
        self._solar = solar
        self._history = History(proportional=solar)
        # In multiples of the mean. A home's spikes are real demand, which plans must allow for.
        outlier = 1.0 if solar else 2.0
        # The blend that needs no weather always stays in training, for when the weather fails.
        self._plain, self._with_weather = Blend(_prior(), outlier), Blend(_prior(), outlier)
        self.hours_seen = 0
        self._next_hour: int | None = None
        self._start_afresh()

    def learn(self, hour: int, powers_w: Mapping[str, float]) -> None:
        own_hour, weekday = self._calendar(hour)
        if self._history.add_series(powers_w) or hour != self._next_hour:
            self._start_afresh()
        values = np.array([powers_w.get(name, np.nan) for name in self._history.names])
        outlook, weather = self._outlook(hour), self._weather(hour)
        usual = outlook.profiles[USUAL]
        self._train(outlook, weather, values)
        self._history.put(own_hour, weekday, weather, values)
        self.hours_seen += 1
        if self.hours_seen % HOURS == 0 or self.hours_seen < HOURS or self._next_hour is None:
            self._level = self._history.weekly_mean(own_hour)
        self._note_surprise(values - usual, usual)
        del self._outlooks[hour]
        self._next_hour = hour + 1
        if self.hours_seen % HOURS == 0:
            self._plain.end_day()
            self._with_weather.end_day()
            if self._history.drop_unseen_series():
                self._start_afresh()

    def predict(self, hour: int) -> dict[str, Floats]:
        """Each series over the 24 hours from `hour`."""
        if len(self._outlooks) > 2 * HOURS:  # nothing is being learned, so none was used up
            self._outlooks.clear()
        hours = range(hour, hour + HOURS)
        outlooks = [self._outlook(each) for each in hours]
        weather = np.array([self._weather(each) for each in hours])[:, None]
        has_weather = ~np.isnan(weather)
        known = self._known[0].copy()
        if hour != self._next_hour:
            known[1:] = 0.0  # an old surprise says nothing
        features = self._features(np.array([outlook.profiles for outlook in outlooks]), known)
        if has_weather.any():
            lines = np.array([(outlook.at_zero, outlook.slope) for outlook in outlooks])
            features[:, _WEATHER] = np.where(has_weather, lines[:, 0] + lines[:, 1] * weather, 0.0)
        weights = np.where(has_weather, self._with_weather.weights, self._plain.weights)
        powers_w = (weights[:, None] @ features)[:, 0]
        if self._solar:
            powers_w = np.where(features[:, USUAL] > 0, powers_w, 0.0)
        else:
            powers_w = np.where(np.isnan(powers_w), self._level, powers_w)
        return dict(zip(self._history.names, np.maximum(powers_w, 0.0).T, strict=True))

    def past_days(self, hour: int, days: int) -> dict[str, Floats]:
        own_hours = np.array([self._calendar(each)[0] for each in range(hour, hour + HOURS)])
        values = self._history.at(own_hours - HOURS * np.arange(1, days + 1)[:, None])
        return dict(zip(self._history.names, values.transpose(2, 0, 1), strict=True))

    def save(self) -> SavedModel:
        blends = self._plain.save(), self._with_weather.save()
        return SavedModel(self.hours_seen, self._history.save(), blends)

    def restore(self, saved: SavedModel) -> None:
        self._plain.restore(saved.blends[0])
        self._with_weather.restore(saved.blends[1])
        self._history.restore(saved.history)
        self.hours_seen = saved.hours_seen
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Forget what is only of use while the hours and the series run on unbroken."""
        series = len(self._history.names)
        self._next_hour = None
        self._outlooks: dict[int, Outlook] = {}
        self._level = self._history.weekly_mean(int(self._history.hours.max()))
        self._running = np.zeros((2, len(_MEMORIES), series))  # mean surprise, mean usual value
        self._known = np.zeros((HOURS, _WEATHER - _LEVEL, series))  # as of 0 to 23 hours ago
        self._known[:, 0] = self._level

    def _outlook(self, hour: int) -> Outlook:
        if hour not in self._outlooks:
            self._outlooks[hour] = self._history.outlook(*self._calendar(hour))
        return self._outlooks[hour]

    def _features(self, profiles: Floats, known: Floats, spare_rows: int = 0) -> Floats:
        """[lead, feature, series]"""
        features = np.zeros((HOURS, _FEATURES + spare_rows, len(self._level)))
        features[:, :PROFILES] = profiles
        features[:, _LEVEL:_WEATHER] = known
        features[:, _RATIOS] *= features[:, USUAL, None]
        return features

    def _train(self, outlook: Outlook, weather: float, values: Floats) -> None:
        """Score the 24 forecasts that were made of this hour, each series against its own size."""
        usual = outlook.profiles[USUAL]
        if self._solar and not (usual > 0).any():
            return
        rows = self._features(outlook.profiles, self._known, spare_rows=1)
        rows[:, -1] = values
        has_weather = not math.isnan(weather)
        if has_weather:
            rows[:, _WEATHER] = outlook.at_zero + outlook.slope * weather
        usable = ~np.isnan(values + usual)
        rows = rows[:, :, usable]
        # No feature may dwarf the size, or one wild reading would outweigh every other home.
        largest = np.abs(rows[:, :_WEATHER]).max(axis=1, keepdims=True)
        rows /= np.maximum(self._level[usable], largest / 8) + 1.0
        if has_weather:
            self._with_weather.learn(rows)
            rows[:, _WEATHER] = 0.0
        self._plain.learn(rows)

    def _note_surprise(self, surprise: Floats, usual: Floats) -> None:
        latest = np.where(np.isnan(surprise), 0.0, np.array([surprise, usual]))
        self._running += (latest[:, None] - self._running) * (1 - _MEMORIES)
        difference, expected = self._running
        ratio = difference / (np.abs(expected) + 0.5 * np.abs(self._level) + 1.0)
        self._known[1:] = self._known[:-1]
        self._known[0] = np.concatenate([self._level[None], difference, ratio])
