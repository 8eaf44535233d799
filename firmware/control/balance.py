"""The site's power balance, completed from whichever readings a snapshot has."""

import math

from msgspec import Struct

from drivers.hal import ArrayReading
from firmware.config.site import ArraySettings, SiteConfig
from firmware.config.site_tables import InverterSettings
from firmware.control.available import Available, AvailableEstimate
from firmware.control.snapshot import Snapshot

# Longer than any skew between readings, or the battery would chase its own late reports.
_UNMETERED_SMOOTHING_S = 5.0


class Balance(Struct, frozen=True):
    solar_w: float | None
    available_w: float | None
    load_w: float | None
    arrays: list[Available | None]
    inferred: bool  # an array is lost, so `solar_w` comes from the meters

    @property
    def known_available_w(self) -> float | None:
        """As `available_w`, but an array whose sun is unknown adds nothing."""
        guessed_w = sum(each.power_w for each in self.arrays if each and each.is_unknown)
        return None if self.available_w is None else self.available_w - guessed_w


class Balancer:
    def __init__(self, config: SiteConfig) -> None:
        self._config = config
        self._estimates = [AvailableEstimate(each.rated_w, delay_s(each)) for each in config.array]
        self._unmetered_w: float | None = None
        self._common_w = 0.0  # the unmetered load, when every battery was last seen

    def update(self, snapshot: Snapshot, limits_w: list[float | None], elapsed_s: float) -> Balance:
        arrays = [
            self._available(snapshot, index, reading, limits_w[index]) if reading else None
            for index, reading in enumerate(snapshot.arrays)
        ]
        solar_w = snapshot.known_solar_w
        available_w = sum(array.power_w for array in arrays if array)
        inferred = None in arrays
        if snapshot.grid is None or (self._config.battery and snapshot.battery is None):
            self._unmetered_w = None
            if not any(arrays):
                return Balance(None, None, None, arrays, inferred)
            return Balance(solar_w, available_w, None, arrays, inferred)
        battery_w = snapshot.battery.power_w if snapshot.battery else 0.0
        unmetered_w = solar_w + battery_w + snapshot.grid.power_w - snapshot.known_demand_w
        smoothed_w = self._smooth(unmetered_w, elapsed_s)
        if not snapshot.lacks_some_batteries:
            self._common_w = max(smoothed_w, 0.0)
        elif not inferred:
            # The rest is the lost battery's. Planning for it would feed one battery from another.
            smoothed_w = max(smoothed_w, 0.0)
            if snapshot.knows_every_demand:
                smoothed_w = min(smoothed_w, self._common_w)
        if inferred:
            # What the homes use beyond the known sources is the lost array's.
            solar_w -= min(unmetered_w, 0.0)
            available_w -= min(smoothed_w, 0.0)
            smoothed_w = max(smoothed_w, 0.0)
        load_w = snapshot.known_demand_w + smoothed_w
        return Balance(solar_w, available_w, load_w, arrays, inferred)

    def ceiling_w(self, balance: Balance) -> float:
        """Return the most that could be available: a held array may have its whole rating."""
        return (balance.available_w or 0.0) + sum(
            max(array.rated_w - seen.power_w, 0.0)
            for array, seen in zip(self._config.array, balance.arrays, strict=True)
            if seen and seen.is_floor
        )

    def _available(
        self, snapshot: Snapshot, index: int, reading: ArrayReading, limit_w: float | None
    ) -> Available:
        array = self._config.array[index]
        meter = snapshot.references.get(array.name)
        reference = None
        if meter and isinstance(array, InverterSettings) and array.reference:
            reference = meter.power_w / array.reference.rated_w
        return self._estimates[index].update(snapshot.now_s, reading, limit_w, reference)

    def _smooth(self, unmetered_w: float, elapsed_s: float) -> float:
        if self._unmetered_w is not None:
            kept = math.exp(-elapsed_s / _UNMETERED_SMOOTHING_S)
            unmetered_w += kept * (self._unmetered_w - unmetered_w)
        self._unmetered_w = unmetered_w
        return unmetered_w


def delay_s(array: ArraySettings) -> float:
    """How long an array takes to obey a limit."""
    return array.delay_s if isinstance(array, InverterSettings) else 1.0
