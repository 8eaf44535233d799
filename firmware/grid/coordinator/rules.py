"""The rules that move grid prices, given only the tree, its installed weight and its headroom.

Headroom is capacity less flow, which is the gradient of the dual (rate control, eq. 16). The rules
keep levels: a level is the inverse of a summed price. NaN headroom means that a constraint is blind
(it has no fresh reading), and its level is then its ceiling.
"""

from typing import Protocol

import numpy as np

from firmware.grid.coordinator.history import Feedback
from firmware.grid.coordinator.settings import RuleName
from firmware.grid.tree import Flags, Floats, Tree

LOWEST_LEVEL = 1e-6  # the inverse of the highest price that a site accepts; it means no export
NO_LIMIT = 1e6  # the level that stands for a price of zero

# AdaGrad's gamma, a price: the paper's own (rate control, section 6.2). It is the most that a price
# moves in one round. Larger overshoots at first; smaller needs more rounds to reach a high price.
_ADAGRAD_STEP = 0.5
# Lags without congestion, after which AdaGrad's sum of squares starts afresh. Fewer gives
# a full step after every lull; more meets new congestion with a step that has shrunk.
_ADAGRAD_RESET_TIME = 5
# That sum starts at the square of this many times the noise. Less gives noise a whole step.
_ADAGRAD_NOISES = 5.0
# The part of a level that its first bounded fall leaves. Smaller undershoots the level that fits;
# larger needs more rounds to come down to where arrays are limited.
_FIRST_FALL = 0.6
# Each further fall in a row is this many times as deep, on a log scale. At 1 a fall from NO_LIMIT
# takes dozens of rounds; much more drops to nearly zero on the second.
_FALL_GROWTH = 4.0
# The largest fall, over the level it ends at, whose secant is still used. Larger takes the slope
# from far away and overshoots upward; smaller discards good secants, and converges more slowly.
_MAX_SECANT_FALL = 0.4
# The slope is taken to be at least this many times the noise, as a part of what the arrays are
# allowed, up to `_MAX_LEAST_SLOPE` of their weight. Less lets one load or late reading cause a huge
# step; more is slower when few arrays are limited.
_NOISY_SLOPE, _MAX_LEAST_SLOPE = 30.0, 0.6
_MIN_SECANT_MOVE = 1e-10  # part of the level; a secant over less measures only rounding


class Rule(Protocol):
    levels: Floats  # each is held down to the lowest above it

    def update(
        self, headroom: Floats, installed: Floats, ceiling: Floats, feedback: Feedback
    ) -> None:
        """Move the levels by one round. `installed` is the weight below each constraint."""


def make_rule(
    name: RuleName,
    tree: Tree,
    *,
    full_output_level: float,
    step_gain: float,
    start: Floats | None = None,
) -> Rule:
    """Return the named rule. At `full_output_level` every array may export its rating."""
    if name == "level":
        return LevelRule(tree, start)
    return GradientRule(tree, start, full_output_level, step_gain, adaptive=name == "adagrad")


