"""What the coordinator learns of each limit: how slow its sites are, and how noisy its flow is."""

import math

import numpy as np

from firmware.grid.coordinator.history import History
from firmware.grid.coordinator.inputs import FULL_BAND, PricingInputs
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.coordinator.swings import LAG_MEMORY_S, Swings
from firmware.grid.tree import Flags, Floats, Indices

# Allowed for a price's and a reading's journeys, on top of `response_s`, until the lag is learned.
_NETWORK_DELAY_S = 4.0
_SLOWEST_SITE_S = 30.0  # the longest dead time that is allowed for, until the lag is learned
_EXACT_WAIT_S, _NOISY_WAIT_S = 3.0, 12.0  # more, for its answer to arrive and to stand out
# The longest lag that is looked for, unless `response_s` says more. Longer takes longer to prove
# that sites are quick.
_HORIZON_S = 64.0
# The impulse response is fitted in bins, each this many times as late as the last. Finer needs more
# evidence; coarser rounds the lag further up.
_BIN_GROWTH = 1.3
# Changes are taken over this many rounds. Fewer is lost in meter noise; more lets drift in.
_SPAN = 8
# How long evidence counts, in horizons. Less forgets a move before its end; more keeps a cloud.
_MEMORY = 2.0
_FIT_EVERY = 4  # rounds
_FIT_PASSES = 4
# The part of the response that the lag may leave out. Less takes drift for slow sites; more lets
# the slowest ones overshoot.
_TAIL = 0.08
# A fit counts if it explains this part of the changes in flow. Less learns from clouds; more seldom
# learns at all.
_MIN_EXPLAINED = 0.85
# The lag grows only if the present one misses this part of the fit, on top of what noise could add.
_MIN_LATE = 0.05
# A response this many times the installed weight means that the grid file understates it, and flow
# would swing. Steps are then shortened to match, up to `_MAX_GAIN` times.
_EXCESS_GAIN, _MAX_GAIN = 1.3, 5.0
# With no recent overload of this part of `scale_w`, such a fit has matched small moves to loads.
_SWING_OVERLOAD = 0.3
# Noise is this many times the median change between readings, which for white noise is about three
# standard deviations of a change. Less takes a cloud for a response; more misses real ones.
_NOISE_OF_MEDIAN = 4.0
_NOISE_SAMPLES = 25
_FIRST_NOISE = 0.04  # part of `scale_w`, until it is measured: that of a meter with 1 % of noise


def first_hold_s(noise_w: Floats) -> Floats:
    """Return how long the first level holds, for the slowest sites to answer it alone.

    Less would take slow sites for shaded ones, and give their share to the quick ones as well.
    """
    return np.where(noise_w > 0, _SLOWEST_SITE_S + _NOISY_WAIT_S, _SLOWEST_SITE_S + _EXACT_WAIT_S)


