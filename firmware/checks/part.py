"""What the checks of arrays, batteries and flats' meters share: a frozen reading's verdict."""

from collections import deque
from math import inf
from typing import Generic

from drivers.hal import Finding
from firmware.checks.debounce import Debounce
from firmware.checks.residual import Change, Residual, Symptom
from firmware.checks.signal import Reading, Signal

# Seconds for which readings must disagree before a part is doubted. Less accuses a meter that is
# only late; more lets a false reading steer for longer.
DISAGREEMENT_S = 12.0
# Seconds for which a device with a false reading stays at its safe command. That command ends the
# disagreement, so with less the site swings; with more, a mended device idles for longer.
RETRY_S = 60.0
# A fall to zero is true if the other meters agree for this many seconds, within this many of it.
# Later than that, they could agree only because the flow has since fallen too.
_STOPPED_S, _FALL_S = 5.0, 30.0


class PartCheck(Generic[Reading]):
    """A frozen reading is doubted when the other meters show that its flow has moved on."""

    _HOLD_S = RETRY_S  # how long a doubt outlasts the disagreement behind it
    _FROZEN_REMEDY = "Restart it, and check that its own display agrees."

    def __init__(self, signal: Signal[Reading], residual: Residual) -> None:
        self.signal: Signal[Reading] = signal
        self._freeze = Symptom(residual)
        self._is_stuck = Debounce(DISAGREEMENT_S)
        self._stopped = Debounce(_STOPPED_S)
        self._missed_w = self._retry_in_s = 0.0

    @property
    def _has_truly_stopped(self) -> bool:
        """Whether it fell to zero, and the other meters saw that too."""
        return self._stopped.is_on

    @property
    def is_doubted(self) -> bool:
        return self._is_stuck.is_on or self._retry_in_s > 0

    @property
    def trusted(self) -> Reading | None:
        """Its reading, unless that is doubted."""
        return None if self.is_doubted else self.signal.reading

    @property
    def is_sound(self) -> bool:
        """Whether it has a reading, and nothing at all speaks against that."""
        return self.signal.reading is not None and not (self.is_doubted or self.signal.is_frozen)

    def finding(self) -> Finding | None:
        signal = self.signal
        if self._missed_w and (signal.is_frozen or self.is_doubted):
            return self._contradiction()
        return signal.finding(self._FROZEN_REMEDY)

    def _contradiction(self) -> Finding:
        signal = self.signal
        message = (
            f"{signal.pause_in_words()}, while the other meters showed a change of "
            f"{abs(self._missed_w):.0f} W. It counts as lost whenever they disagree."
        )
        return Finding(signal.name, "fault", message, self._FROZEN_REMEDY)

    def _judge_freeze(self, step_s: float, others_are_trusted: bool, most_w: float = inf) -> None:
        """`most_w` is the most that it could carry now, if its reading is false."""
        signal = self.signal
        self._retry_in_s = max(self._retry_in_s - step_s, 0.0)
        if not signal.has_paused:
            if self._freeze.end():
                self._is_stuck.reset()
                self._stopped.reset()
                self._retry_in_s *= not self._missed_w  # a frozen reading that moves is mended
                self._missed_w = 0.0
            return
        change = self._freeze.change(signal.unchanged_s)
        if change is None or not others_are_trusted:
            return
        has_missed = self._could_have_missed(change)
        if self._is_stuck.update(has_missed, step_s) and has_missed:
            self._missed_w, self._retry_in_s = change.moved_w, self._HOLD_S
        if signal.reading and signal.reading.power_w == 0 and signal.unchanged_s < _FALL_S:
            would_miss_w = min(abs(signal.last_change_w), most_w)
            is_seen_by_others = abs(change.moved_w) + change.error_w < would_miss_w / 2
            self._stopped.update(is_seen_by_others, step_s)

    def _could_have_missed(self, change: Change) -> bool:
        return bool(change.unexplained_w) and self.signal.is_frozen


class RecentCommands:
    """The commands that a device may still be obeying, or may be reporting the effect of."""

    def __init__(self, settle_s: float) -> None:
        self._settle_s = settle_s
        self._clock_s = 0.0
        self._sent: deque[tuple[float, float]] = deque()

    def add(self, step_s: float, command_w: float) -> tuple[float, float]:
        """Note the command sent last, and return the lowest and highest of the recent ones."""
        self._clock_s += step_s
        if not step_s:  # a long step: every earlier command has run its course
            self._sent.clear()
        self._sent.append((self._clock_s, command_w))
        while self._sent[0][0] < self._clock_s - self._settle_s:
            self._sent.popleft()
        recent_w = [power_w for _, power_w in self._sent]
        return min(recent_w), max(recent_w)
