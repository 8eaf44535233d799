"""A test step: the site lowers its own output on purpose, and the grid meter must show it."""

import math

from firmware.checks.grid_meter.response import NO_ANSWER, Answer, answer_of, grid_range_w
from firmware.checks.grid_meter.witnesses import Caps, Cuttable, Flows
from firmware.checks.part import DISAGREEMENT_S

# Each stage cuts this many steps more. The last cuts everything, which also outdoes a diverter or
# a car that follows the sun. A healthy meter ends the test in the first.
_STAGE_CUTS = (1.0, 3.0, math.inf)
# The meter's change is within this factor of the output's. Wider takes a load that happened to
# switch for an answer; narrower fails a meter with a poor clamp.
_FACTOR = 1.7
# A jump of this many times the step, between two samples, is a load that switched. Less could
# discard the answer itself; at 2, such a load would pass for the opposite answer.
_LOAD_JUMP = 1.5
# Seconds for which an answer must stand to end its stage early. Less could be noise, or a late
# reading of what happened before the stage; more costs energy.
_STANDS_S = 3.0
# Stages that are repeated, because the loads moved in them, before a test gives up.
_SPOILT_STAGES = 3


class StepTest:
    """Lowers the output in stages until the meter answers: the battery's first, as that is free.

    `stage_s` is the longest from a command until every reading shows it.
    """

    def __init__(
        self,
        flows: Flows,
        cuttable: Cuttable,
        step_w: float,
        stage_s: float,
        *,
        doubt: Answer | None,
    ) -> None:
        """`doubt` is the answer that it gave before, if it is doubted. Small steps then do."""
        self._cuts = _STAGE_CUTS[:1] if doubt else _STAGE_CUTS
        self._step_w = step_w
        self._stage_s = stage_s
        self._size = 0  # its place among the cuts
        self._battery_rose = False  # in an earlier stage, so its own reading may be reversed
        self._answers: list[Answer] = [doubt] if doubt else []
        self._begin_stage(flows, cuttable)

    def _begin_stage(self, flows: Flows, cuttable: Cuttable) -> None:
        self._seen = [flows]
        self._elapsed_s: float = 0.0
        self._stood_s: float = 0.0
        self._switched_w = 0.0
        self._last_answer: Answer = "unclear"
        if self._size:  # a battery that is nearly full may have refused to charge faster
            cuttable = cuttable._replace(battery_floor_w=0.0)
        self._cut_w = cut_w = min(self._cuts[self._size] * self._step_w, cuttable.total_w)
        solar_w, battery_w, _ = cuttable
        battery_cut_w = min(cut_w, cuttable.battery_room_w)
        # Even with no cut, the battery is held: following the load, it would undo the step.
        self.caps = Caps(
            None if solar_w is None else max(solar_w - (cut_w - battery_cut_w), 0.0),
            None if battery_w is None else battery_w - battery_cut_w,
        )

    @property
    def went_unanswered(self) -> bool:
        """Whether the meter did not move in some stage."""
        return "none" in self._answers

    def update(self, step_s: float, flows: Flows, cuttable: Cuttable) -> Answer | None:
        """Return the verdict, or None while the test goes on."""
        first = self._seen[0]
        moved_w = abs(flows.output_w - first.output_w)
        jump_w = flows.grid_w - self._seen[-1].grid_w
        # Earlier commands may raise the output first, and it then falls by that much more.
        risen_w = max(each.output_w for each in self._seen) - first.output_w
        if abs(jump_w) > _LOAD_JUMP * max(self._cut_w + risen_w, moved_w):
            self._switched_w += jump_w
        self._seen.append(flows)
        grid_w = flows.grid_w - self._switched_w
        answer = answer_of(first, flows._replace(grid_w=grid_w), self._step_w / 2, _FACTOR)
        if answer == "reversed" and (flows.output_w > first.output_w or self._battery_rose):
            answer = "unclear"  # the output was told to fall, so it may be that reading which lies
        # Readings taken on a ramp are not of one moment, and their skew can pass for the answer.
        # A true meter would not have risen and fallen back with the output.
        fell_back_w = max(each.grid_w for each in self._seen) - flows.grid_w
        is_skewed = min(risen_w, fell_back_w) > self._cut_w
        if answer == "right" and is_skewed:
            answer = "unclear"
        # A diverter hides part of even the largest cut.
        if self.went_unanswered and grid_w > first.grid_w + self._step_w:
            return "right"
        self._elapsed_s += step_s
        is_standing = answer != "unclear" and answer == self._last_answer
        self._stood_s, self._last_answer = self._stood_s + step_s if is_standing else 0.0, answer
        has_moved = moved_w >= self._step_w / 2
        # An output that ignores even the last cut is left under it until its own check names it.
        is_ignored = not has_moved and self._cuts[self._size] == math.inf
        longest_s = self._stage_s + (DISAGREEMENT_S if is_ignored else 0.0)
        if self._elapsed_s < longest_s and self._stood_s < _STANDS_S:
            return None
        is_told_to_fall = self.caps.battery_w is not None
        self._battery_rose |= is_told_to_fall and flows.battery_w > first.battery_w + self._step_w
        if has_moved:
            self._answers.append(
                "none" if grid_range_w(self._seen) < NO_ANSWER * moved_w else answer
            )
        # One stage can be spoilt by a load that moved just then; two alike are no chance.
        is_unopposed = answer == "right" and "reversed" not in self._answers
        if is_unopposed or (answer != "unclear" and self._answers.count(answer) > 1):
            return answer
        # A step that drowned in noise grows too, but never to the cut of everything.
        has_drowned = answer == "unclear" and self._size + 2 < len(self._cuts)
        has_drowned &= not is_skewed
        self._size += not has_moved or has_drowned or self._answers[-1] == "none"
        if self._size < len(self._cuts) and self._answers.count("unclear") <= _SPOILT_STAGES:
            self._begin_stage(flows, cuttable)
            # With nothing left to cut, the cuts so far are worth holding only against a suspect.
            if self._cut_w >= self._step_w / 2 or set(self._answers) - {"unclear"}:
                return None
        return "none" if self._answers[-2:] == ["none", "none"] else "unclear"
