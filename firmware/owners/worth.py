"""What stored energy is worth to its owner, and so how much to hold at each price.

Suppose a stored watt-hour were worth `p`. The owner would then spend the battery wherever that
saves more than `p`, and fill it wherever that costs less. Adding those flows backwards from the
horizon, clipped to the battery, gives the energy that is worth at least `p` now. That is the exact
dynamic programme for one possible future, with no grid over the state of charge. The mean worth
over several futures then weighs running short against having bought too much, as a newsvendor does.
"""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Array = NDArray[np.float32]
Prices = NDArray[np.float64]

_MOST_PRICES = 24  # of the tariff's own
_EVEN_PRICES = 8  # added between them, since a mean worth can lie anywhere


class Options(Struct, frozen=True):
    """Every way to use or fill the battery, in each stage of the coming day."""

    prices: Prices  # [stage, way], for a stored watt-hour
    amounts_wh: Array  # [stage, way, owner, future]; positive uses the battery, negative fills it
    fills: NDArray[np.bool_]  # [way]
    blind: int  # the stage that must be stocked for without knowing which future will come
    leftover: float  # the worth of what is still stored at the horizon


def levels_worth(asked: Prices, options: Options, capacity_wh: Array) -> Array:
    """For each owner and each asked price, the stored energy that is worth more than it."""
    stages, ways, owners, futures = options.amounts_wh.shape
    edges = _price_edges(np.append(options.prices, options.leftover))
    trial = (edges[:-1] + edges[1:]) / 2
    taken = (options.prices[:, None, :] > trial[None, :, None]) != options.fills
    spent_wh = taken.astype(np.float32) @ options.amounts_wh.reshape(stages, ways, -1)

    full_wh = np.tile(np.repeat(capacity_wh, futures), (len(trial), 1))
    empty_wh = np.zeros_like(full_wh)
    held_wh = full_wh * (trial < options.leftover)[:, None]
    # The day begins again, so that its end does not look like the end of time.
    for stage in range(stages + stages // 2, -1, -1):
        held_wh += spent_wh[stage % stages]
        np.minimum(held_wh, full_wh, out=held_wh)
        np.maximum(held_wh, empty_wh, out=held_wh)
        if stage and stage == options.blind:
            held_wh[:] = np.repeat(_mean_levels(trial, held_wh, edges, owners).T, futures, axis=1)
    levels_wh = _mean_levels(asked, held_wh, edges, owners)
    return np.where(asked < edges[0], capacity_wh[:, None], levels_wh)


def _mean_levels(asked: Prices, held_wh: Array, edges: Prices, owners: int) -> Array:
    """From each future's levels, [price, owner and future], to those of the mean worth."""
    trials, futures = len(held_wh), held_wh.shape[1] // owners
    held_wh = held_wh.reshape(trials, owners, futures).transpose(1, 0, 2).reshape(owners, -1)
    order = np.argsort(-held_wh, axis=1)
    # Each trial price in each future adds its slice of worth to all the energy below its level.
    worth = edges[0] + np.cumsum(np.repeat(np.diff(edges) / futures, futures)[order], axis=1)
    rungs = np.array([row.searchsorted(asked, "right") for row in worth])
    rows, last = np.arange(owners)[:, None], order.shape[1] - 1
    levels_wh: Array = held_wh[rows, order[rows, np.minimum(rungs, last)]] * (rungs <= last)
    return levels_wh


def _price_edges(prices: Prices) -> Prices:
    """The prices at which a decision can change, thinned if they are many."""
    edges = np.unique(prices)
    if len(edges) > _MOST_PRICES:
        edges = edges[np.linspace(0, len(edges) - 1, _MOST_PRICES).round().astype(int)]
    return np.union1d(edges, np.linspace(edges[0], max(edges[-1], edges[0] + 1e-6), _EVEN_PRICES))
