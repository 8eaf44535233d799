"""What one flush does inside its transaction: date the steps, price them, and post full slots."""

import math
import secrets
from collections.abc import Iterable, Mapping
from datetime import tzinfo

from msgspec import Struct
from msgspec.structs import replace

from firmware.ledger import outages
from firmware.ledger.backlog import Span, by_slot
from firmware.ledger.counts import Anchor, Count, Counts, is_array, meter_of
from firmware.ledger.database import Connection
from firmware.ledger.editor import SlotEditor
from firmware.ledger.entries import (
    BOOKED_MS,
    EMPTY,
    SITE,
    Accounts,
    Entry,
    Slot,
    adjusted,
    total_of,
)
from firmware.ledger.journal import (
    EARLIER_RUNS,
    Handover,
    Journal,
    days_are_in,
    put_state,
    raise_lifetime,
    shortfall,
)
from firmware.ledger.outages import Outage, Plant
from firmware.ledger.plausibility import is_discredited
from firmware.ledger.reconcile import Reconciler
from firmware.ledger.renames import Places, follow_renames, renamed_span
from firmware.tariffs.tariff import Tariff

_REPRICE_WITHIN_S = 35 * 86_400
_LONGEST_OUTAGE_S = 400 * 86_400  # beyond that, the clock is the likelier fault


class Sealed(Struct):
    """What the cycle has handed over for the next flush."""

    spans: list[Span] = []
    state: dict[str, bytes] = {}
    utc_offset_s: float | None = None  # UTC less monotonic time; None while there is no date
    is_clock_set: bool = True  # or else the date is only the best guess
    seen: Counts = {}  # the whole run's, with each counter's last value
    places: Places = {}  # of the flats' meters, as named in the last span


class Booked(Struct, frozen=True):
    lifetime: Accounts
    handover: Handover
    discredited: list[str]  # registers whose values are being refused


