"""What every file is read into: channels of mean values over intervals of UTC."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np

from drivers.errors import FairsunError
from firmware.traces import words
from firmware.traces.arrays import Floats
from firmware.traces.clock import FileClock

JOULES_PER_KWH = 3.6e6
MAX_GRID_VALUES = 50_000_000


class Quantity(StrEnum):
    POWER = "power"  # W, whether the file held power, energy or a counter
    IRRADIANCE = "irradiance"  # W/m2
    TEMPERATURE = "temperature"  # degrees Celsius
    PRICE = "price"  # whole currency units per kWh
    OTHER = "other"  # as written


@dataclass(frozen=True)
class Channel:
    """Intervals in order and never overlapping. Time between two of them is a gap."""

    name: str
    quantity: Quantity
    start_s: Floats
    end_s: Floats
    values: Floats  # the mean over each interval, always finite
    unit: str = ""  # the file's
    read_as: str = "mean"  # or "interval energy" or "counter"

    @property
    def kwh(self) -> float | None:
        if self.quantity is not Quantity.POWER:
            return None
        return float(np.sum(self.values * (self.end_s - self.start_s))) / JOULES_PER_KWH

    @cached_property
    def step_s(self) -> float:
        """The usual length of an interval."""
        return float(np.quantile(self.end_s - self.start_s, 0.5, method="lower"))

    @property
    def gaps(self) -> Floats:
        """A row for each gap: its start and its end."""
        before = np.flatnonzero(self.start_s[1:] > self.end_s[:-1])
        return np.column_stack([self.end_s[before], self.start_s[before + 1]])

    def integrate(self, edges_s: Floats) -> tuple[Floats, Floats]:
        """Between neighbouring edges: the sum of value x seconds, and the seconds with data."""
        knots_s = np.column_stack([self.start_s, self.end_s]).ravel()

        def between_edges(amounts: Floats) -> Floats:
            running = np.concatenate([[0.0], np.cumsum(amounts)])
            return np.asarray(np.diff(np.interp(edges_s, knots_s, np.repeat(running, 2)[1:-1])))

        lengths_s = self.end_s - self.start_s
        return between_edges(self.values * lengths_s), between_edges(lengths_s)

    def means(self, edges_s: Floats) -> Floats:
        """The mean between neighbouring edges; NaN where there are no data at all."""
        amounts, covered_s = self.integrate(edges_s)
        return np.asarray(amounts / np.where(covered_s > 1e-6, covered_s, np.nan))

    def interpolate(self, times_s: Floats) -> Floats:
        """Straight lines through the values, each placed at its interval's start. Bridges gaps."""
        return np.asarray(np.interp(times_s, self.start_s, self.values))


@dataclass(frozen=True)
class Grid:
    """Channels side by side on regular steps."""

    names: tuple[str, ...]
    step_s: float
    start_s: Floats  # of each step
    values: Floats  # [step, channel]; NaN in a gap

    def filled(self) -> Floats:
        """The values, with each gap filled from that channel's mean at the same time of day."""
        values = self.values.copy()
        hours = (self.start_s // 3600 % 24).astype(int)
        for name, column in zip(self.names, values.T, strict=True):
            missing = np.isnan(column)
            if missing.all():
                raise FairsunError(f"`{name}` has no readings in the period that is needed.")
            counts = np.bincount(hours[~missing], minlength=24)
            sums = np.bincount(hours[~missing], column[~missing], minlength=24)
            seen = np.flatnonzero(counts)
            column[missing] = np.interp(hours[missing], seen, sums[seen] / counts[seen], period=24)
        return values


@dataclass(frozen=True)
class Trace:
    source: str
    channels: tuple[Channel, ...]
    clock: FileClock = field(default_factory=FileClock)
    notes: tuple[str, ...] = ()  # every assumption and repair, for the user to see

    def of(self, quantity: Quantity) -> list[Channel]:
        return [channel for channel in self.channels if channel.quantity is quantity]

    def need(self, quantity: Quantity) -> list[Channel]:
        """The channels of a quantity, at least one, less a column that totals the others."""
        if channels := self.of(quantity):
            half_kwh = sum(channel.kwh or 0 for channel in channels) / 2
            totals = [c for c in channels if words.TOTAL.within(c.name) and len(channels) > 2]
            summed = [c.name for c in totals if abs((c.kwh or 0) - half_kwh) < 0.002 * half_kwh]
            return [channel for channel in channels if channel.name not in summed[-1:]]
        found = ", ".join(f"`{channel.name}` ({channel.quantity})" for channel in self.channels[:8])
        raise FairsunError(
            f"{self.source}: no column holds {quantity}, only {found}. "
            "Put the unit in the column's heading, or give --unit."
        )

    def grid(self, channels: Sequence[Channel], step_s: float | None = None) -> Grid:
        """Resample over the channels' whole span, by default at the finest of their steps."""
        step_s = step_s or min(channel.step_s for channel in channels)
        first_s = min(channel.start_s[0] for channel in channels)
        count = int(np.ceil((max(channel.end_s[-1] for channel in channels) - first_s) / step_s))
        if count * len(channels) > MAX_GRID_VALUES:
            raise FairsunError(
                f"{self.source}: {count:,} steps of {step_s:g} s are too many. "
                "Check the first and last dates with `fairsun trace`, or use a shorter file."
            )
        edges_s = first_s + step_s * np.arange(count + 1)
        values = np.column_stack([channel.means(edges_s) for channel in channels])
        return Grid(tuple(channel.name for channel in channels), step_s, edges_s[:-1], values)
