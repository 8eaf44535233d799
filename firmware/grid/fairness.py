"""Sharing one limit so that, over a billing window, every site loses the same part of its energy.

Each method gives a site's *rate*: the part of its available power that it may export.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firmware.grid.central import water_level
from firmware.grid.tree import Floats


class Standing(NamedTuple):
    """The sites' accounts. A site of weight 2 is owed twice the fraction of one of weight 1."""

    weights: Floats
    offered_wh: Floats
    exported_wh: Floats

    @property
    def fair_fraction(self) -> float | None:
        entitled_wh = float(self.weights @ self.offered_wh)
        return float(self.exported_wh.sum()) / entitled_wh if entitled_wh > 0 else None

    @property
    def own_fractions(self) -> Floats:
        """For each unit of weight. A site that has offered nothing yet is level."""
        level = np.full(len(self.weights), self.fair_fraction or 0.0)
        entitled_wh = self.weights * self.offered_wh
        np.divide(self.exported_wh, entitled_wh, out=level, where=entitled_wh > 0)
        return level

    @property
    def behind(self) -> Floats:
        return (self.fair_fraction or 0.0) - self.own_fractions


def proportional_rates(available_w: Floats, factors: Floats, limit_w: float) -> Floats:
    """Rates in proportion to `factors`, none above 1, that use the whole limit."""
    level = water_level(available_w * factors, available_w, limit_w)
    return np.minimum(factors * min(level, 1e30), 1.0)


def equal_rates(available_w: Floats, standing: Standing, limit_w: float) -> Floats:
    return proportional_rates(available_w, standing.weights, limit_w)


def fast_rates(available_w: Floats, standing: Standing, limit_w: float) -> Floats:
    """Sites that are behind run unlimited, the furthest behind first."""
    return _serve_behind_first(np.ones_like(available_w), available_w, standing, limit_w)


def slow_rates(available_w: Floats, standing: Standing, limit_w: float) -> Floats:
    """A site that is a tenth behind runs a tenth above the equal rate."""
    raised = (1 + standing.behind) * equal_rates(available_w, standing, limit_w)
    return _serve_behind_first(np.clip(raised, 0.0, 1.0), available_w, standing, limit_w)


CENTRAL_METHODS: dict[str, Callable[[Floats, Standing, float], Floats]] = {
    "equal": equal_rates,
    "fast": fast_rates,
    "slow": slow_rates,
}


def _serve_behind_first(
    wanted: Floats, available_w: Floats, standing: Standing, limit_w: float
) -> Floats:
    if available_w.sum() <= limit_w:
        return np.ones_like(available_w)
    behind = standing.behind
    first = behind > 1e-12
    order = np.argsort(-behind)
    asked_w = np.where(first, wanted * available_w, 0.0)
    left_w = np.empty_like(asked_w)
    left_w[order] = limit_w - (np.cumsum(asked_w[order]) - asked_w[order])
    rates = np.where(first, np.clip(left_w / np.maximum(available_w, 1e-9), 0.0, wanted), 0.0)
    rates += proportional_rates(
        available_w * ~first, standing.weights * ~first, limit_w - float(rates @ available_w)
    )
    # What the others cannot use goes back to those behind.
    spare = 1 - rates
    unused_w = limit_w - float(rates @ available_w)
    rates += spare * min(max(unused_w, 0.0) / max(float(spare @ available_w), 1e-9), 1.0)
    return np.asarray(rates)
