"""The verdict on the grid meter, from all the evidence and from test steps."""

from typing import Literal

from drivers.hal import Finding, MeterReading
from firmware.checks.grid_meter.response import Answer, Watch
from firmware.checks.grid_meter.schedule import UNCHANGED_S, StepSchedule
from firmware.checks.grid_meter.sign import MISFIT_S, SignEvidence
from firmware.checks.grid_meter.step_test import StepTest
from firmware.checks.grid_meter.stuck import StuckEvidence
from firmware.checks.grid_meter.witnesses import LEAST_STEP_W, Caps, Witnesses
from firmware.checks.signal import Signal

_Doubt = Literal["stuck", "deaf", "reversed"]
_ANSWERS: dict[_Doubt | None, Answer] = {"stuck": "none", "deaf": "none", "reversed": "reversed"}


class GridMeterCheck:
    """`settle_s` is the longest from a command until every reading shows it."""

    def __init__(self, signal: Signal[MeterReading], usual_step_w: float, settle_s: float):
        self.signal = signal
        self.caps: Caps | None = None  # what control must keep to, for a test or for want of one
        self._step_w = usual_step_w
        self._settle_s = settle_s
        self._watch = Watch(settle_s, usual_step_w)
        self._sign = SignEvidence()
        self._stuck = StuckEvidence(near_zero_w=usual_step_w)
        self._schedule = StepSchedule(margin_w=usual_step_w / 2, settle_s=settle_s)
        self._test: StepTest | None = None
        self._sources = 0
        self._doubt: _Doubt | None = None
        self._seen = ""
        self._doubted_at_w = 0.0
        self._has_diverter = False  # or any other load that soaks up small steps
        self._has_answered_the_balance = False  # so a misfit is not this meter's

    @property
    def is_doubted(self) -> bool:
        return self._doubt is not None

    @property
    def is_testing(self) -> bool:
        return self._test is not None

    @property
    def is_suspect(self) -> bool:
        """Whether its reading would spoil a verdict on another part."""
        is_implicated = self._sign.has_long_fitted_only_reversed.is_on
        is_implicated &= not self._has_answered_the_balance
        return self.is_doubted or self.signal.is_frozen or is_implicated

    @property
    def shows_unknown_source(self) -> bool:
        """Whether more leaves the site than it makes, and this meter is not the cause."""
        is_failing_a_test = self._test is not None and self._test.went_unanswered
        return self._sign.surplus_implicates_arrays.is_on and not (self._doubt or is_failing_a_test)

    @property
    def shows_surplus(self) -> bool:
        return self._sign.surplus.is_on and not self.signal.is_frozen

    def update(self, step_s: float, now: Witnesses | None) -> None:
        """`now` is None while the meter gives no reading, or the steps are too long to judge."""
        if now is None or now.sources != self._sources:
            self._sources = now.sources if now else 0
            self._test = self.caps = None
            self._stuck.forget()
            self._watch.forget()
            return
        is_dead_band = not now.flows.grid_w and self._schedule.has_just_moved
        self.signal.is_pause_expected = (
            is_dead_band or not self.signal.has_varied or self._is_vouched_for(now)
        )
        # Loads cannot hide a step from a meter that shows nothing at all.
        is_unchanged = self.signal.unchanged_s >= UNCHANGED_S and not self._is_vouched_for(now)
        least_w = LEAST_STEP_W if is_unchanged else self._watch.least_step_w
        can_test = now.cuttable.total_w >= 2 * least_w
        self._weigh_response(step_s, now, can_test)
        self._weigh_sign(step_s, now, can_test)
        self._weigh_freeze(step_s, now, can_test)
        lacks_a_test = self._run_tests(step_s, now, can_test) or (is_unchanged and not can_test)
        self.caps = self._test.caps if self._test else None
        if lacks_a_test and not self._test and now.export_limit_w is not None:
            # The arrays' readings may be false too. This is enough to test with, if they are not.
            self.caps = Caps(3 * self._watch.step_w, None)
            is_long = self.signal.is_frozen and self.signal.unchanged_s >= MISFIT_S + UNCHANGED_S
            self._stuck.is_stuck |= is_long and now.flows.grid_w != 0  # which may be a dead band

    def finding(self) -> Finding | None:
        name = self.signal.name
        if self._doubt and self.signal.reading:
            remedy = (
                "Turn its clamp round, or change `invert` under [meter]."
                if self._doubt == "reversed"
                else "Check its clamps, and restart it. It is trusted again once it answers."
            )
            return Finding(name, "fault", f"{self._seen} It counts as lost.", remedy)
        if self._sign.surplus_needs_warning.is_on and self.signal.reading:
            message = f"Shows {self._sign.surplus_w:.0f} W more leaving the site than it makes."
            remedy = (
                "Add any generator that is missing from the site file, and run "
                "`fairsun check --commission` to test each meter's sign and scale."
            )
            return Finding(name, "warning", message, remedy)
        return self.signal.finding("Check its clamps, and restart it.")

    def _weigh_response(self, step_s: float, now: Witnesses, can_test: bool) -> None:
        watch = self._watch
        answer = watch.update(step_s, now.flows)
        if answer in ("reversed", "mirrored"):
            self._has_answered_the_balance = False
        if answer == "right":
            self._schedule.note_movement()
            # It may be chance. That cannot make a deaf meter move, but can hide a reversed one.
            is_only_evidence = now.cuttable.solar_w is None and not can_test and watch.shows_right
            if is_only_evidence or self._doubt in ("stuck", "deaf"):
                self._trust()
        elif answer and watch.shows_reversed and not can_test:
            self._distrust("reversed", "Moves the wrong way when the solar power changes.")
        elif answer:
            is_unanswered = answer == "none" and not self._has_diverter
            if is_unanswered or answer == "mirrored" or watch.suggests_reversed:
                self._schedule.hint()

    def _weigh_sign(self, step_s: float, now: Witnesses, can_test: bool) -> None:
        sign = self._sign
        sign.update(step_s, now.residual, now.flows.grid_w)
        if sign.fits_only_as_read.is_on and self._doubt == "reversed":
            self._trust()
        if not (sign.surplus.is_on or sign.fits_only_reversed.is_on):
            self._has_answered_the_balance = False
        elif not self._has_answered_the_balance:
            # A new common load can mimic a reversed meter, but cannot leave a surplus.
            is_seconded = sign.surplus.is_on and sign.fits_only_reversed.is_on
            is_seconded &= self._watch.reversed_ago_s < MISFIT_S
            is_implicated = sign.has_long_fitted_only_reversed.is_on and not can_test
            if (is_seconded or is_implicated) and not self.signal.is_frozen:
                seen = f"Reads {now.flows.grid_w:.0f} W, and the other meters show the opposite."
                self._distrust("reversed", seen)
            else:
                self._schedule.hint(at_once=True)

    def _weigh_freeze(self, step_s: float, now: Witnesses, can_test: bool) -> None:
        signal = self.signal
        has_changed = signal.unchanged_s <= step_s
        self._stuck.update(
            step_s, now, has_changed=has_changed, is_frozen=signal.is_frozen, can_test=can_test
        )
        if self._stuck.is_stuck and signal.unchanged_s >= UNCHANGED_S / 2:
            self._distrust("stuck", f"{signal.pause_in_words()}.")
        elif self._doubt == "stuck" and not self._stuck.is_stuck:
            self._trust()

    def _run_tests(self, step_s: float, now: Witnesses, can_test: bool) -> bool:
        """Return whether a test is due that cannot be made, for want of any output to lower."""
        if self._test and (answer := self._test.update(step_s, now.flows, now.cuttable)):
            self._conclude(answer, now)
        if self._doubt == "deaf" and not can_test and self._has_moved(now):
            self._trust()
        # With no test to tell a dead band from a fault, the battery's own meter must do.
        if self._doubt == "stuck" and not can_test and now.battery_vouches and not now.flows.grid_w:
            self._trust()
        is_pause_a_risk = now.export_limit_w is not None or self.signal.is_frozen
        reason = self._schedule.reason(
            step_s,
            now,
            unchanged_s=self.signal.unchanged_s if is_pause_a_risk else 0.0,
            has_paused=self.signal.has_paused,
            doubted=self.is_doubted,
            sign_is_known=self._sign.fits_only_as_read.is_on,
            step_w=self._watch.step_w,
        )
        is_due = reason is not None and not (self._test or self._is_vouched_for(now))
        cuttable = now.cuttable
        if reason == "precaution" and now.array_spares_flash:
            cuttable = cuttable._replace(solar_w=None)
            if cuttable.total_w < 2 * self._watch.step_w:
                return False
        if is_due and can_test:
            step_w = min(self._watch.step_w, cuttable.total_w / 2)
            self._test = StepTest(
                now.flows, cuttable, step_w, self._settle_s + 1, doubt=_ANSWERS.get(self._doubt)
            )
            self._stuck.battery_has_compensated = False
        return is_due and not can_test

    def _conclude(self, answer: Answer, now: Witnesses) -> None:
        # A silent battery may have made up for the step, but would leave some noise.
        may_have_compensated = now.battery == "silent" and not self.signal.is_frozen
        if answer == "none" and (self._stuck.battery_has_compensated or may_have_compensated):
            answer = "unclear"
        if answer == "reversed":
            self._distrust("reversed", "Showed more export when the site's output was lowered.")
        elif answer == "none" and self._doubt != "stuck":
            self._distrust("deaf", "Did not move when the site's output was lowered.")
        elif answer == "right":
            self._watch.acquit()
            self._trust()
        elif self._doubt == "deaf" and self._has_moved(now):
            self._trust()
        self._test = None
        self._schedule.note_test(was_unclear=answer == "unclear")

    def _is_vouched_for(self, now: Witnesses) -> bool:
        return now.battery_vouches and abs(now.flows.grid_w) < self._step_w / 2 and not self._doubt

    def _has_moved(self, now: Witnesses) -> bool:
        return abs(now.flows.grid_w - self._doubted_at_w) > self._step_w

    def _distrust(self, doubt: _Doubt, seen: str) -> None:
        if self._doubt is None:
            self._test = None
            self._schedule.note_test()
        if self._doubt != doubt:
            self._sign.fits_only_as_read.reset()
        self._doubt, self._seen = doubt, seen
        self._doubted_at_w = self.signal.reading.power_w if self.signal.reading else 0.0

    def _trust(self) -> None:
        if self._doubt:
            self._sign.reset()
        if self._test:
            self._has_diverter = self._test.went_unanswered and not self._doubt
            self._schedule.note_test()
        self._doubt = self._test = None
        self._stuck.is_stuck = False
        self._has_answered_the_balance = True
        self._schedule.note_answer()
