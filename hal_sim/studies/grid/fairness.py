"""The bare fairness methods over a long trace, each minute's rates set from the minute before.

This is the energy fairness paper's own experiment (its section 6.1.2). It calls the functions that
the daemons call, but without their messages, margin, delays and filters: see `fairness_daemons`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct

from firmware.grid.coordinator.caps import ExpectedSolar
from firmware.grid.fairness import CENTRAL_METHODS, EnergyTotals, proportional_rates
from firmware.grid.follower.gossip import GroupEstimate, PushSum, epoch_ticks, link_offsets
from firmware.grid.response import catch_up_factor, ramped_gain
from firmware.grid.settings import FAIRNESS_GAINS
from firmware.grid.tree import Floats
from hal_sim.physics.sky import GeneratedSky

Method = Literal["instant", "equal", "fast", "slow", "gossip", "price"]

STEP_S = 60
# Below this part of the limit every site would agree on no limit, so no gossip is run. Less takes
# longer; more misses the curtailment that an error in the estimates causes.
_GOSSIP_ABOVE = 0.8


class MethodSettings(NamedTuple):
    method: Method
    weights: Floats
    gain: float | None = None
    loss: float = 0.0  # the part of the messages that is lost
    interval: int = 1  # minutes between decisions

    @property
    def gain_or_default(self) -> float:
        return FAIRNESS_GAINS.get(self.method, 0.0) if self.gain is None else self.gain


class Exports(NamedTuple):
    by_site_w: Floats  # by minute and site
    total_w: Floats  # by minute, and by each step simulated within it


class Score(Struct):
    """MAPE and the peak count only the minutes in which more was available than the limit."""

    spread_points: float  # best site less worst: the epsilon of energy fairness, eq. 1
    mape_pct: float  # of export against the limit (energy fairness, eq. 3)
    peak_pct: float | None  # the highest export, over the limit
    variance_index: float | None  # of net demand, after over before (its section 6.2.3)
    delivered_pct: float  # of the energy available


class _Gossip:
    """Runs every site's push-sum at once, an epoch for each decision."""

    def __init__(self, settings: MethodSettings) -> None:
        self._loss, self._gain = settings.loss, settings.gain_or_default
        self._random = np.random.default_rng(0)
        self._estimate: GroupEstimate | None = None
        self._factors = settings.weights
        sites = len(settings.weights)
        links = [(offset, np.roll(np.arange(sites), offset)) for offset in link_offsets(sites)]
        self._schedule = [links[tick % len(links)] for tick in range(epoch_ticks(sites))]

    def rates(self, available_w: Floats, totals: EnergyTotals, limit_w: float) -> Floats:
        weights, offered_wh, exported_wh = totals
        if self._estimate:
            own = totals.own_fractions
            self._factors = self._estimate.catch_up_factor(own, weights, self._gain, self._factors)
        factors = self._factors
        sums = PushSum(available_w, available_w * factors, weights * offered_wh, exported_wh)
        arrivals = self._random.random((len(self._schedule), len(weights))) >= self._loss
        for (offset, senders), arrived in zip(self._schedule, arrivals, strict=True):
            sums.receive(offset, sums.send(offset).take(senders, axis=1) * arrived)
        self._estimate = sums.estimate(limit_w, len(weights))
        return np.minimum(self._estimate.share_w(1.0, factors), 1.0)


def ratings_w(available_w: Floats) -> Floats:
    """Return each site's highest output, which stands in for the rating that a trace lacks."""
    return np.asarray(np.maximum(available_w.max(axis=0), 1.0))


def bare_exports(available_w: Floats, limit_w: Floats, settings: MethodSettings) -> Exports:
    """Return what the sites export. `available_w` is by minute and site."""
    decide = _rate_function(settings, ratings_w(available_w))
    exported_w = available_w.copy()
    offered_wh = np.cumsum(available_w, axis=0) * STEP_S / 3600
    curtailed_wh = np.zeros(available_w.shape[1])
    threshold_w = limit_w * (_GOSSIP_ABOVE if settings.method == "gossip" else 1)
    binding = available_w.sum(axis=1)[:-1] > threshold_w[1:]
    for seen in (np.flatnonzero(binding[:: settings.interval]) * settings.interval).tolist():
        totals = EnergyTotals(settings.weights, offered_wh[seen], offered_wh[seen] - curtailed_wh)
        held = slice(seen + 1, seen + 1 + settings.interval)
        exported_w[held] *= decide(available_w[seen], totals, float(limit_w[seen + 1]))
        curtailed_wh += (available_w[held] - exported_w[held]).sum(axis=0) * STEP_S / 3600
    return Exports(exported_w, exported_w.sum(axis=1, keepdims=True))


