"""What one part's readings can show by themselves: a wild sample, or a frozen value."""

import math
from typing import Generic, NamedTuple, TypeVar

from drivers.hal import ArrayReading, BatteryReading, Finding, MeterReading

Reading = TypeVar("Reading", ArrayReading, BatteryReading, MeterReading)

# Samples in a row that bear out a power beyond a guessed rating. More delay a real step; with
# fewer, a glitch that spans two polls gets through.
_CONFIRMING_SAMPLES = 3
# No guess at a rating is wrong by more than this factor.
_WORST_GUESS = 10.0

# The least age, in seconds, at which a reading is late. A slow meter is given two of its intervals.
_LATE_S = 5.0
# A reading is frozen after this many seconds unchanged, and this many times its longest pause so
# far. Less takes a quiet home for a fault; more leaves a fault unmarked in the books for longer.
_FROZEN_S, _FROZEN_PAUSES = 20.0, 10.0
# The same for a warning, when no other meter bears the fault out.
_WARNING_S, _WARNING_PAUSES = 300.0, 100.0
# Changes to see before judging pauses: a source that never varies has none to compare.
_CHANGES_TO_LEARN = 20
# The most that one pause may multiply the longest so far, so that a fault does not teach the
# check to overlook the next.
_PAUSE_GROWTH = 4.0
_PAUSE_MEMORY_S = 7 * 86_400.0


RAISE_MAX_W = "Check its `profile` or `scale`. If the reading is true, raise its `max_w`."


class Rating(NamedTuple):
    """The powers that a part can carry, signed as in `hal.py`."""

    lowest_w: float
    highest_w: float
    is_guess: bool = False  # no setting gives it, so a lasting reading may pass it
    jump_w: float = math.inf  # a larger change is believed only when the next sample bears it out

    def unless_given(self, max_w: float | None) -> "Rating":
        """Return this guess, or the rating that a meter's `max_w` states."""
        return self if max_w is None else Rating(-max_w, max_w, jump_w=self.jump_w)


class Signal(Generic[Reading]):
    """One part's readings, less those beyond its rating. `remedy` is for when that lasts."""

    def __init__(self, name: str, rating: Rating, max_age_s: float, remedy: str) -> None:
        self.name = name
        self.believed: Reading | None = None  # the newest, however old
        self.reading: Reading | None = None  # the same, while it is fresh
        self.unchanged_s = 0.0
        self.last_change_w = 0.0
        self.resolution_w = math.inf  # the smallest change so far
        self.has_paused = False  # unchanged for far longer than is usual, whatever the cause
        self.is_late = False  # it has missed its turn, though its last reading is not yet too old
        self.interval_s = 0.0  # between its last two samples
        self.is_pause_expected = False  # its check sets this while it knows a reason for one
        self.rating = rating
        self._max_age_s = max_age_s
        self._remedy = remedy
        self._sample: Reading | None = None  # the newest, believed or not
        self._samples_beyond = 0
        self._power_w: float | None = None
        self._changes = 0
        self._longest_pause_s = 0.0

    def update(self, now_s: float, step_s: float, sample: Reading | None) -> Reading | None:
        """Return the newest believable reading, or None if that is too old."""
        last = self._sample
        if sample is None:
            self.believed = self._sample = None
        elif last is None or sample.at_s != last.at_s:
            self.interval_s = sample.at_s - last.at_s if last else self.interval_s
            if self._is_believable(sample.power_w):
                self.believed = sample
                self._note_change(sample.power_w)
            self._sample = sample
        believed = self.believed
        self.reading = believed if believed and now_s - believed.at_s <= self._max_age_s else None
        age_s = now_s - believed.at_s if believed else 0.0
        self.is_late = self.reading is not None and age_s > max(_LATE_S, 2 * self.interval_s)
        if self.reading and not self.is_late:
            self.unchanged_s += step_s
        self.has_paused = self.unchanged_s >= _FROZEN_S and self._has_outlasted(_FROZEN_PAUSES)
        return self.reading

    @property
    def has_varied(self) -> bool:
        return self._changes > 0

    @property
    def is_frozen(self) -> bool:
        return self.has_paused and not self.is_pause_expected

    def finding(self, frozen_remedy: str) -> Finding | None:
        if self._sample and self._sample is not self.believed and not self.reading:
            lowest_w, highest_w, *_ = self.rating
            message = (
                f"Reads {self._sample.power_w:.0f} W, outside its rating of {lowest_w:.0f} to "
                f"{highest_w:.0f} W, so it counts as lost."
            )
            return Finding(self.name, "fault", message, self._remedy)
        is_long = self.unchanged_s >= _WARNING_S and self._has_outlasted(_WARNING_PAUSES)
        if is_long and self.is_frozen:
            return Finding(self.name, "warning", f"{self.pause_in_words()}.", frozen_remedy)
        return None

    def pause_in_words(self) -> str:
        return f"Has read exactly {self._power_w:.0f} W for {duration_in_words(self.unchanged_s)}"

    def _is_believable(self, power_w: float) -> bool:
        lowest_w, highest_w, is_guess, jump_w = self.rating
        if lowest_w <= power_w <= highest_w:
            self._samples_beyond = 0
            # A slow meter's next sample is too long to wait for.
            if not (self.believed and self._sample) or self.interval_s > _LATE_S:
                return True
            nearest_w = min(
                abs(power_w - self.believed.power_w), abs(power_w - self._sample.power_w)
            )
            return nearest_w <= jump_w
        if not (is_guess and _WORST_GUESS * lowest_w <= power_w <= _WORST_GUESS * highest_w):
            self._samples_beyond = 0
            return False
        is_like_the_last = self._sample and abs(power_w - self._sample.power_w) <= highest_w
        self._samples_beyond = self._samples_beyond + 1 if is_like_the_last else 1
        return self._samples_beyond >= _CONFIRMING_SAMPLES

    def _note_change(self, power_w: float) -> None:
        if power_w == self._power_w:
            return
        if self._power_w and not self.is_pause_expected:
            longest_s = self._longest_pause_s * math.exp(-self.unchanged_s / _PAUSE_MEMORY_S)
            most_s = _PAUSE_GROWTH * longest_s or math.inf
            self._longest_pause_s = max(longest_s, min(self.unchanged_s, most_s))
        self._changes += self._power_w is not None
        self.last_change_w = 0.0 if self._power_w is None else power_w - self._power_w
        self.resolution_w = min(self.resolution_w, abs(self.last_change_w) or math.inf)
        self._power_w, self.unchanged_s = power_w, 0.0

    def _has_outlasted(self, pauses: float) -> bool:
        if self.reading is None:
            return False
        if self._power_w == 0:  # what a loose clamp or a lost sensor gives
            return True
        is_learned = self._changes >= _CHANGES_TO_LEARN
        return is_learned and self.unchanged_s >= pauses * self._longest_pause_s


def duration_in_words(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
