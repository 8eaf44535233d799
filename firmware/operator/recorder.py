"""Keeps the compliance log and the gateway's holds on disk, within a budget of writes."""

import logging
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from drivers.errors import FairsunError
from drivers.hal import Finding
from firmware.operator import files
from firmware.operator.budget import TokenBucket
from firmware.operator.compliance import Compliance, Flows
from firmware.operator.entry import Entry, rounded
from firmware.operator.gateway import Dates
from firmware.operator.holds import Hold
from firmware.operator.status import Order

log = logging.getLogger(__name__)

# Longest time between writes, in seconds. A crash loses this much, which is then logged as down.
# Less wears the card.
_CHECKPOINT_S = 600.0
# Writes for news, at once and in a day. Beyond that, news waits for the next write.
_BURST, _PER_DAY = 60, 150
_MOST_CLOSED = 5  # final entries in the state file; more would not fit a page
_MOST_UNWRITTEN = 2000  # entries kept in memory while the disk fails
_RETRY_S = 30.0
_PATIENCE_S = 2.0  # for another thread's write, so that a hung disk holds only that thread
_PART = "operator's log"


class Recorder:
    """The cycle calls `record`, which never waits for the disk. Other threads call `write`."""

    def __init__(self, state_dir: Path, tolerance_w: float, dates: Dates) -> None:
        self.compliance = Compliance(tolerance_w)
        self.damage: str | None = None  # why the last run's state could not be read
        self._state_dir = state_dir
        self._dates = dates
        self._last_run = None
        try:
            self._last_run = files.read_state(state_dir)
        except FairsunError as error:
            self.damage = str(error)
        self.saved_holds = self._last_run.holds if self._last_run else []
        self._earlier = self._last_run.entries if self._last_run else []  # of earlier runs
        for entry in self._earlier:
            entry.is_open = False
        self._down: Entry | None = None
        self._memory, self._disk = threading.Lock(), threading.Lock()
        self._budget = TokenBucket(_BURST, _PER_DAY)
        self._written_news = 0
        self._due_s = self._retry_s = -math.inf
        self._offset_s: float | None = None  # UTC less monotonic time, at the last cycle
        self._utc_s = self._started_utc_s = 0.0
        self._was_clock_set = dates.is_set
        self._error: str | None = None

    def record(self, now_s: float, utc_s: float, orders: Sequence[Order], flows_w: Flows) -> None:
        with self._memory:
            if self._offset_s is None:
                self._was_clock_set = self._dates.is_set
                self._note_downtime(utc_s)
            elif self._dates.is_set and not self._was_clock_set:
                self._was_clock_set = True
                self._redate(self._dates.utc_s() - now_s - self._offset_s)
                utc_s = self._dates.utc_s()
            self._offset_s, self._utc_s = utc_s - now_s, utc_s
            self.compliance.update(now_s, utc_s, orders, flows_w)
            if not self._was_clock_set:
                for entry in self.compliance.entries():
                    entry.clock_set = False
            del self.compliance.closed[:-_MOST_UNWRITTEN]

    def write(
        self, now_s: float, holds: Callable[[], list[Hold]], *, is_last: bool = False
    ) -> bool:
        """Write if anything is due, and return whether the `holds` are on disk."""
        if not self._disk.acquire(timeout=_PATIENCE_S):
            return False
        try:
            wanted = holds()  # under the lock, so that older holds never overtake newer ones
            is_due = wanted != self.saved_holds or self._is_due(now_s)
            has_run = (
                self._offset_s is not None
            )  # a start that keeps failing must not wear the card
            if (is_last and has_run) or (not is_last and is_due and now_s >= self._retry_s):
                self._write(now_s, wanted, is_last)
            return wanted == self.saved_holds
        finally:
            self._disk.release()

    def ended_well(self, source: str) -> bool:
        """Return whether there was a last run, and it did not end at this source's safe limit."""
        last = self._last_run
        return last is not None and not any(
            (each.source, each.cause) == (source, "fallback") and each.end_utc_s > last.utc_s - 1
            for each in last.entries
        )

    def unwritten(self) -> list[Entry]:
        """Return the newest entries as they are now, which the disk may be minutes behind."""
        with self._memory:
            return rounded([*self._earlier, *self.compliance.entries()])

    def health(self) -> Finding:
        if self._error:
            message = f"Cannot be written: {self._error}. A restart may lift a commanded limit."
            return Finding(_PART, "fault", message, "Check the card and `state_dir`.")
        if self.damage:
            message = f"{self.damage} The newest entries of the last run are missing."
            return Finding(_PART, "warning", message, "Check the card, and restart.")
        return Finding(_PART, "ok", "Recording.")

    def _is_due(self, now_s: float) -> bool:
        if self._offset_s is None:
            return False
        has_news = self.compliance.news != self._written_news
        return now_s >= self._due_s or (has_news and self._budget.take(now_s))

    def _write(self, now_s: float, holds: list[Hold], is_last: bool) -> None:
        with self._memory:
            news, closed = self.compliance.news, list(self.compliance.closed)
            final = rounded([*self._earlier, *closed])
            latest = rounded(self.compliance.entries()[len(closed) :])
            # Until the first cycle, the time since the last run is still downtime.
            last_run = self._last_run if self._offset_s is None else None
            utc_s = last_run.utc_s if last_run else self._utc_s or self._dates.utc_s()
            has_stopped = last_run.has_stopped if last_run else is_last
        for entry in latest:
            entry.is_open &= not is_last
        try:
            self._keep_damaged_file()
            if len(final) > _MOST_CLOSED:
                files.append(self._state_dir, final)
                self._forget(closed)
                final = []
            saved = files.Saved(
                version=1, utc_s=utc_s, has_stopped=has_stopped, holds=holds, entries=final + latest
            )
            files.write_state(self._state_dir, saved)
        except OSError as error:
            if self._error is None:
                log.error("The %s cannot be written: %s", _PART, error)
            self._error, self._retry_s = error.strerror or str(error), now_s + _RETRY_S
            self._due_s = now_s
            return
        self.saved_holds, self._written_news, self._error = holds, news, None
        if self._offset_s is not None and last_run is None:
            self._due_s = now_s + _CHECKPOINT_S

    def _forget(self, appended: list[Entry]) -> None:
        gone = set(map(id, appended))
        with self._memory:
            self._earlier = []
            self.compliance.closed[:] = [e for e in self.compliance.closed if id(e) not in gone]

    def _keep_damaged_file(self) -> None:
        if self.damage and self._due_s == -math.inf:
            with suppress(OSError):
                path = self._state_dir / files.STATE
                path.with_suffix(".unread").hardlink_to(path)

    def _note_downtime(self, utc_s: float) -> None:
        if last := self._last_run:
            self._down = Entry(
                event="down",
                start_utc_s=last.utc_s,
                end_utc_s=last.utc_s,
                cause="stop" if last.has_stopped else "crash",
            )
            self._end_downtime(utc_s)
            self.compliance.closed.append(self._down)

    def _end_downtime(self, utc_s: float) -> None:
        if down := self._down:
            down.end_utc_s = max(utc_s, down.start_utc_s)
            down.duration_s = down.end_utc_s - down.start_utc_s
            self._started_utc_s = utc_s

    def _redate(self, shift_s: float) -> None:
        """The clock has just been set, so the entries that are still in memory can be mended."""
        for entry in self.compliance.entries():
            entry.clock_set = True
            if entry is self._down:
                self._end_downtime(self._started_utc_s + shift_s)
            else:
                entry.start_utc_s += shift_s
                entry.end_utc_s += shift_s
        self.compliance.news += 1
