"""Carrying a meter's counters over to its new name, as when a leaver is taken out of the file."""

from collections.abc import Mapping

from msgspec.structs import replace

from firmware.ledger.backlog import Span
from firmware.ledger.counts import Count, Counts, Opening, registers_of
from firmware.ledger.days import ALL_TIME
from firmware.ledger.editor import SlotEditor
from firmware.ledger.journal import put_value, read_value
from firmware.values.slots import SLOT_S

_STATE_KEY = "meter places"

Places = Mapping[str, str]
"""What tells each flat's meter from the others, by its name."""


def renamed_registers(before: Places, after: Places) -> dict[str, str]:
    """Return the new name of each register whose meter has stayed in its place."""
    gone = {place: name for name, place in before.items() if name not in after}
    renamed: dict[str, str] = {}
    for name, place in after.items():
        if name not in before and place in gone:
            renamed.update(zip(registers_of(gone.pop(place)), registers_of(name), strict=True))
    return renamed


def follow_renames(editor: SlotEditor, places: Places) -> dict[str, str]:
    """Have the books go on under these names, and return the registers' that are new."""
    db, journal = editor.db, editor.journal
    before = read_value(db, journal, _STATE_KEY, dict[str, str]) or {}
    if places != before:
        put_value(db, journal, _STATE_KEY, places)
    renamed = renamed_registers(before, places)
    for old, new in renamed.items():
        _carry_over(editor, old, new)
    return renamed


def renamed_span(span: Span, renamed: Mapping[str, str]) -> Span:
    counts = _renamed_counts(span.entry.counts, renamed)
    return replace(span, entry=replace(span.entry, counts=counts))


def _renamed_counts(counts: Counts, renamed: Mapping[str, str]) -> Counts:
    kept = {register: count for register, count in counts.items() if register not in renamed}
    for old, new in renamed.items():
        if old in counts:
            kept[new] = counts[old] + kept[new] if new in kept else counts[old]
    return kept


def _carry_over(editor: SlotEditor, old: str, new: str) -> None:
    """The new register opens at the counter's last value, and takes the slots that await it."""
    if not (anchors := editor.journal.anchors.pop(old, None)):
        return
    editor.journal.anchors[new], read_s = anchors, anchors[0].slot_s
    last = editor.meters.anchor(old, read_s + SLOT_S)
    for slot_s, _, count in list(editor.meters.between(read_s, ALL_TIME[1], old)):
        if (slot := editor.get(slot_s)) is None:
            continue
        counts = slot.entry.counts
        if slot_s > read_s:
            counts = _renamed_counts(counts, {old: new})
        elif new in counts:  # it has its earlier name back within the slot
            counts = _renamed_counts(counts, {old: new})
            counts[new] = slot.entry.counts[new] + replace(count, opening=None)
        elif last:
            opening = Opening(last.counter_uwh, -last.ahead_uwh, last.counter_uwh)
            counts = counts | {new: Count(count.account, count.label, 0, opening=opening)}
        editor.put(replace(slot, entry=replace(slot.entry, counts=counts)))