class LagFit:
    """Each limit's lag, from a least-squares fit of flow's impulse response to the level."""

    def __init__(self, settings: GridSettings, layout: Layout) -> None:
        size, self._tree, self._round_s = len(layout.limits), layout.limit_tree, settings.round_s
        self._guess = math.ceil((settings.response_s + _NETWORK_DELAY_S) / self._round_s)
        self.horizon = max(math.ceil(_HORIZON_S / self._round_s), self._guess * 3 // 2)
        self.swings = Swings(size, self._round_s)
        self.gain = np.ones(size)  # flow over installed weight, where that is well above 1
        self.is_learned, self._has_own_fit = np.zeros((2, size), dtype=bool)
        self._lag = np.full(size, float(self._guess))
        # One phase's export moves the others' volts, so no fit would hold for a voltage.
        self._is_fitted = ~layout.is_voltage
        edges = [0]
        while edges[-1] < self.horizon:
            edges.append(min(max(edges[-1] + 1, round(edges[-1] * _BIN_GROWTH)), self.horizon))
        self._edges = np.array(edges)
        # Where an early bin and a late one would explain the same, the early one is preferred.
        self._ridge = np.where(self._edges[:-1] < self._guess, 1e-4, 2e-3)
        slowest = max(_SLOWEST_SITE_S / self._round_s, self._guess)
        self._watched_bin = np.searchsorted(edges, slowest) - 1
        # For each limit, the sums of products of the bins' level changes and the flow's change.
        self._products = np.zeros((size, len(edges), len(edges)))
        self._samples: list[Floats] = []
        self._quiet_rounds, self._recent_overload = np.full(size, np.inf), np.zeros(size)
        self._is_past_first = np.zeros(size, dtype=bool)

    @property
    def lag(self) -> Indices:
        return np.clip(self.swings.least_lag, self._lag, self.horizon).round().astype(np.intp)

    def update(self, history: History, now: PricingInputs, noise_w: Floats, rounds: int) -> None:
        """Call it when the round's reading is in `history`, and its levels are not yet.

        `rounds` counts from the first price of this run.
        """
        sent = history.levels.newest(self.horizon + _SPAN)
        # The first level took the place of unknown fallbacks, so its answer has a size of its own.
        # Fitted together with later moves, the difference would pass for a late answer.
        is_past = rounds > np.maximum(first_hold_s(noise_w) / self._round_s, self._guess) + 3
        is_past |= self._is_past_first & (rounds > 0)
        self._products[is_past != self._is_past_first], self._is_past_first = 0.0, is_past
        sent[rounds:, is_past] = sent[min(rounds, len(sent)) - 1, is_past]
        self._lag -= np.maximum(self._lag - self._guess, 0.0) * self._round_s / LAG_MEMORY_S
        overload = np.nan_to_num(-now.headroom_w / now.scale_w)
        self._recent_overload = np.maximum(self._recent_overload * (1 - 1 / self.horizon), overload)
        sums = np.add.reduceat(sent[:-_SPAN] - sent[_SPAN:], self._edges[:-1])
        headroom_w = history.headroom.newest(_SPAN + 1)
        sample = np.vstack([sums / np.diff(self._edges)[:, None], headroom_w[-1] - headroom_w[0]])
        sample[-1] /= now.weight_w
        # A soft start is not the sites' usual speed.
        is_starting = now.pending_w > FULL_BAND * now.scale_w
        self._quiet_rounds = np.where(is_starting, 0, self._quiet_rounds + 1)
        skipped = np.isnan(sample[-1]) | (self._quiet_rounds < _SPAN)
        self._products[is_starting] = 0.0
        self._samples.append(np.where(skipped, 0.0, sample).T)
        if len(self._samples) == _FIT_EVERY:
            samples, self._samples = np.stack(self._samples, axis=2), []
            self._products *= math.exp(-_FIT_EVERY / (_MEMORY * self.horizon))
            self._products += samples @ samples.transpose(0, 2, 1)
            least = _SPAN * (FULL_BAND * now.scale_w / now.weight_w) ** 2
            if len(rows := np.flatnonzero((self._products[:, -1, -1] > least) & self._is_fitted)):
                self._fit(rows, is_noisy=noise_w[rows] > 0)

    def _fit(self, rows: Indices, is_noisy: Flags) -> None:
        products = self._products[rows]
        inputs, cross, energy = products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1]
        largest = inputs.diagonal(axis1=1, axis2=2).max(axis=1) + 1e-18
        response = _non_negative_fit(inputs, cross, largest[:, None] * self._ridge)
        tails = response[:, ::-1].cumsum(axis=1)[:, ::-1]
        total = tails[:, 0]
        explained = (response * cross).sum(axis=1)
        counts = explained > _MIN_EXPLAINED * energy
        counts &= (total < _EXCESS_GAIN) | (self._recent_overload[rows] > _SWING_OVERLOAD)
        self.gain[rows[counts]] = np.where(total > _EXCESS_GAIN, total, 1.0)[counts].clip(
            max=_MAX_GAIN
        )
        bins = np.where(tails > _TAIL * total[:, None], np.arange(1, len(self._edges)), 1).max(
            axis=1
        )
        # Only the first level, read without noise, can show that sites are quicker than guessed.
        least = np.where(self._is_past_first[rows], np.minimum(self._lag[rows], self._guess), 1)
        lag = np.maximum(self._edges[bins], np.where(is_noisy, self._guess, least))
        # A bin is watched once a move is that old. A sun that rises steadily looks like slow sites
        # until the bin after their answer has been.
        is_watched = inputs.diagonal(axis1=1, axis2=2) > 0.002 * inputs[:, :1, 0]
        watched = is_watched[:, self._watched_bin]
        has_ended = np.pad(is_watched, ((0, 0), (0, 1)))[np.arange(len(rows)), bins]
        # A move that was answered more than the one before it can pass for a late answer to that.
        early = np.where(self._edges[:-1] < self._lag[rows, None], response, 0.0)
        early_energy = np.einsum("ri,rij,rj->r", early, inputs, early) + 1e-30
        by_early = np.maximum((early * cross).sum(axis=1), 0.0) ** 2 / early_energy
        is_late = explained - by_early > _MIN_LATE * explained + 2 * (energy - explained)
        counts &= np.where(lag > self._lag[rows].round(), is_late & has_ended, watched)
        self._lag[rows[counts]] = lag[counts]
        self.swings.least_lag[rows[counts & watched]] = 0.0
        self._has_own_fit[rows[counts]] = self.is_learned[rows[counts]] = True
        # A constraint whose flow has told nothing yet goes by the one above it.
        for layer in self._tree.layers[1:]:
            children = layer[~self._has_own_fit[layer]]
            parents = self._tree.parent[children]
            self._lag[children], self.is_learned[children] = (
                self._lag[parents],
                self.is_learned[parents],
            )


