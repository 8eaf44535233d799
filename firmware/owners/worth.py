"""What stored energy is worth to its owner, and so how much to hold at each price.

Suppose a stored watt-hour were worth `p`. The owner would then spend the battery wherever that
saves more than `p`, and fill it wherever that costs less. Adding those flows backwards from the
horizon, clipped to the battery, gives the energy that is worth at least `p` now. That is the exact
dynamic programme for one possible future, with no grid over the state of charge. The mean worth
over several futures then weighs running short against having bought too much, as a newsvendor does.
"""

from collections.abc import Container

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Array = NDArray[np.float32]
Prices = NDArray[np.float64]

_MOST_PRICES = 24  # of the tariff's own
_EVEN_PRICES = 8  # added between them, since a mean worth can lie anywhere
_CAUTION = 0.8


class Options(Struct, frozen=True):
    """Every way to use or fill the battery, in each stage of a day."""

    prices: Prices  # [day, stage, way], for a stored watt-hour; day 0 is the coming one
    amounts_wh: Array  # [stage, way, owner, future]; positive uses the battery, negative fills it
    fills: NDArray[np.bool_]  # [way]
    blind: int  # the stage that must be stocked for without knowing which future will come
    capacity_wh: Array  # [owner]


class Worth(Struct, frozen=True):
    """The worth of stored energy at one moment. Levels are by [owner, asked price]."""

    edges: Prices
    held_wh: Array  # [price between edges, owner, future]: the energy worth at least that price
    capacity_wh: Array

    def mean_levels(self, asked: Prices) -> Array:
        """The energy whose mean worth over the futures is above each price."""
        _, owners, futures = self.held_wh.shape
        held_wh = self.held_wh.transpose(1, 0, 2).reshape(owners, -1)
        order = np.argsort(-held_wh, axis=1)
        # Each price in each future adds its slice of worth to all the energy below its level.
        slices = np.repeat((self.edges[1:] - self.edges[:-1]) / futures, futures)
        worth = self.edges[0] + np.cumsum(slices[order], axis=1)
        rungs = np.array([row.searchsorted(asked, "right") for row in worth])
        rows, last = np.arange(owners)[:, None], order.shape[1] - 1
        levels_wh = held_wh[rows, order[rows, np.minimum(rungs, last)]] * (rungs <= last)
        return np.where(asked < self.edges[0], self.capacity_wh[:, None], levels_wh)

    def cautious_levels(self, asked: Prices) -> Array:
        """Levels above which the energy is worth less than each price in four futures of five."""
        trials, _, futures = self.held_wh.shape
        between = self.edges[1:].searchsorted(asked, "right")
        levels_wh = np.sort(self.held_wh[np.minimum(between, trials - 1)])
        cautious_wh: Array = levels_wh[:, :, int(_CAUTION * futures)].T * (between < trials)
        return cautious_wh


def worth_at(wanted: Container[int], options: Options) -> list[Worth]:
    """The worth as each of the wanted stages begins, in order of time."""
    stages, ways, owners, futures = options.amounts_wh.shape
    edges = _price_edges(options.prices)
    trial = (edges[:-1] + edges[1:]) / 2
    shape = len(trial), owners, futures
    # By [day, trial price, stage, way], whether that way pays.
    pays = ((options.prices[:, None] > trial[:, None, None]) != options.fills).astype(np.float32)
    amounts_wh = options.amounts_wh.reshape(stages, ways, -1)
    stages_wh = (pays[0].transpose(1, 0, 2) @ amounts_wh).reshape(stages, *shape)
    days_wh = pays[1:].reshape(-1, stages * ways) @ amounts_wh.reshape(stages * ways, -1)

    empty_wh = np.zeros(shape, np.float32)
    held_wh, full_wh = empty_wh.copy(), empty_wh + options.capacity_wh[:, None]

    def step_back(spent_wh: Array) -> None:
        np.add(held_wh, spent_wh, out=held_wh)
        np.minimum(held_wh, full_wh, out=held_wh)
        np.maximum(held_wh, empty_wh, out=held_wh)

    # A large battery carries energy for days, so other futures follow this one, as daily totals.
    for day, day_wh in reversed(list(enumerate(days_wh.reshape(-1, *shape), start=1))):
        step_back(day_wh[:, :, np.arange(futures) - day % futures])
    found = []
    for stage in reversed(range(stages)):
        step_back(stages_wh[stage])
        if stage in wanted:
            found.append(Worth(edges, held_wh.copy(), options.capacity_wh))
        if stage and stage == options.blind:
            held_wh[:] = Worth(edges, held_wh, options.capacity_wh).mean_levels(trial).T[:, :, None]
    return found[::-1]


def _price_edges(prices: Prices) -> Prices:
    """The prices at which a decision can change, thinned if they are many."""
    edges = np.unique(prices)
    if len(edges) > _MOST_PRICES:
        edges = edges[np.linspace(0, len(edges) - 1, _MOST_PRICES).round().astype(int)]
    return np.union1d(edges, np.linspace(edges[0], max(edges[-1], edges[0] + 1e-6), _EVEN_PRICES))
