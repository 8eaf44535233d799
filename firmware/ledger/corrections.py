"""The treasurer's corrections: who made each, when and why, and what it takes to undo it."""

from collections.abc import Callable
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from drivers.errors import FairsunError
from firmware.ledger.counts import Count, Counts, meter_of
from firmware.ledger.database import Connection
from firmware.ledger.editor import SlotEditor
from firmware.ledger.entries import Entry, Slot, add_accounts, columns_of, difference
from firmware.ledger.meter_edits import renew_anchors
from firmware.ledger.packing import SlotRow, pack, slot_row, unpack, unpacked_slot
from firmware.ledger.true_up import realign

_MOST_CHARACTERS = 500
_MAY_BE_NEGATIVE = frozenset({"common_uwh", "adjustment_uwh", "demand_uwh", "load_uwh"})


class Signature(Struct, frozen=True):
    """Stored by these names, as are the next."""

    by: str
    at: datetime
    reason: str


class Correction(Struct, frozen=True):
    kind: str  # price, move, meter or reading
    summary: str
    made: Signature
    undone: Signature | None = None


def sign(by: str, reason: str) -> Signature:
    for name, text in ("name", by), ("reason", reason):
        if not (text.strip() and text.isprintable() and len(text) <= _MOST_CHARACTERS):
            raise FairsunError(
                f"The {name} must be one line of 1 to {_MOST_CHARACTERS} characters."
            )
    return Signature(by.strip(), datetime.now(UTC).replace(microsecond=0), reason.strip())


def read_corrections(db: Connection) -> dict[int, Correction]:
    """Return them oldest first, by their keys. People number them from 1."""
    rows = db.execute("SELECT made_ms, CAST(value AS BLOB) FROM corrections ORDER BY made_ms")
    return {key: unpack(packed, Correction) for key, packed in rows}


def correct(editor: SlotEditor, correction: Correction, edit: Callable[[SlotEditor], None]) -> int:
    """Make an edit so that it can be undone, and return its number."""
    db, earlier = editor.db, read_corrections(editor.db)
    key = max(round(correction.made.at.timestamp() * 1000), max(earlier, default=0) + 1)

    def keep(before: Slot, after: Slot) -> None:
        first = (_revision(db, key, before.start_s) or (slot_row(before),))[0]
        row = key, before.start_s, pack((first, slot_row(after)))
        db.execute("REPLACE INTO revisions VALUES (?, ?, ?)", row)

    editor.on_change = keep
    edit(editor)
    if not _revised_slots(db, key):
        raise FairsunError("That would change nothing: the books say so already.")
    db.execute("INSERT INTO corrections VALUES (?, ?)", (key, pack(correction)))
    editor.finish()
    return len(earlier) + 1


def undo(editor: SlotEditor, number: int, signature: Signature) -> Correction:
    db, corrections = editor.db, read_corrections(editor.db)
    key = _undoable(db, corrections, number)
    registers: set[str] = set()
    starts = _revised_slots(db, key)
    for start_s in starts:
        before, after = map(unpacked_slot, _revision(db, key, start_s) or ())
        if now := editor.get(start_s):
            prices = now.prices if before.prices == after.prices else before.prices
            editor.put(Slot(start_s, prices, _undone(now.entry, before.entry, after.entry)))
        if corrections[key].kind in ("meter", "reading"):
            counts = after.entry.counts
            registers |= {name for name in counts if counts[name] != before.entry.counts.get(name)}
    realign(editor, registers, starts[0], starts[-1])  # the daemon may have gone on from them
    renew_anchors(editor, registers)
    undone = replace(corrections[key], undone=signature)
    db.execute("UPDATE corrections SET value = ? WHERE made_ms = ?", (pack(undone), key))
    editor.finish()
    return undone


def revised_span(db: Connection, number: int) -> tuple[int, int]:
    """Return the first and the last slot that a correction changed."""
    starts = _revised_slots(db, list(read_corrections(db))[number - 1])
    return starts[0], starts[-1]


def _revision(db: Connection, key: int, start_s: int) -> tuple[SlotRow, SlotRow] | None:
    """Return a slot before and after a correction, if that has changed it."""
    query = "SELECT CAST(value AS BLOB) FROM revisions WHERE made_ms = ? AND start_s = ?"
    found = db.execute(query, (key, start_s)).fetchone()
    return unpack(found[0], tuple[SlotRow, SlotRow]) if found else None


def _revised_slots(db: Connection, key: int) -> list[int]:
    query = "SELECT start_s FROM revisions WHERE made_ms = ? ORDER BY start_s"
    return [start_s for (start_s,) in db.execute(query, (key,))]


def _undoable(db: Connection, corrections: dict[int, Correction], number: int) -> int:
    """Return the correction's key, unless a later one builds on it."""
    keys = list(corrections)
    if not 1 <= number <= len(keys):
        raise FairsunError(f"There is no correction {number}. See `fairsun correct list`.")
    key = keys[number - 1]
    if corrections[key].undone:
        raise FairsunError(f"Correction {number} is undone already. To have it, make it again.")
    starts = set(_revised_slots(db, key))
    for later in reversed(keys[number:]):
        is_alike = (corrections[later].kind == "price") == (corrections[key].kind == "price")
        if is_alike and not corrections[later].undone and starts & set(_revised_slots(db, later)):
            raise FairsunError(f"Correction {keys.index(later) + 1} builds on it. Undo that first.")
    return key


def _undone(now: Entry, before: Entry, after: Entry) -> Entry:
    """Take a change out of a slot, in which more may have been booked since."""
    if now == after:
        return before
    if before != after and set(map(meter_of, now.counts)) != set(map(meter_of, after.counts)):
        raise FairsunError(
            "A meter has since been added to those hours or got another name, so it cannot be "
            "undone exactly. Make a new correction instead."
        )
    accounts = add_accounts(now.accounts, difference(before.accounts, after.accounts))
    accounts = {name: row for name, row in accounts.items() if any(row)}
    for name, row in accounts.items():
        columns = zip(columns_of(name), row, strict=True)
        if any(number < 0 and column not in _MAY_BE_NEGATIVE for column, number in columns):
            raise FairsunError(
                "A meter's counter has since restated the same hours, so it cannot be undone "
                "exactly. Make a new correction instead."
            )
    stored_uwh = {name: (before.stored_uwh | now.stored_uwh)[name] for name in accounts}
    counts: Counts = {
        name: _undone_count(count, before.counts[name], after.counts[name])
        if name in before.counts
        else count
        for name, count in now.counts.items()
    }
    return Entry(accounts, stored_uwh, counts)


def _undone_count(now: Count, before: Count, after: Count) -> Count:
    return replace(
        now,
        account=before.account if now.account == after.account else now.account,
        booked_uwh=now.booked_uwh + before.booked_uwh - after.booked_uwh,
        reading=before.reading if now.reading == after.reading else now.reading,
        opening=before.opening if now.opening == after.opening else now.opening,
    )