def _rate_function(
    settings: MethodSettings, rated_w: Floats
) -> Callable[[Floats, EnergyTotals, float], Floats]:
    """Return the method. For `instant` and `price`, that is where the grid price would settle."""
    gain = settings.gain_or_default

    def instant_rates(seen_w: Floats, totals: EnergyTotals, limit_w: float) -> Floats:
        factors = totals.weights * rated_w / np.maximum(seen_w, 1e-9)
        return proportional_rates(seen_w, factors, limit_w)

    def price_rates(seen_w: Floats, totals: EnergyTotals, limit_w: float) -> Floats:
        fair = totals.fair_fraction or 0.0
        gains = map(partial(ramped_gain, gain), totals.offered_wh.tolist(), rated_w.tolist())
        factors = map(partial(catch_up_factor, fair), totals.own_fractions.tolist(), gains)
        return proportional_rates(seen_w, totals.weights * list(factors), limit_w)

    if settings.method == "gossip":
        return _Gossip(settings).rates
    return {**CENTRAL_METHODS, "instant": instant_rates, "price": price_rates}[settings.method]


def energy_fractions(available_w: Floats, exported_w: Floats) -> Floats:
    """Return the part of its energy that each site exported; 1 if it had nothing to lose."""
    offered_w = available_w.sum(axis=0)
    return np.where(offered_w > 0, exported_w.sum(axis=0) / np.maximum(offered_w, 1e-30), 1.0)


def score(
    available_w: Floats, exports: Exports, limit_w: Floats, demand_w: Floats, weights: Floats
) -> Score:
    fractions = energy_fractions(available_w, exports.by_site_w) / weights
    before_w, after_w = available_w.sum(axis=1), exports.by_site_w.sum(axis=1)
    enforced = (before_w > limit_w) & (limit_w > 0)
    loading = exports.total_w[enforced] / limit_w[enforced, None]
    variance = float(np.var(demand_w - before_w))
    return Score(
        spread_points=100 * float(np.ptp(fractions[available_w.any(axis=0)])),
        mape_pct=100 * float(np.abs(loading - 1).mean()) if loading.size else 0.0,
        peak_pct=100 * float(loading.max()) if loading.size else None,
        variance_index=float(np.var(demand_w - after_w)) / variance if variance else None,
        delivered_pct=100 * float(after_w.sum() / before_w.sum()),
    )


def expected_solar_w(available_w: Floats, average_s: float) -> Floats:
    """Return expected solar as the coordinator works it out, from the minutes before."""
    expected = ExpectedSolar(average_s)
    seen_w = [0.0, *available_w.sum(axis=1)[:-1].tolist()]
    return np.array([expected.update(total_w, STEP_S) for total_w in seen_w])


SHAPES = ("shifted", "cut", "squeezed")
SHAPE_LIMIT_W = 14_000.0


def shaped_pair_w(shape: str, hours: float, days: int) -> Floats:
    """Return two 10 kW sites under a clear sky, the second's day changed by `hours`."""
    sky, noon_s, half_day_s = GeneratedSky(0, cloudiness=0), 12.5 * 3600, 7 * 3600

    def changed_s(local_s: float) -> float:
        if shape == "shifted":
            return local_s - hours * 3600
        if shape == "cut":
            return local_s if local_s > noon_s - half_day_s + hours * 3600 else 0.0
        stretched_s = (local_s - noon_s) * half_day_s / (half_day_s - hours * 1800)
        return noon_s + math.copysign(min(abs(stretched_s), half_day_s), stretched_s)

    day_w = [
        [10 * sky.irradiance_w_m2(local_s), 10 * sky.irradiance_w_m2(changed_s(local_s))]
        for local_s in range(0, 86400, STEP_S)
    ]
    return np.tile(day_w, (days, 1))