class LevelRule:
    """Fairsun's own rule: Newton's method on the levels, with slopes from secants.

    It takes the place of rate control's eq. 17, and needs no step size, because flow is piecewise
    linear and concave in the level. A constraint's headroom less its children's depends only on
    its own arrays, so each gets a secant that no other's move disturbs. Without a secant the slope
    is the installed weight, which cannot overshoot upward.
    """

    def __init__(self, tree: Tree, start: Floats | None = None) -> None:
        self._tree = tree
        self.levels = np.zeros(len(tree)) if start is None else tree.lowest_above(start)
        self._secant = np.full(len(tree), np.nan)
        self._secant_age = np.zeros(len(tree))
        self._binding: Flags = np.zeros(len(tree), dtype=bool)
        self._falls_in_a_row = np.zeros(len(tree))
        self._last_full_level: Floats | None = None  # the first to try on falling from far above

    def update(
        self, headroom: Floats, installed: Floats, ceiling: Floats, feedback: Feedback
    ) -> None:
        blind = np.isnan(headroom)
        headroom = np.where(blind, 0.0, headroom)
        weight = np.maximum(installed, 1e-9)
        # A rise starts from the lowest level that the reading may reflect, and a fall from the
        # highest, so corrections cannot stack, however the sites' delays are spread.
        overloaded = self._tree.lowest_above(headroom) < 0
        origin = np.where(overloaded, feedback.now.highest, feedback.now.lowest)
        slope = self._own_slopes(feedback, installed, overloaded)
        floor = self._floors(origin, headroom, weight, feedback)
        is_rising, is_falling = feedback.level > origin, feedback.level < origin
        floor = np.where(is_rising, feedback.level, floor)
        waits = (is_rising & self._binding) | (is_falling & (headroom < 0))
        ceiling = np.where(waits & ~blind, np.minimum(ceiling, self.levels), ceiling)
        floor = np.where(blind, ceiling, floor)
        own = self._newton_step(origin, headroom, slope, weight, floor, ceiling)
        self.levels = self._tree.lowest_above(own)
        parent = self._tree.parent
        self._binding = own < np.where(parent < 0, NO_LIMIT, self.levels[parent])

    def _own_slopes(self, feedback: Feedback, installed: Floats, overloaded: Flags) -> Floats:
        """Return the slope of flow against level, for the arrays directly on each constraint.

        A secant is the steepest that the readings allow, so noise and delay only shorten a step.
        """
        now, before, tree = feedback.now, feedback.before, self._tree
        own_weight = np.maximum(installed - tree.children_sum(installed), 0.0)
        change = feedback.flow_change - tree.children_sum(feedback.flow_change)
        noise = np.sqrt(feedback.noise**2 + tree.children_sum(feedback.noise**2))
        rise, fall = now.lowest - before.highest, before.lowest - now.highest
        move = np.maximum(rise, fall)
        moved = move > _MIN_SECANT_MOVE * now.highest
        secant = (np.where(rise > 0, change, -change) + noise) / np.where(moved, move, np.nan)
        # Arrays give a slope between 0 and their weight. Any other means that sun or load changed.
        tolerance = 1e-6 * installed
        plausible = (secant > -tolerance) & (secant < own_weight + tolerance)
        usable = (fall < _MAX_SECANT_FALL * now.highest) | (np.abs(change) < 1e-9 * installed)
        # A long secant is too shallow, which errs downward: safe while an overload lasts.
        least = own_weight * np.minimum(
            _NOISY_SLOPE * noise / np.maximum(installed * now.highest, 1e-9), _MAX_LEAST_SLOPE
        )
        secant = np.maximum(secant, least)
        secant = np.where(plausible & (usable | overloaded), np.clip(secant, 0.0, None), np.nan)
        # It is kept until the slowest constraint above has its reading too.
        self._secant_age = np.where(moved, 0, self._secant_age + 1)
        is_stale = self._secant_age >= -tree.lowest_above(-feedback.lag.astype(np.float64))
        is_stale |= np.abs(feedback.unexplained(installed)) > tolerance
        self._secant = np.where(moved, secant, np.where(is_stale, np.nan, self._secant))
        return np.where(now.lowest >= NO_LIMIT, 0.0, np.fmin(self._secant, own_weight))

    def _floors(
        self, level: Floats, headroom: Floats, weight: Floats, feedback: Feedback
    ) -> Floats:
        """Return the lowest level that each constraint may fall to in this round.

        Where no array is limited, flow does not respond and Newton's step is unbounded. Bound the
        fall instead, and deepen it each time that it proves too little.
        """
        if self._last_full_level is None:
            self._last_full_level = level + np.maximum(headroom, 0.0) / weight
        full = np.abs(headroom) <= 1e-3 * weight * np.minimum(self._last_full_level, level)
        self._last_full_level = np.where(self._binding & full, level, self._last_full_level)
        falling = (headroom < -1e-3 * weight * level) | (
            level < 1.01 * _FIRST_FALL * feedback.before.highest
        )
        falls = np.where(falling, self._falls_in_a_row + 1 / feedback.lag, 0.0)
        self._falls_in_a_row = falls
        part_left = _FIRST_FALL ** (_FALL_GROWTH ** np.clip(falls - 1, 0, 3))
        bound = np.minimum(self._last_full_level, part_left * level)
        return np.asarray(np.maximum(np.minimum(bound, level + headroom / weight), 0.0))

    def _newton_step(
        self,
        origin: Floats,
        flow_change: Floats,
        own_slope: Floats,
        weight: Floats,
        floor: Floats,
        ceiling: Floats,
    ) -> Floats:
        """Return the level at which each flow would change by `flow_change`, from the leaves up."""
        size = len(self._tree)
        binds = self._binding | (flow_change < 0)
        # At level x, a flow changes by offsets + slopes * x. Each layer adds to its parents' line.
        offsets, slopes, levels = -own_slope * origin, own_slope.copy(), np.empty(size)
        for layer in reversed(self._tree.layers):
            start, offset, slope = origin[layer], offsets[layer], slopes[layer]
            residual = flow_change[layer] - (offset + slope * start)
            divisor = np.maximum(slope, 1e-12 * weight[layer])
            flat = divisor < 1e-7 * weight[layer]
            unbounded = np.where(residual < 0, 0.0, NO_LIMIT)
            level = np.where(flat, unbounded, start + residual / divisor)
            levels[layer] = level = np.clip(level, floor[layer], ceiling[layer])
            if (parents := self._tree.parent[layer])[0] >= 0:
                # A child that binds by itself no longer responds to its parent's level.
                bound_change = np.minimum(flow_change[layer], offset + slope * level)
                offsets += np.bincount(parents, np.where(binds[layer], bound_change, offset), size)
                slopes += np.bincount(parents, np.where(binds[layer], 0.0, slope), size)
        return np.maximum(levels, LOWEST_LEVEL)


