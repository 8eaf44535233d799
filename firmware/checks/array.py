"""An array: whether it keeps to its limit, and whether its reading lives."""

import math

from msgspec.structs import replace

from drivers.hal import ArrayReading, Finding
from firmware.checks.debounce import Debounce
from firmware.checks.part import DISAGREEMENT_S, PartCheck, RecentCommands
from firmware.checks.residual import Residual
from firmware.checks.signal import Signal

# How closely an array holds a limit, as parts of its rating and of the limit. Less accuses an
# inverter that takes whole percents; more lets it pass the site's limit unnamed.
_OF_RATING, _OF_LIMIT = 0.02, 0.03
# The coarsest step in which an array takes a limit, as a part of its rating. Less takes one that
# rests on a whole percent for stuck; more leaves a stuck reading unmarked in the books.
_LIMIT_STEP = 0.0105
# A fall to zero from under this part of the rating is dusk, not a lost sensor.
_DUSK = 0.02
# Seconds for which a zero stays in doubt after the other meters last contradicted it.
_ZERO_DOUBT_S = 240.0


class ArrayCheck(PartCheck[ArrayReading]):
    """`settle_s` is the longest from a new limit until the reading shows it."""

    _FROZEN_REMEDY = "Check that it is running, and that its own display agrees."

    def __init__(
        self, signal: Signal[ArrayReading], residual: Residual, rated_w: float, settle_s: float
    ) -> None:
        super().__init__(signal, residual)
        self.is_free = False  # it is seen, and no limit hides its sun
        self._rated_w = rated_w
        self._settle_s = settle_s
        self._limits = RecentCommands(settle_s)
        self._is_over = Debounce(DISAGREEMENT_S)
        self._over_unmoved_s = 0.0
        self._last_seen: tuple[float, float] = (0.0, 0.0)  # its power and limit, while over
        # The lowest and highest limits that have had time to act, since its reading last changed.
        self._settled_limits_w = math.inf, -math.inf
        self._last_power_w = 0.0
        self._is_known_to_rest = self._was_resting = False
        self._zero_is_expected = True
        self._zero_doubted_for_s = 0.0

    @property
    def is_sound(self) -> bool:
        """A sudden zero speaks against it at once, before that has lasted enough to be frozen."""
        is_zero = self.signal.reading is not None and self.signal.reading.power_w == 0
        is_sudden = is_zero and not (self._zero_is_expected or self.signal.is_pause_expected)
        return super().is_sound and not is_sudden

    @property
    def ignores_limit(self) -> bool:
        return self._is_over.is_on or self._over_unmoved_s >= self._settle_s + DISAGREEMENT_S

    @property
    def spares_flash(self) -> bool:
        return self.signal.reading is not None and self.signal.reading.spares_flash

    @property
    def is_untested_pause(self) -> bool:
        """Whether it rests at its limit, as a stuck reading would, and is not known to do so."""
        reading = self.signal.reading
        is_running = reading is not None and reading.power_w > 0
        return is_running and self.signal.has_paused and not self._is_known_to_rest

    def take(self, now_s: float, step_s: float, sample: ArrayReading | None) -> None:
        """What an idle array draws is load, so a small negative reading is judged as a zero."""
        if sample and self.signal.rating.lowest_w <= sample.power_w < 0:
            sample = replace(sample, power_w=0.0)
        self.signal.update(now_s, step_s, sample)

    def update(self, step_s: float, limit_w: float | None, *, others_are_trusted: bool) -> None:
        """`limit_w` is the one sent last."""
        signal, reading = self.signal, self.signal.reading
        self._zero_doubted_for_s = max(self._zero_doubted_for_s - step_s, 0.0)
        limit_w = math.inf if limit_w is None else limit_w
        lowest_w, highest_w = self._limits.add(step_s, limit_w)
        self._note_settled_limits(step_s, lowest_w, highest_w)
        self.is_free = reading is not None and reading.power_w < lowest_w and not signal.is_frozen
        if reading is None:
            self._is_over.reset()
            self._over_unmoved_s = 0.0
        else:
            # A hybrid's limit is on its output, so what charges its battery comes on top.
            highest_w, limit_w = (max(w, -reading.battery_w) for w in (highest_w, limit_w))
            self._judge_obedience(step_s, reading.power_w, limit_w, highest_w)
            signal.is_pause_expected = self._is_pause_expected(reading, lowest_w, highest_w)
        self._is_known_to_rest |= self._was_resting and not signal.has_paused
        self._was_resting = self.is_untested_pause
        self._judge_freeze(step_s, others_are_trusted, lowest_w)

    def doubt_zero(self) -> None:
        """Stop taking its present zero, if it reads one, for night."""
        self._zero_doubted_for_s = _ZERO_DOUBT_S

    def finding(self) -> Finding | None:
        if self.is_doubted or not self.ignores_limit:
            return super().finding()
        power_w, limit_w = self._last_seen
        message = f"Reads {power_w:.0f} W although it is limited to {limit_w:.0f} W."
        remedy = (
            "Check that control by Modbus is on, that nothing else sets its limit, and that "
            "`delay_s` is long enough. If its own display shows less, restart it."
        )
        return Finding(self.signal.name, "fault", message, remedy)

    def _tolerance_w(self, limit_w: float) -> float:
        return _OF_RATING * self._rated_w + _OF_LIMIT * min(limit_w, self._rated_w)

    def _note_settled_limits(self, step_s: float, lowest_w: float, highest_w: float) -> None:
        least_w, most_w = self._settled_limits_w
        if self.signal.unchanged_s <= step_s or self.signal.reading is None:
            least_w, most_w = math.inf, -math.inf
        clipping_w = self._rated_w - self._tolerance_w(self._rated_w)
        self._settled_limits_w = min(least_w, highest_w), max(most_w, min(lowest_w, clipping_w))

    def _has_missed_a_new_limit(self, reading: ArrayReading) -> bool:
        """Whether its limit has moved so far that a reading at rest on it would have moved too."""
        if reading.wears_flash or reading.held_by or reading.battery_w:
            return False
        least_w, most_w = self._settled_limits_w
        return most_w - least_w > _LIMIT_STEP * self._rated_w + self.signal.resolution_w

    def _judge_obedience(
        self, step_s: float, power_w: float, limit_w: float, highest_w: float
    ) -> None:
        self._is_over.update(power_w > highest_w + self._tolerance_w(highest_w), step_s)
        # A stuck reading makes the export loop swing, so no one limit lasts. Add up the low ones.
        if self.signal.unchanged_s <= step_s:
            self._over_unmoved_s = 0.0
        if power_w > limit_w + self._tolerance_w(limit_w):
            self._over_unmoved_s += step_s
            self._last_seen = power_w, limit_w

    def _is_pause_expected(self, reading: ArrayReading, lowest_w: float, highest_w: float) -> bool:
        """Whether it is at its limit, at its rating, or at zero for a reason."""
        power_w = reading.power_w
        if power_w == 0:
            if self._last_power_w:
                from_w = min(self._last_power_w, lowest_w)
                self._zero_is_expected = from_w <= _DUSK * self._rated_w
            self._last_power_w = 0.0
            if self.is_doubted:
                self.doubt_zero()
            is_expected = self._zero_is_expected or self._has_truly_stopped
            # A stage that runs Fairsun's own power loop checks its sensors itself.
            is_stage = reading.available_w is not None or reading.state == "fault"
            return (is_expected and not self._zero_doubted_for_s) or is_stage
        self._last_power_w, self._zero_doubted_for_s = power_w, 0.0
        # By a limit of its own, or by one that it keeps below the one sent, to spare its flash.
        if reading.state == "limited" and (highest_w == math.inf or reading.spares_flash):
            return True
        lowest_w, highest_w = min(lowest_w, self._rated_w), min(highest_w, self._rated_w)
        tolerance_w = self._tolerance_w(highest_w)
        is_at_limit = lowest_w - tolerance_w <= power_w <= highest_w + tolerance_w
        return is_at_limit and not self._has_missed_a_new_limit(reading)
