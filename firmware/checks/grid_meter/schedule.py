"""When a test step is worth its cost."""

import math
from typing import Literal

from firmware.checks.debounce import Debounce
from firmware.checks.grid_meter.response import CHANCE_FACTOR, answer_of
from firmware.checks.grid_meter.witnesses import Flows, Witnesses

Reason = Literal["suspicion", "precaution"]
"""A suspicion rests on something that a healthy meter seldom shows."""

# Seconds unchanged before a test. Less tests a meter that only updates slowly; more, and the
# fallback would not come within a minute.
UNCHANGED_S = 15.0
# Seconds from a hint of trouble to its test, in which the change behind the hint runs its course.
_HINT_S = 5.0
# The same for import that would be export over the limit if the meter were reversed. It is longer,
# since the balance takes time to vouch for the sign, and the export loop to follow a load.
_EXPOSED_S = 18.0
_FOLLOWING_S, _FOLLOWING_SETTLES = 8.0, 2.0  # with a slow device, the loop's time is these together
# Seconds between tests. Less costs energy; more leaves a fault unfound, or a mended meter unused.
_SOONEST_S = 30.0  # for a meter that is doubted, or that stands still
_FOR_A_PAUSED_ARRAY_S = 300.0  # a stuck reading looks like an array at rest on its limit
_ROUTINE_S = 1800.0  # a loose clamp shows noise, and so looks like a site at rest
# A jump from export to import may be the meter's sign turning if it is centred on zero to within
# this part of its size. More takes each kettle for one; less misses a turn under a noisy load.
_CENTRED = 0.3


class StepSchedule:
    """`margin_w` is how far a limit may be passed unnoticed; `settle_s` is a command's delay."""

    def __init__(self, margin_w: float, settle_s: float) -> None:
        self._margin_w = margin_w
        self._settle_s = settle_s
        self._unanswered_s = self._untested_s = self._back_off_s = 0.0
        exposed_s = max(_EXPOSED_S, _FOLLOWING_S + _FOLLOWING_SETTLES * settle_s)
        self._exposed = Debounce(exposed_s, recovery=0.5)
        self._sign_holds_s = 0.0  # in one spell of such import; it grows, as answers may be chance
        self._drift_from: Flows | None = None
        self._sign_unseen_s = math.inf
        self._may_be_reversed = True  # until it answers, and again once it could have turned
        self._last_grid_w = 0.0
        self._at_rest_s = self._rests_at_w = 0.0
        self._hint_due_in_s = math.inf

    @property
    def has_just_moved(self) -> bool:
        """Whether it answered so lately that no test for a pause has had time to fail."""
        return self._unanswered_s < 3 * UNCHANGED_S

    def hint(self, *, at_once: bool = False) -> None:
        self._hint_due_in_s = min(self._hint_due_in_s, 0.0 if at_once else _HINT_S)

    def note_movement(self) -> None:
        """It has followed a change that happened by itself, so it is neither stuck nor deaf."""
        self._unanswered_s = 0.0

    def note_answer(self) -> None:
        self._unanswered_s = self._back_off_s = 0.0
        self._hint_due_in_s = math.inf
        self._may_be_reversed = False
        self._sign_holds_s = min(max(4 * self._sign_holds_s, _EXPOSED_S * 3), _ROUTINE_S)

    def note_test(self, *, was_unclear: bool = False) -> None:
        self._untested_s, self._hint_due_in_s = 0.0, math.inf
        if was_unclear:
            self._back_off_s = min(max(2 * self._back_off_s, self._settle_s), _ROUTINE_S)

    def reason(
        self,
        step_s: float,
        now: Witnesses,
        *,
        unchanged_s: float,
        has_paused: bool,
        doubted: bool,
        sign_is_known: bool,
        step_w: float,
    ) -> Reason | None:
        """Return why a test is due, if one is. Call it once a cycle.

        `unchanged_s` is 0 for a pause that nothing depends on. `has_paused` is true of one that is
        far longer than this meter's usual.
        """
        self._unanswered_s += step_s
        self._untested_s += step_s
        self._hint_due_in_s -= step_s
        self._at_rest_s += step_s
        if abs(now.flows.grid_w - self._rests_at_w) > 2 * self._margin_w:
            self._at_rest_s, self._rests_at_w = 0.0, now.flows.grid_w
        limit_w = math.inf if now.export_limit_w is None else now.export_limit_w
        # Without a residual, some of the site's output may be unseen.
        most_w = now.flows.output_w if now.residual else math.inf
        is_exposed = limit_w + self._margin_w < now.flows.grid_w <= most_w + 2 * self._margin_w
        if not self._exposed.update(is_exposed and not sign_is_known, step_s):
            self._sign_holds_s = 0.0
        self._watch_jump(now.flows.grid_w)
        self._watch_drift(step_s, now.flows if is_exposed else None, step_w)
        if doubted:
            # Only at zero can a healthy meter stay where it is: a battery may hold it there.
            may_be_mended = unchanged_s < self._untested_s or not now.flows.grid_w
            return "suspicion" if may_be_mended and self._untested_s >= _SOONEST_S else None
        if self._untested_s < self._back_off_s:
            return None
        is_still = min(unchanged_s, self._unanswered_s) >= UNCHANGED_S
        is_still &= self._untested_s >= _SOONEST_S
        is_at_rest = min(self._at_rest_s, self._unanswered_s) >= _ROUTINE_S and most_w > limit_w
        is_array_due = now.array_has_paused and self._untested_s >= _FOR_A_PAUSED_ARRAY_S
        is_sign_old = self._untested_s >= self._sign_holds_s and self._sign_unseen_s >= _EXPOSED_S
        is_sign_due = is_exposed and self._exposed.is_on and is_sign_old
        if (
            self._hint_due_in_s <= 0
            or (is_sign_due and self._may_be_reversed)
            or (is_still and has_paused)
            or (is_at_rest and abs(now.flows.grid_w) < self._margin_w)  # as from a loose clamp
        ):
            return "suspicion"
        is_due = is_sign_due or is_still or is_at_rest or (is_array_due and most_w > limit_w)
        return "precaution" if is_due else None

    def _watch_jump(self, grid_w: float) -> None:
        last_w, self._last_grid_w = self._last_grid_w, grid_w
        is_centred = abs(grid_w + last_w) < _CENTRED * (grid_w - last_w)
        self._may_be_reversed |= is_centred and grid_w > self._margin_w

    def _watch_drift(self, step_s: float, flows: Flows | None, step_w: float) -> None:
        """Sun that drifts by a step shows the sign for nothing, just when a test costs most."""
        self._sign_unseen_s += step_s
        before = self._drift_from
        if before and flows:
            if abs(flows.output_w - before.output_w) < step_w:
                return
            if answer_of(before, flows, step_w, CHANCE_FACTOR) == "right":
                self._sign_unseen_s, self._may_be_reversed = 0.0, False
            elif flows.output_w > before.output_w:  # which is how a reversed meter does harm
                self._may_be_reversed = True
        self._drift_from = flows
