"""Turns readings that are late, noisy or missing into levels."""

import math

import numpy as np

from firmware.grid.coordinator.ceiling import Ceiling
from firmware.grid.coordinator.history import Feedback, History
from firmware.grid.coordinator.inputs import FULL_BAND, PricingInputs
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.response_fit import LagFit, NoiseGauge
from firmware.grid.coordinator.rules import LOWEST_LEVEL, make_rule
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.coordinator.voltage_rule import voltage_levels
from firmware.grid.messages import MAX_VOLTAGE_FACTOR
from firmware.grid.response import MAX_LOG_CATCH_UP
from firmware.grid.tree import Floats, Indices

# The part of the headroom that is ignored where it may be noise. At 1 a small error would stay for
# good; at 0 the level follows all the noise.
_NOISE_DISCOUNT = 0.65
_REST_ROUNDS = 3  # with no change, after which a noisy flow has answered in full
# Sites that leave their fallback may together take up the headroom in this many seconds. Less
# overshoots before a reading can show it; more is slow after a power cut.
_JOIN_S = 15.0
# With no headroom they may add this part of `scale_w` a second, which the others then give up.
# More outruns the cuts; less keeps a site that restarts from its share for longer.
_JOIN_RATE = 0.004


class Pricing:
    """Runs the rule under its ceiling, from a run's first price until the coordinator pauses."""

    def __init__(
        self,
        settings: GridSettings,
        layout: Layout,
        first: PricingInputs,
        resumed: Floats,
        lag_fit: LagFit,
        *,
        is_first: bool,
    ) -> None:
        """`resumed` holds the levels that were lately known to be safe, and NaN elsewhere."""
        self._settings, self._layout, self._lag_fit = settings, layout, lag_fit
        self._capacity_w = np.where(np.isnan(first.headroom_w), np.nan, first.capacity_w)
        self._last_sensed_levels = np.where(np.isnan(resumed), np.inf, resumed)
        self._weight_w = first.weight_w * lag_fit.gain
        self._resumed, self._rounds = np.nan_to_num(resumed), 0
        # Whatever the sites export now, this level adds no more than the headroom.
        start = np.fmax(first.headroom_w / first.weight_w, resumed)
        start = np.where(np.isnan(first.headroom_w), self._blind_levels(first), start)
        start = np.clip(start, LOWEST_LEVEL, self._max_levels(first))
        self._rule = make_rule(
            settings.rule,
            layout.limit_tree,
            full_output_level=layout.full_output_level,
            step_gain=settings.step_gain,
            start=start,
        )
        self._ceiling = Ceiling(start, settings.round_s, is_first=is_first)
        self._history = History(np.minimum(self._resumed, start), lag_fit.horizon + 2)
        self._overtime = np.zeros(len(start), dtype=np.intp)
        self.noise = NoiseGauge(first.scale_w)

    @property
    def safe_levels(self) -> Floats:
        """The levels that would hold in full sun, to resume from."""
        full_level = np.where(self._layout.is_voltage, np.inf, self._ceiling.full_level)
        return np.minimum(full_level, self._rule.levels)

    def levels(self, now: PricingInputs, test_caps: Floats) -> tuple[Floats, Feedback]:
        """Return each limit's level for this round (rate control, Algorithm 2, line 4).

        A level of infinity is a price of zero. `test_caps` are what the meters' tests ask for.
        """
        now, feedback = self._observe(now)
        blind, is_voltage, last = (
            np.isnan(now.headroom_w),
            self._layout.is_voltage,
            self._rule.levels,
        )
        ceiling = self._ceiling.update(now, feedback, last)
        self._lag_fit.swings.update(now, feedback, self._ceiling.filtered_headroom_w)
        ceiling = np.where(is_voltage, voltage_levels(now, feedback), ceiling)
        ceiling = np.where(now.is_late, np.minimum(ceiling, last), ceiling)
        ceiling = np.where(blind, self._blind_levels(now), ceiling)
        max_levels = self._max_levels(now)
        ceiling = np.minimum(np.minimum(ceiling, test_caps), max_levels)
        # With no headroom to go by, a rule takes its ceiling.
        headroom_w = np.where(is_voltage, np.nan, self._denoised_w(now, feedback.noise))
        # What the sites had before the first level is unknown, so it gives no secant.
        known_w = np.where(self._rounds > 2 * feedback.lag, feedback.before.headroom, np.nan)
        before = feedback.before._replace(headroom=known_w)
        self._rule.update(headroom_w, now.weight_w, ceiling, feedback._replace(before=before))
        levels = self._rule.levels
        most = self._layout.acting_levels(np.where(is_voltage, MAX_VOLTAGE_FACTOR, 1) * levels)
        self._history.levels.add(np.where(is_voltage, levels, most))
        self._rounds += 1
        keeps = blind | np.isfinite(test_caps)
        self._last_sensed_levels = np.where(keeps, self._last_sensed_levels, levels)
        return np.where(levels < max_levels * (1 - 1e-9), levels, np.inf), feedback

    def join_rates(self, now: PricingInputs) -> Floats:
        """Return the levels a second by which a site under each limit may leave its fallback."""
        room_w, levels = np.maximum(now.headroom_w + now.pending_w, 0.0), self._rule.levels
        rates = (room_w / _JOIN_S + _JOIN_RATE * now.scale_w) / now.weight_w
        # Where all that the sites are allowed fits, as at a start, none need wait.
        fits = ~(levels * now.weight_w > room_w + FULL_BAND * now.scale_w)
        return np.where(fits, np.fmax(levels, rates), rates)

    def _observe(self, listed: PricingInputs) -> tuple[PricingInputs, Feedback]:
        """Learn from the round's readings, and return them with the weight as learned."""
        gain, history = self._lag_fit.gain, self._history
        now = listed._replace(weight_w=listed.weight_w * gain, safe_level=listed.safe_level / gain)
        blind = np.isnan(now.headroom_w)
        change_w = np.nan_to_num(np.where(blind, 0, now.capacity_w - self._capacity_w))
        self._ceiling.shift(change_w, self._weight_w / now.weight_w, now)
        self._capacity_w = np.where(blind, self._capacity_w, now.capacity_w)
        self._weight_w = now.weight_w
        if change_w.any():
            history.headroom.values += change_w
        history.headroom.add(now.headroom_w)
        noise_w = self.noise.noise_w
        feedback = history.feedback(self._lag(now, noise_w), noise_w)
        self.noise.update(history, feedback.lag, now.weight_w, now.is_new)
        self._lag_fit.update(history, listed, noise_w, self._rounds)
        return now, feedback

    def _lag(self, now: PricingInputs, noise_w: Floats) -> Indices:
        """Return the learned lag, drawn out while flow is still answering the last large move."""
        history, longest = self._history, self._lag_fit.horizon
        lag = np.minimum(self._lag_fit.lag + self._overtime, longest)
        move_w = (history.levels.at(lag - 1) - history.levels.at(lag)) * now.weight_w
        newest_w, *_, earlier_w = history.headroom.newest(_REST_ROUNDS + 1)
        is_moving = (earlier_w - newest_w) * np.sign(move_w) > noise_w / 2
        is_moving &= (noise_w > 0) | ~self._lag_fit.is_learned
        waits = (is_moving | ~now.is_new) & (np.abs(move_w) > noise_w) & (lag < longest)
        self._overtime = np.where(waits, self._overtime + 1, 0)
        return np.asarray(lag + waits)

    def _max_levels(self, now: PricingInputs) -> Floats:
        """Return the levels at which the prices are zero."""
        # This leaves room for a battery exporting beside its array.
        export = 2 * self._layout.full_output_level
        if self._layout.weighting == "offer":
            export *= math.exp(MAX_LOG_CATCH_UP)
        # A site's rating says nothing of its demand, but none can take more than the whole.
        whole = np.maximum(3 * now.capacity_w / self._layout.least_weight_w, export)
        return np.where(self._layout.is_import, whole, export)

    def _blind_levels(self, now: PricingInputs) -> Floats:
        """Return the levels that share out each fallback as if in full sun, but never a rise."""
        levels = np.minimum(now.fallback_w / now.weight_w, self._last_sensed_levels)
        # Sites report their volts only once a price has asked them to.
        is_early = self._rounds * self._settings.round_s < self._settings.sensor_timeout_s
        return np.where(self._layout.is_voltage & is_early, self._resumed, levels)

    def _denoised_w(self, now: PricingInputs, noise_w: Floats) -> Floats:
        """Return the headroom, filtered and shrunk where it may be noise; an overload less so."""
        band_w = np.minimum(noise_w, FULL_BAND * now.scale_w)
        headroom_w = self._ceiling.filtered_headroom_w
        doubted_w = np.clip(headroom_w, -band_w / 3, band_w)
        return np.asarray(headroom_w - _NOISE_DISCOUNT * doubted_w)