def _non_negative_fit(inputs: Floats, cross: Floats, ridge: Floats) -> Floats:
    """Solve each set of normal equations, shutting out the bins that come out negative."""
    identity = np.eye(inputs.shape[1])
    for _ in range(_FIT_PASSES):
        response = np.linalg.solve(inputs + ridge[:, None] * identity, cross[..., None])[..., 0]
        ridge = np.where(response < 0, 1e12 * ridge, ridge)
    return np.asarray(np.maximum(response, 0.0))


class NoiseGauge:
    """How much each flow moves by itself: meter noise, loads and cloud."""

    def __init__(self, scale_w: Floats) -> None:
        self._since_still = np.zeros(len(scale_w))
        self._first = _FIRST_NOISE / _NOISE_OF_MEDIAN * scale_w
        self._changes = np.tile(self._first, (_NOISE_SAMPLES, 1))
        self._count = np.zeros(len(scale_w), dtype=np.intp)

    def update(self, history: History, lag: Indices, weight_w: Floats, is_new: Flags) -> None:
        newest_w, last_w = history.headroom.newest(2)
        change_w = np.abs(newest_w - last_w)
        sent = history.levels.newest(int(lag.max()) + 1)
        # A flow that stands still between the level's moves has no noise, however often it moves.
        self._since_still = np.where(is_new & (change_w == 0), 0, self._since_still + is_new)
        is_ours = (change_w > 0) & (change_w <= 1.001 * weight_w * np.ptp(sent, axis=0))
        is_ours &= self._since_still < _NOISE_SAMPLES // 2
        rows = np.flatnonzero(is_new & ~is_ours & ~np.isnan(change_w))
        self._changes[self._count[rows] % _NOISE_SAMPLES, rows] = change_w[rows]
        self._count[rows] += 1
        # A meter that was stuck has taught it a quiet that is not so.
        blind = np.flatnonzero(np.isnan(newest_w))
        self._changes[:, blind], self._count[blind] = self._first[blind], 0

    @property
    def is_lively(self) -> Flags:
        """Where most readings have been seen to differ from the last, as a real flow's do."""
        return (self._count >= _NOISE_SAMPLES) & (self.noise_w > 0)

    @property
    def noise_w(self) -> Floats:
        middle = _NOISE_SAMPLES // 2
        return np.asarray(_NOISE_OF_MEDIAN * np.partition(self._changes, middle, axis=0)[middle])
