"""The daemon's side of the books. The cycle records and seals; only the disk thread waits."""

import logging
import sqlite3
import threading
from collections import deque
from collections.abc import Mapping
from datetime import tzinfo
from functools import reduce
from itertools import chain, count
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from drivers.errors import FairsunError
from drivers.hal import Finding
from firmware.ledger import repair
from firmware.ledger.backlog import Span, bounded
from firmware.ledger.booking import Bookkeeper, Sealed
from firmware.ledger.books import Books, remedy
from firmware.ledger.counts import Counts, add_counts
from firmware.ledger.database import (
    FAILURES,
    Connection,
    error_code,
    integrity_problems,
    is_damage,
    open_for_writing,
    transaction,
)
from firmware.ledger.entries import SITE, Accounts, entry_of, owner_flows, site_flows
from firmware.ledger.files import files_labelled
from firmware.ledger.journal import Handover, read_all_state, read_journal, read_lifetime
from firmware.ledger.outages import Plant
from firmware.ledger.renames import Places
from firmware.tariffs.tariff import Tariff
from firmware.values.flows import UWH_PER_KWH, OwnerFlows, Settlement, SiteFlows

FLUSH_EVERY_S = 55.0  # with the write itself, a crash loses less than a minute

_LARGEST_FLOW_UWH = 10_000_000 * UWH_PER_KWH
_LONGEST_STEP_S = 2 * 366 * 86_400
_memory_names = count()

log = logging.getLogger(__name__)


class Lifetime(Struct, frozen=True):
    """Totals that are safely on disk, so they never fall. Common use and adjustments are signed."""

    site: SiteFlows
    owners: dict[str, OwnerFlows]


class Saved(Struct, frozen=True):
    """What earlier runs left."""

    state: dict[str, bytes]
    reached_utc_s: float | None
    registers: frozenset[str]  # the counters that the next outage will need


def ledger_path(state_dir: Path) -> Path:
    return state_dir / "ledger.sqlite"


