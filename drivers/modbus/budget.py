"""A daily budget of writes to each register that a device keeps in flash.

Credit comes back while the daemon runs, so a third of the budget can be spent at once and the
rest is spread over the day. The calendar plays no part: a wrong clock or a restart earns nothing.
"""

import logging
import threading
from pathlib import Path
from typing import Literal

import msgspec

from drivers.errors import FairsunError
from drivers.files import MIB, read_bytes, write_atomically
from drivers.hal import Clock

log = logging.getLogger(__name__)

DAY_S = 86400.0


class _Stored(msgspec.Struct):
    version: Literal[1]
    credit: dict[str, float]


class WriteBudget:
    def __init__(self, path: Path, clock: Clock) -> None:
        self._path = path
        self._clock = clock
        self._lock = threading.Lock()
        self._is_lost = False
        self._save_failed = False
        self._saved = self._load()
        self._accounts: dict[str, tuple[float, float, int]] = {}  # credit, when, writes a day

    def allows(self, register: str, per_day: int) -> bool:
        with self._lock:
            return self._credit(register, per_day) >= 1

    def spend(self, register: str, per_day: int) -> None:
        """Count a write before it is made. A safe command may run the credit into debt."""
        with self._lock:
            credit = self._credit(register, per_day) - 1
            self._accounts[register] = (credit, self._clock(), per_day)
            # With a large budget, saving every write would wear the card instead.
            if abs(self._saved.get(register, per_day) - credit) >= per_day / 1000 - 1:
                self._save()

    def close(self) -> None:
        with self._lock:
            if self._accounts:
                self._save()

    def _credit(self, register: str, per_day: int) -> float:
        burst = per_day / 3
        opening = self._saved.get(register, 0.0 if self._is_lost else burst)
        credit, at_s, _ = self._accounts.setdefault(register, (opening, self._clock(), per_day))
        return min(burst, credit + (per_day - burst) * (self._clock() - at_s) / DAY_S)

    def _load(self) -> dict[str, float]:
        try:
            if not self._path.exists():
                return {}
            return msgspec.json.decode(read_bytes(self._path, limit_bytes=MIB), type=_Stored).credit
        except (FairsunError, OSError, ValueError, msgspec.DecodeError):
            log.warning("%s is unreadable, so the flash write budget starts empty.", self._path)
            self._is_lost = True
            return {}

    def _save(self) -> None:
        for register, (_, _, per_day) in self._accounts.items():
            self._saved[register] = self._credit(register, per_day)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, msgspec.json.encode(_Stored(1, self._saved)))
        except OSError as error:
            if not self._save_failed:
                log.warning("%s cannot be saved: %s. Check the disk.", self._path, error.strerror)
            self._save_failed = True
