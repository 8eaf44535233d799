"""Each home's Shapley share: what it adds to the saving, averaged over every order of joining."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb
from statistics import NormalDist

import numpy as np

from firmware.money.roofs.game import Game
from firmware.traces.arrays import Floats, Ints

CONFIDENCE_PCT = 99  # that every home's share lies within its margin, all at once
_FEWEST_PAIRS = 1000  # so that a home which rarely matters has shown its variance
_MOST_WORK = 8e9  # about a minute
_FINEST_MARGIN = 0.005  # half a cent


@dataclass(frozen=True)
class Estimate:
    shares: Floats
    margins: Floats
    orders: int
    done: float  # from 0 to 1
    precise: bool


def exact_shares(all_savings: Floats) -> Floats:
    size = len(all_savings).bit_length() - 1
    sizes = np.bitwise_count(np.arange(len(all_savings)))
    weights = np.array([1 / (size * comb(size - 1, others)) for others in range(size)] + [0.0])
    # A group's saving counts for each of its members, and against each home that could join it.
    outside = all_savings * weights[sizes]
    inside = all_savings * np.roll(weights, 1)[sizes] + outside
    sums = [inside.reshape(-1, 2, 1 << home)[:, 1].sum() for home in range(size)]
    return np.array(sums) - float(outside.sum())


def sample_shares(game: Game, kinds: Ints, precision: float, seed: int) -> Iterator[Estimate]:
    """Ever better estimates, until every margin is within `precision` of the mean share.

    Each random order is paired with its reverse, where early joiners come late, and homes of one
    kind pool their samples. Every order shares out the whole saving, so the estimates do too.
    """
    random = np.random.default_rng(seed)
    z_score = NormalDist().inv_cdf(1 - (1 - CONFIDENCE_PCT / 100) / 2 / game.size)
    batch = max(60_000 // game.work_per_order, 1)
    most_pairs = max(_MOST_WORK / game.work_per_order / 2, _FEWEST_PAIRS)
    sums, squares, pairs = np.zeros(game.size), np.zeros(game.size), 0
    while True:
        added = np.concatenate(
            [_paired_savings(game, random, batch) for _ in range(250 // batch + 1)]
        )
        pooled = np.zeros_like(added)
        np.add.at(pooled.T, kinds, added.T)
        added = pooled[:, kinds] / np.bincount(kinds)[kinds]
        sums, squares, pairs = sums + added.sum(0), squares + (added**2).sum(0), pairs + len(added)
        shares = sums / pairs
        margins = z_score * np.sqrt(np.maximum(squares / pairs - shares**2, 0) / (pairs - 1))
        wanted = max(precision * abs(shares.mean()), _FINEST_MARGIN)
        needed = max(pairs * (margins.max() / wanted) ** 2, _FEWEST_PAIRS)
        done = min(pairs / min(needed, most_pairs), 1.0)
        yield Estimate(shares, margins, 2 * pairs, done, pairs >= needed)
        if done == 1:
            return


def _paired_savings(game: Game, random: np.random.Generator, count: int) -> Floats:
    orders = random.permuted(np.tile(np.arange(game.size), (count, 1)), axis=1)
    return (game.joining_savings(orders) + game.joining_savings(orders[:, ::-1])) / 2