class Bookkeeper:
    """Keeps nothing of the file in memory, so a restore may change it between two flushes."""

    def __init__(self, tariff: Tariff, zone: tzinfo, plant: Plant | None = None) -> None:
        self.plant = plant  # without it, outages stay empty
        self._tariff = tariff
        self._zone = zone
        self._renamed: dict[str, str] = {}  # registers, whose habits are under their old names
        self._below_reserve_wh: int | None = None  # as of the last flush
        self._run = 1 + secrets.randbits(62)

    def book(self, db: Connection, sealed: Sealed, lifetime: Accounts) -> Booked:
        """With no offset, give the same spans again later."""
        editor = SlotEditor(db, self._zone)
        journal, spans = editor.journal, sealed.spans
        if shortfall(editor.lifetime, lifetime):
            raise_lifetime(db, journal, lifetime)
        put_state(db, journal, sealed.state)
        if spans:
            journal.undated.pop(self._run, None)
            if sealed.utc_offset_s is None:
                self._hold(journal, spans)
            else:
                spans = _orphans(journal, spans[0].start_s) + spans
                dated = [span.shifted(sealed.utc_offset_s) for span in spans]
                self._date(editor, dated, sealed)
        handover, journal.handover = journal.handover, Handover()
        editor.finish()
        refused = [name for name, (old, *_) in journal.anchors.items() if is_discredited(old)]
        return Booked(editor.lifetime, handover, [each for each in refused if not is_array(each)])

    def fill_outage(
        self,
        editor: SlotEditor,
        anchors: Mapping[str, Anchor],
        bounds_s: tuple[float, float],
        before: Entry,
        after: Entry,
        below_reserve_wh: tuple[int, int],
    ) -> Iterable[Span]:
        """Return the steps between two entries. With no counter to go by, there are none."""
        start_s, end_s = bounds_s
        if not (self.plant and anchors and 0 < end_s - start_s <= _LONGEST_OUTAGE_S):
            return ()
        values = outages.values_after(anchors, end_s - start_s, after)
        usual_w = outages.usual_profiles(editor.db, start_s)
        usual_w |= {new: usual_w[old] for old, new in self._renamed.items() if old in usual_w}
        return self.plant.replay(
            Outage(
                start_s,
                end_s,
                outages.counted_uwh(values, end_s - start_s, self.plant.most_w),
                usual_w,
                {name: uwh for name, uwh in before.stored_uwh.items() if name != SITE},
                sum(outages.stored_before(after).values()),
                below_reserve_wh,
            )
        )

    def add(self, editor: SlotEditor, start_s: int, part: Entry) -> None:
        """Add to a slot, which keeps the prices that it was opened with."""
        slot = editor.get(start_s) or Slot(start_s, self._tariff.exact_prices(start_s), EMPTY)
        unread = {register: count.unread() for register, count in part.counts.items()}
        editor.put(replace(slot, entry=slot.entry + replace(part, counts=unread)))

    def most_w(self, register: str) -> float:
        return self.plant.most_w(register) if self.plant else math.inf

    def _hold(self, journal: Journal, spans: list[Span]) -> None:
        """Monotonic times mean nothing after a crash, so only the total is worth storing."""
        earlier = {EARLIER_RUNS: total_of(journal.undated.values())} if journal.undated else {}
        journal.undated = earlier | {self._run: total_of(span.entry for span in spans)}

    def _date(self, editor: SlotEditor, spans: list[Span], sealed: Sealed) -> None:
        journal = editor.journal
        if sealed.places and (renamed := follow_renames(editor, sealed.places)):
            spans = [renamed_span(span, renamed) for span in spans]
            self._renamed |= renamed
        if journal.run != self._run:
            spans = self._resume(editor, _with_last_values(spans, sealed.seen), sealed.is_clock_set)
        self._add_spans(editor, spans)
        journal.reached_s = spans[-1].end_s
        if journal.run == self._run and self.plant and (below := self.plant.below_reserve):
            outages.save_below_reserve(editor, below)
            self._below_reserve_wh = below.last_wh
        last_s = outages.slot_ending(journal.reached_s)
        if journal.slots.keys() - {last_s} or not days_are_in(editor.db, self._zone):
            editor.post(keep=last_s)
            self._reprice(editor, last_s)

    def _add_spans(self, editor: SlotEditor, spans: Iterable[Span]) -> Entry:
        """Return the last slot's part."""
        reconciler, part = Reconciler(editor, self.most_w), EMPTY
        for start_s, part in by_slot(spans):
            self.add(editor, start_s, part)
            reconciler.follow(start_s, part.counts)
            if editor.journal.run == self._run:
                reconciler.settle(start_s, part.counts)
        return part

    def _resume(self, editor: SlotEditor, spans: list[Span], is_clock_set: bool) -> list[Span]:
        """Book the time since the last run, and return this run's steps as they follow on."""
        journal = editor.journal
        if journal.reached_s is None:
            journal.run = self._run
            return spans
        bounds_s = journal.reached_s, spans[0].start_s
        anchors = {register: each[0] for register, each in journal.anchors.items()}
        after = total_of(span.entry for span in spans)
        if not is_clock_set and outages.hides_an_outage(anchors, bounds_s, after, self.most_w):
            if journal.first_fit_uwh is None:
                journal.first_fit_uwh = outages.first_fit(after)
            return spans  # the counters wait for the true date, which shows how long it was
        before = Entry({}, outages.stored_before(after))
        if last := editor.get(outages.slot_ending(journal.reached_s)):
            unfit_uwh = {name: -uwh for name, uwh in (journal.first_fit_uwh or {}).items() if uwh}
            before = adjusted(last.entry, unfit_uwh)
            editor.put(replace(last, entry=before))
        journal.run, journal.first_fit_uwh = self._run, None
        steps = self.fill_outage(
            editor, anchors, bounds_s, before, after, self._below_reserve(editor)
        )
        left_uwh = self._add_spans(editor, steps).stored_uwh or before.stored_uwh
        shifts_uwh = journal.handover.shift_stored(left_uwh, outages.stored_before(after))
        return [replace(span, entry=outages.continuing(span.entry, shifts_uwh)) for span in spans]

    def _below_reserve(self, editor: SlotEditor) -> tuple[int, int]:
        """Return it for both ends of the time that is missing, which a restore can open again."""
        saved, run = (
            outages.saved_below_reserve(editor),
            self.plant.below_reserve if self.plant else None,
        )
        before_wh = saved.last_wh if saved else 0
        if self._below_reserve_wh is not None:
            return before_wh, self._below_reserve_wh
        return before_wh, run.first_wh if run else before_wh

    def _reprice(self, editor: SlotEditor, now_s: int) -> None:
        """Replace stand-ins with market prices that arrived late."""
        if not self._tariff.has_market_prices:
            return
        query = "SELECT start_s FROM prices WHERE estimated AND start_s >= ?"
        for (start_s,) in editor.db.execute(query, (now_s - _REPRICE_WITHIN_S,)).fetchall():
            prices = self._tariff.exact_prices(start_s)
            if not prices.estimated and (slot := editor.get(start_s)):
                editor.put(replace(slot, prices=prices))


def _with_last_values(spans: list[Span], seen: Counts) -> list[Span]:
    """A counter's value is noted only as it changes, but the end of an outage needs them all."""
    entry = spans[-1].entry
    meters = set(map(meter_of, entry.counts))
    counts = {
        register: replace(
            entry.counts.get(register) or Count(count.account, count.label, 0),
            reading=count.reading,
        )
        for register, count in seen.items()
        if meter_of(register) in meters
    }
    return [*spans[:-1], replace(spans[-1], entry=replace(entry, counts=entry.counts | counts))]


def _orphans(journal: Journal, before_s: float) -> list[Span]:
    """What earlier runs could not date. The best guess is that it came just before this run."""
    if not journal.undated:
        return []
    entry = total_of(journal.undated.values()).as_estimate()
    journal.undated = {}
    return [Span(before_s - entry.accounts[SITE][BOOKED_MS] / 1000, before_s, entry)]
