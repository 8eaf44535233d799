"""Anti-windup: hands out headroom once, and more only when flow has been seen to follow.

Under cloud, or before the sites have started, there is headroom that no price can fill, and any
rule would raise the level for as long as that lasts. So a level may pass its *base* only by a small
probe. The base moves up quickly where flow answers a rise, and otherwise slowly.
"""

import numpy as np
from numpy.typing import ArrayLike

from firmware.grid.coordinator.history import Feedback
from firmware.grid.coordinator.inputs import FULL_BAND, PricingInputs
from firmware.grid.coordinator.response_fit import first_hold_s
from firmware.grid.tree import Flags, Floats, Indices

# These are in lags.

# Time constant of the filter on headroom. Shorter passes meter noise; longer sees changes late.
_FILTER_TIME = 0.4
# How long a peak of flow is remembered. Shorter counts each flicker of cloud as flow that follows
# the level; longer ignores a real rise that comes after a dip.
_PEAK_FLOW_MEMORY = 3.5
# How long a rise that flow followed permits another: until the constraints above have seen it too.
_FOLLOWED_TIME = 2.0
# Time in which the base rises by the headroom when flow does not follow. Shorter winds up under a
# passing cloud; longer is slow to pass on a share that one site leaves unused.
_IDLE_RISE_TIME = 30.0
# Time constant of `full_level`. Shorter learns a cloud's high level, which is no use to fall back
# to; longer keeps a level from before the load changed.
_FULL_LEVEL_MEMORY = 20.0
# How long an overload may last before `_OVERLOAD_CUT` applies. Shorter cuts again before the first
# cut can show; longer prolongs the overload.
_OVERLOAD_GRACE_TIME = 2.5

# These are parts of a limit's `scale_w`.

# What is handed out unanswered: the spike when a cloud clears or a meter fails. Less is lost in the
# noise, so that only the slow rise is left.
_PROBE = 0.12
# The overload at which a level starts to fall back to `full_level`. Smaller trips on meter noise;
# larger leaves more of a spike to the rule, which is slower.
_OVERLOAD_DEADBAND = 0.025
# The further overload at which that fall is complete. Smaller turns noise into deep cuts; larger
# answers a real spike only in part.
_OVERLOAD_SPAN = 0.035
_MAX_IDLE_ROOM = 0.5  # the most headroom that the slow rise counts

# These are in seconds.

# The time since a limit was last full at which the slow rise has its nominal speed. Less forgets
# the sun behind a cloud.
_IDLE_S = 120.0
_MIN_IDLE_RISE_S = 210.0  # bounds `_IDLE_RISE_TIME`: a cloud is no shorter where sites are quick
_CALM_S = 90.0  # after an overload; more is slow to pass on what a site then leaves unused

# These are ratios.

_MAX_IDLE_SPEED = 3.0  # of the nominal speed; less leaves a price in force for much of the night
# Watts of rise in the base for each watt by which flow passes its recent peak. Less stalls when few
# sites respond; more winds up as the sun returns.
_FLOW_RISE_GAIN = 1.5
# The part of the headroom that a probe hands out. More spikes when the sun returns.
_HEADROOM_GAIN = 0.7
# The least part of `full_level` that one cut leaves. Less loses energy where loads are large.
_LEAST_OF_FULL_LEVEL = 0.7
# The most watts of allowance that such a cut takes for each watt of overload, where no level is
# known to be safe. Less is slow when few sites are limited; more loses energy.
_MOST_CUT = 2.5
# What is left of a level after each cut for a lasting overload. Smaller undershoots and loses
# energy; larger takes more cuts to come down from a level that rose all night.
_OVERLOAD_CUT = 0.8