class GradientRule:
    """Projected gradient descent on the prices (rate control, eq. 17 and Algorithm 2).

    Each price falls by a step times its constraint's headroom, and stops at zero. At a
    `step_gain` of 1 the step is the paper's own.
    """

    def __init__(
        self,
        tree: Tree,
        start: Floats | None,
        full_output_level: float,
        step_gain: float,
        *,
        adaptive: bool,
    ) -> None:
        self._tree, self._adaptive = tree, adaptive
        self._full_output_level, self._step_gain = full_output_level, step_gain
        self.levels = np.full(len(tree), NO_LIMIT) if start is None else tree.lowest_above(start)
        self._sum_of_squares = np.zeros(len(tree))
        self._slack_rounds = np.zeros(len(tree))

    def update(
        self, headroom: Floats, installed: Floats, ceiling: Floats, feedback: Feedback
    ) -> None:
        blind = np.isnan(headroom)
        gradient = np.where(blind, 0.0, headroom)
        if self._adaptive:
            step = self._adagrad_step(gradient, feedback)
        else:
            step = self._fixed_step(installed)
        prices = self._tree.prices(np.where(self.levels < NO_LIMIT, self.levels, np.inf))
        # The same headroom is seen again until a price has taken effect.
        prices = np.maximum(prices - self._step_gain * step * gradient / feedback.lag, 0.0)
        # Steps could never work off the huge price of a spell at zero capacity. At this price the
        # arrays' whole export fits in the headroom, so no higher one is needed.
        safe_prices = installed / np.where(gradient > 0, gradient, np.nan)
        prices = np.fmin(prices, safe_prices)
        summed = self._tree.summed(np.where(blind, 0.0, prices))
        levels = np.minimum(1 / np.maximum(summed, 1 / NO_LIMIT), ceiling)
        self.levels = self._tree.lowest_above(np.maximum(levels, LOWEST_LEVEL))
        slack = (gradient >= 0) & ((prices == 0) | (levels == ceiling))
        self._slack_rounds = np.where(slack, self._slack_rounds + 1, 0)

    def _adagrad_step(self, gradient: Floats, feedback: Feedback) -> Floats:
        """Return gamma over the root of the summed squared gradients (rate control, eq. 19).

        The sum starts afresh at each congestion: a slack night would shrink the step to nothing.
        """
        reset = self._slack_rounds >= _ADAGRAD_RESET_TIME * feedback.lag
        self._sum_of_squares = np.where(reset, 0.0, self._sum_of_squares) + gradient**2
        # With only the paper's epsilon, the first reading's noise would get a whole step.
        epsilon = (_ADAGRAD_NOISES * feedback.noise) ** 2 + 1e-8
        return _ADAGRAD_STEP / np.sqrt(self._sum_of_squares + epsilon)

    def _fixed_step(self, installed: Floats) -> Floats:
        """Return a step just inside the bound that ensures convergence (rate control, eq. 18).

        The bound is 2 / (curvature x path length x arrays), with the arrays counted by weight.
        """
        bound = 2 / (self._full_output_level**2 * installed.max() * len(self._tree.layers))
        return np.full(len(self._tree), 0.999 * bound)
