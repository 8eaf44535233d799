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

_MOST_PRICES = 33
_DAYS_AHEAD = 2  # the day is repeated, so that its end does not look like the end of time


class Options(Struct, frozen=True):
    """Every way to use or fill the battery, in each stage of the coming day."""

    prices: Prices  # [stage, way], for a stored watt-hour
    amounts_wh: Array  # [stage, way, owner, future]; positive uses the battery, negative fills it
    fills: NDArray[np.bool_]  # [way]


def levels_worth(asked: Prices, options: Options, capacity_wh: Array, leftover: float) -> Array:
    """For each owner and each asked price, the stored energy that is worth more than it.

    `leftover` is the worth of whatever is still stored at the horizon.
    """
    stages, ways, owners, futures = options.amounts_wh.shape
    edges = _price_edges(np.append(options.prices, leftover))
    trial = (edges[:-1] + edges[1:]) / 2
    taken = (options.prices[:, None, :] > trial[None, :, None]) != options.fills
    spent_wh = taken.astype(np.float32) @ options.amounts_wh.reshape(stages, ways, -1)

    full_wh = np.repeat(capacity_wh, futures)
    held_wh = np.outer(trial < leftover, full_wh).astype(np.float32)
    for _ in range(_DAYS_AHEAD):
        for stage_wh in spent_wh[::-1]:
            held_wh += stage_wh
            np.minimum(held_wh, full_wh, out=held_wh)
            np.maximum(held_wh, 0, out=held_wh)

    # Each trial price in each future adds its slice of worth to all the energy below its level.
    held_wh = held_wh.reshape(len(trial), owners, futures).transpose(1, 0, 2).reshape(owners, -1)
    order = np.argsort(-held_wh, axis=1)
    worth = edges[0] + np.cumsum(np.repeat(np.diff(edges) / futures, futures)[order], axis=1)
    rows = np.arange(owners)[:, None]
    ladder_wh = np.zeros((owners, order.shape[1] + 1), np.float32)
    ladder_wh[:, :-1] = held_wh[rows, order]
    rungs = (worth[:, None, :] <= asked[None, :, None]).sum(axis=2)
    return np.where(asked < edges[0], capacity_wh[:, None], ladder_wh[rows, rungs])


def _price_edges(prices: Prices) -> Prices:
    """The prices at which a decision can change, thinned if they are many."""
    edges = np.unique(prices)
    if len(edges) > _MOST_PRICES:
        edges = edges[np.linspace(0, len(edges) - 1, _MOST_PRICES).round().astype(int)]
    return edges if len(edges) > 1 else np.append(edges, edges[0] + 1e-6)