class Ceiling:
    """The highest level that each limit's rule may choose in this round."""

    def __init__(self, start: Floats, round_s: float, *, is_first: bool) -> None:
        self.full_level = self._base = start  # the first is where each has lately been just full
        self.filtered_headroom_w = self._least_headroom_w = np.full(len(start), np.nan)
        self._round_s, self._is_first = round_s, is_first
        self._since_overload_s = np.full(len(start), np.inf)
        self._idle_s = np.full(len(start), _IDLE_S)
        self._sighted_s = self._followed_rounds = self._overloaded_rounds = np.zeros(len(start))

    def shift(self, change_w: Floats, weight_ratio: Floats, now: PricingInputs) -> None:
        """Feed forward a change of capacity, and the ratio of the last weight to the new one."""
        change, base = change_w / now.weight_w, self._base * weight_ratio
        self.full_level = np.maximum(self.full_level * weight_ratio + change, 0.0)
        self._base = np.maximum(base + change, np.minimum(base, now.safe_level))
        self.filtered_headroom_w = self.filtered_headroom_w + change_w

    def update(self, now: PricingInputs, feedback: Feedback, last: Floats) -> Floats:
        """Return the ceiling on the levels after `last`. For a blind limit it means nothing."""
        sighted, level, lag = ~np.isnan(now.headroom_w), feedback.level, feedback.lag
        room = np.fmax(now.headroom_w, 0.0) / now.weight_w
        first = sighted & (self._sighted_s == 0)
        self._sighted_s = self._sighted_s + sighted * self._round_s
        self._base = np.where(first, np.maximum(room, level), self._base)
        self.full_level = np.where(first, self._base, self.full_level)
        filtered_w = _low_pass(self.filtered_headroom_w, now.headroom_w, _FILTER_TIME * lag)
        # A change beyond the noise is real, and passes at once.
        most_w = now.headroom_w + feedback.noise / 2
        self.filtered_headroom_w = np.fmax(np.fmin(filtered_w, most_w), most_w - feedback.noise)
        # Readings do not yet show the first price, and a rise on top of it could surge.
        hold_s = first_hold_s(feedback.noise) * self._is_first
        holds = self._sighted_s <= np.maximum(hold_s, (lag + 1) * self._round_s)
        followed = self._has_followed(now, feedback, holds)
        self._move_base(now, feedback, followed, holds)
        probed = self._base + np.minimum(_PROBE * now.scale_w / now.weight_w, _HEADROOM_GAIN * room)
        # The probe shrinks with the headroom, but nothing moves until a rise could be answered.
        is_rising = level > feedback.now.lowest
        ceiling = np.where(is_rising, np.maximum(self._base, last), probed)
        ceiling = np.where(followed, np.maximum(ceiling, 2 * level + room), ceiling)
        return np.where(holds, self._base, np.minimum(ceiling, self._overload_cap(now, feedback)))

    def _move_base(
        self, now: PricingInputs, feedback: Feedback, followed: Flags, holds: Flags
    ) -> None:
        """Take the base up to a level that was followed, and along with one that is full."""
        level, lag, band_w = feedback.level, feedback.lag, FULL_BAND * now.scale_w
        full = (self.filtered_headroom_w < band_w) & ~holds
        learned = _low_pass(self.full_level, level, _FULL_LEVEL_MEMORY * lag)
        just_full = full & (self.filtered_headroom_w > -band_w)
        self.full_level = np.maximum(np.where(just_full, learned, self.full_level), now.safe_level)
        self._idle_s = np.where(full, 0.0, self._idle_s + self._round_s)
        speed = np.minimum(self._idle_s / _IDLE_S, _MAX_IDLE_SPEED)
        room_w = np.clip(np.nan_to_num(now.headroom_w), 0.0, _MAX_IDLE_ROOM * now.scale_w)
        rounds = np.maximum(_IDLE_RISE_TIME * lag, _MIN_IDLE_RISE_S / self._round_s)
        rise_w = speed * room_w / rounds + _FLOW_RISE_GAIN * self._above_peak_w(lag)
        rise = np.where(followed, np.inf, rise_w / now.weight_w)
        base = np.minimum(self._base + rise, np.maximum(self._base, level))
        base = np.where(full, _low_pass(base, level, _FILTER_TIME * lag), base)
        self._base = np.where(holds, self._base, np.maximum(base, now.safe_level))

    def _above_peak_w(self, lag: Indices) -> Floats:
        """Return how far flow has passed its recent peak, which shows an answer lost in noise."""
        headroom_w = np.maximum(self.filtered_headroom_w, 0.0)
        above_w = np.fmax(self._least_headroom_w - headroom_w, 0.0)
        decayed_w = _low_pass(self._least_headroom_w, headroom_w, _PEAK_FLOW_MEMORY * lag)
        self._least_headroom_w = np.fmin(decayed_w, headroom_w)
        return np.asarray(above_w)

    def _has_followed(self, now: PricingInputs, feedback: Feedback, holds: Flags) -> Flags:
        """Return where flow has lately answered a rise, and nothing else has moved it since."""
        has_risen = feedback.now.lowest > feedback.before.highest
        answered = feedback.flow_change > feedback.noise + 1e-9 * now.scale_w
        rounds = np.where(
            has_risen, answered * _FOLLOWED_TIME * feedback.lag, self._followed_rounds - 1
        )
        disturbed = np.abs(feedback.unexplained(now.weight_w)) > 1e-6 * now.scale_w
        # The answer to the first level keeps until the hold ends.
        rounds = np.where(holds, np.maximum(rounds, self._followed_rounds), rounds)
        self._followed_rounds = np.where((disturbed & ~holds) | np.isnan(now.headroom_w), 0, rounds)
        # Soon after an overload, a noisy rise may be the late end of a swing.
        is_over = self.filtered_headroom_w < -_OVERLOAD_DEADBAND * now.scale_w
        self._since_overload_s = np.where(is_over, 0.0, self._since_overload_s + self._round_s)
        is_calm = (self._since_overload_s > _CALM_S) | (feedback.noise == 0)
        return np.asarray((self._followed_rounds > 0) & is_calm)

    def _overload_cap(self, now: PricingInputs, feedback: Feedback) -> Floats:
        """Cap an overloaded limit at `full_level`, and lower still if the overload lasts.

        A flow that is rising by itself counts with what it will add before a cut can act.
        """
        deadband_w = _OVERLOAD_DEADBAND * now.scale_w
        rising_w = np.maximum(feedback.unexplained(now.weight_w), 0.0)
        newest_w = now.headroom_w - rising_w + np.minimum(feedback.noise / 3, deadband_w)
        over_w = np.nan_to_num(-np.minimum(newest_w, self.filtered_headroom_w)) - deadband_w
        severity = np.clip(over_w / (_OVERLOAD_SPAN * now.scale_w), 0.0, 1.0)
        highest = np.maximum(feedback.now.highest, 1e-9)
        # `full_level` may date from a dimmer sun, so a large overload goes lower in proportion.
        part = np.clip(1 - over_w / now.scale_w, _LEAST_OF_FULL_LEVEL, 1.0)
        # Or it may never have been learned. A level that has not wound up needs no deep cut.
        least = (
            np.minimum(now.capacity_w, highest * now.weight_w - _MOST_CUT * over_w) / now.weight_w
        )
        least = np.where(now.safe_level > 0, now.safe_level, least)
        target = np.maximum(part * self.full_level, least)
        cap = highest * np.clip(target / highest, 1e-9, 1.0) ** severity
        overloaded = self.filtered_headroom_w < -deadband_w
        self._overloaded_rounds = np.where(overloaded, self._overloaded_rounds + 1, 0)
        lasting = self._overloaded_rounds > _OVERLOAD_GRACE_TIME * feedback.lag
        cap = np.where(
            lasting & (now.headroom_w < -deadband_w), np.minimum(cap, _OVERLOAD_CUT * highest), cap
        )
        return np.where(severity > 0, cap, np.inf)


def _low_pass(value: Floats, target: Floats, rounds: ArrayLike) -> Floats:
    return np.asarray(value + (target - value) / np.maximum(rounds, 1.0))