class Ledger:
    """With no path, the books are kept in memory. A bad disk shows in `health` and never raises."""

    name = "ledger"

    def __init__(self, path: Path | None, tariff: Tariff, zone: tzinfo) -> None:
        self._path = path
        self.books = Books(path or f"ledger-{next(_memory_names)}", zone, self._note_damage)
        self.news: deque[Saved | Handover] = deque()  # for the cycle to take up, in order
        self._tariff = tariff
        self._bookkeeper = Bookkeeper(tariff, zone)
        self._owes_saved = False
        self._open: list[Span] = []  # the cycle's own
        self._sealing = threading.Lock()  # guards the next two, and is never held over I/O
        self._sealed = Sealed()
        self._due = False
        self._writing = threading.Lock()
        self._db: Connection | None = None
        self._inode: int | None = None
        self._counters: Accounts | None = None
        self._damaged_inode: int | None = None
        self._fault: Finding | None = None
        self._set_aside: list[Path] = []
        self._undated = False
        self._refused = 0
        self._discredited: list[str] = []
        try:
            db = self._connection()
            self._counters = read_lifetime(db, read_journal(db))
        except FAILURES as error:
            self._fail(error)
        self._look_for_damaged_files()

    def begin_run(self, plant: Plant) -> Saved | None:
        """If what was saved cannot be read now, it follows in `news` once it can."""
        self._bookkeeper = Bookkeeper(self._tariff, self.books.zone, plant)
        saved = self.saved()
        self._owes_saved = saved is None
        return saved

    def record(
        self, start_s: float, step_s: float, settlement: Settlement, counts: Counts | None = None
    ) -> None:
        """Book a step of any length that started at this monotonic time."""
        entry = entry_of(settlement, step_s, counts) if 0 <= step_s <= _LONGEST_STEP_S else None
        if entry is None or _largest(entry.accounts) > _LARGEST_FLOW_UWH:
            self._refused += 1  # it could overflow the file's integers, and block every later step
            return
        self._open.append(Span(start_s, start_s + step_s, entry))
        self._open = bounded(self._open, self._sealed.utc_offset_s or 0.0)

    def seal(
        self,
        utc_offset_s: float | None,
        state: Mapping[str, bytes],
        *,
        is_clock_set: bool = True,
        places: Places | None = None,
    ) -> None:
        """Hand the next flush the steps so far, with the state that follows from just those.

        The offset is UTC less monotonic time, or None while the clock is not trusted.
        """
        seen = reduce(add_counts, (span.entry.counts for span in self._open), self._sealed.seen)
        with self._sealing:
            spans = bounded(self._sealed.spans + self._open, utc_offset_s or 0.0)
            state = {**self._sealed.state, **state}
            self._sealed = Sealed(spans, state, utc_offset_s, is_clock_set, seen, places or {})
            self._due = True
        self._open = []

    def seal_state(self, state: Mapping[str, bytes]) -> None:
        """Hand the next flush state that depends on no step, from any thread."""
        with self._sealing:
            self._sealed.state.update(state)
            self._due = True

    def flush(self) -> bool:
        """Write what is sealed in one transaction, and return whether it is all on disk.

        A failure is retried after the next seal.
        """
        with self._writing:
            with self._sealing:
                sealed, is_due, self._due = self._sealed, self._due, False
                if is_due:
                    self._sealed = replace(sealed, spans=[], state={})
            handover = self._write_or_keep(sealed) if is_due else None
            if self._owes_saved and (saved := self.saved()):
                self._owes_saved = False
                self.news.append(saved)
            if handover and handover != Handover():
                self.news.append(handover)
            return self._fault is None

    def check(self) -> bool:
        """Look through the whole file, which takes a while. The next flush mends any damage.

        Return False if it could not be read, and should be checked again.
        """
        try:
            with self.books.reading() as db:
                if integrity_problems(db):
                    self._note_damage()
        except FairsunError as error:
            log.warning("%s", error)
            return False
        return True

    def close(self) -> None:
        self.flush()
        with self._writing:
            self._disconnect()

    def saved(self) -> Saved | None:
        """None if the file cannot be read."""
        try:
            with self.books.reading() as db:
                journal = read_journal(db)
                return Saved(
                    read_all_state(db, journal), journal.reached_s, frozenset(journal.anchors)
                )
        except FairsunError:
            return None

    def lifetime(self) -> Lifetime | None:
        """None while the file has not been read."""
        if (counters := self._counters) is None:
            return None
        owners = {name: owner_flows(row) for name, row in counters.items() if name != SITE}
        return Lifetime(site_flows(counters.get(SITE, [])), owners)

    def health(self) -> Finding:
        if fault := self._fault:
            return fault
        if kept := self._set_aside:
            return Finding(
                self.name,
                "warning",
                f"The ledger was damaged and has been rebuilt. The old file is {kept[-1].name}.",
                "Fill any gap with `fairsun ledger restore --merge`, check the card, and move the "
                "old file elsewhere.",
            )
        if self._refused:
            message = f"{self._refused} steps with impossible amounts were not booked."
            return Finding(self.name, "warning", message, "Check the meters with `fairsun check`.")
        if registers := self._discredited:
            return Finding(
                self.name,
                "warning",
                f"The counter `{registers[0]}` disagrees with its power, which is booked instead.",
                "Check its `profile`, `scale` and `energy_scale`, or set `counters = false`.",
            )
        if self._undated:
            message = "Energy is being counted, but has no date until the clock is set."
            return Finding(self.name, "warning", message, "Check the network, or fit a clock.")
        return Finding(self.name, "ok", "The books are up to date.")

    def _write_or_keep(self, sealed: Sealed) -> Handover | None:
        spans, state = sealed.spans, sealed.state
        try:
            handover = self._write(sealed)
            self._fault, state = None, {}
            spans = spans if sealed.utc_offset_s is None else []
            self._undated = bool(spans)
            return handover
        except FAILURES as error:
            self._fail(error)
            return None
        finally:
            with self._sealing:
                later = self._sealed
                self._sealed = replace(later, spans=spans + later.spans, state=state | later.state)
            self._look_for_damaged_files()

    def _write(self, sealed: Sealed) -> Handover:
        # A restore may have replaced the damaged file meanwhile.
        if self._path and self._damaged_inode and self._damaged_inode == _inode(self._path):
            self._disconnect()
            repair.rebuild(self._path, self.books.zone)
        self._damaged_inode = None
        db = self._connection()
        with transaction(db):
            booked = self._bookkeeper.book(db, sealed, self._counters or {})
        self._counters, self._discredited = booked.lifetime, booked.discredited
        return booked.handover

    def _connection(self) -> Connection:
        if self._db and _inode(self._path) != self._inode:
            self._disconnect()  # the file was deleted or replaced, and writes to it would vanish
        if self._db is None:
            if self._path:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                repair.finish_rebuild(self._path)
            self._db = open_for_writing(self.books.location)
            self._inode = _inode(self._path)
        return self._db

    def _disconnect(self) -> None:
        if self._db:
            self._db.close()
        self._db = None

    def _fail(self, error: Exception) -> None:
        message = f"The ledger cannot be written: {error}. New entries wait in memory."
        if not self._fault or self._fault.message != message:
            log.error("%s", message)
        self._fault = Finding(self.name, "fault", message, remedy(error))
        if is_damage(error):
            self._note_damage()
        # Otherwise the connection stays: reopening could revive a commit that seemed to fail.
        if error_code(error) == sqlite3.SQLITE_READONLY:
            self._disconnect()

    def _note_damage(self) -> None:
        self._damaged_inode = _inode(self._path)
        self._fault = Finding(
            self.name, "fault", "The ledger is damaged.", "It will be rebuilt within a minute."
        )

    def _look_for_damaged_files(self) -> None:
        self._set_aside = files_labelled(self._path, "damaged") if self._path else []


def _largest(accounts: Accounts) -> int:
    return max(map(abs, chain.from_iterable(accounts.values())))


def _inode(path: Path | None) -> int | None:
    try:
        return path.stat().st_ino if path else None
    except OSError:
        return None
