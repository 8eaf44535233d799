"""What was booked for each of a meter's counters, and what that counter read.

A *register* is one counter: a meter's name followed by `in` or `out`.
"""

from collections.abc import Iterable, Iterator

from msgspec import Struct
from msgspec.structs import replace

GRID_METER = "grid meter"
GRID_IN, GRID_OUT = f"{GRID_METER} in", f"{GRID_METER} out"


def registers_of(meter: str) -> tuple[str, str]:
    return f"{meter} in", f"{meter} out"


def meter_of(register: str) -> str:
    return register.rpartition(" ")[0]


def sign_of(register: str) -> int:
    """Return 1 for a flow towards the homes, and -1 for export."""
    return -1 if register.endswith(" out") else 1


def array_register(array: str) -> str:
    return f"array {array} in"


def is_array(register: str) -> bool:
    """An inverter is no meter: its counter fills outages, but does not overrule its power."""
    return register.startswith("array ")


def is_flat(register: str) -> bool:
    return not (is_array(register) or register in (GRID_IN, GRID_OUT))


class Reading(Struct, frozen=True, array_like=True, gc=False):
    """A counter's last value in a span."""

    counter_uwh: int
    ahead_uwh: int  # booked beyond it, by the span's end


class Opening(Struct, frozen=True, array_like=True, gc=False):
    """A counter's value when the books began to follow it, as on a new meter."""

    counter_uwh: int
    before_uwh: int  # booked earlier in the span; negative if it was read in an earlier one
    closed_uwh: int | None = None  # what the counter before it had come to, going by the books

    @property
    def is_renaming(self) -> bool:
        """Whether the same counter goes on from another register."""
        return self.closed_uwh == self.counter_uwh


class Count(Struct, frozen=True, array_like=True, gc=False):
    """One register over a span. Changing these fields takes a step in `migrations.py`."""

    account: str
    label: str  # an extra meter's name
    booked_uwh: int
    estimated_ms: int = 0
    doubted_ms: int = 0  # of the estimated time: the meter answered, but was not believed
    reading: Reading | None = None
    opening: Opening | None = None

    def __add__(self, later: "Count") -> "Count":
        reading, opening = later.reading, self.opening
        if reading is None and (earlier := self.reading):
            reading = Reading(earlier.counter_uwh, earlier.ahead_uwh + later.booked_uwh)
        if opening is None and (first := later.opening):
            opening = replace(first, before_uwh=first.before_uwh + self.booked_uwh)
        return Count(
            later.account,
            later.label,
            self.booked_uwh + later.booked_uwh,
            self.estimated_ms + later.estimated_ms,
            self.doubted_ms + later.doubted_ms,
            reading,
            opening,
        )

    def unread(self) -> "Count":
        return replace(self, reading=None, opening=None)


Counts = dict[str, Count]
"""By register."""


def add_counts(first: Counts, later: Counts) -> Counts:
    return first | {
        name: first[name] + each if name in first else each for name, each in later.items()
    }


class Anchor(Struct, array_like=True):
    """A counter's last accepted value, and what has been booked since. Stored in the journal."""

    slot_s: int
    counter_uwh: int
    ahead_uwh: int
    measured_uwh: int = 0  # of `ahead_uwh`: from the meter's own power
    estimated_ms: int = 0
    doubted_ms: int = 0
    refusals: int = 0  # of later values

    @property
    def expected_uwh(self) -> int:
        """What the counter should read now, going by the books."""
        return self.counter_uwh + self.ahead_uwh

    def follow(self, count: Count) -> None:
        self.ahead_uwh += count.booked_uwh
        self.measured_uwh += 0 if count.estimated_ms else count.booked_uwh
        self.estimated_ms += count.estimated_ms
        self.doubted_ms += count.doubted_ms

    def unbooked_uwh(self, reading: Reading) -> int:
        """Return how much more the counter has counted than was booked."""
        return reading.counter_uwh + reading.ahead_uwh - self.expected_uwh


def anchor_at(slot_s: int, mark: Reading | Opening) -> Anchor:
    """Return the anchor at the slot's end for a reading, and at its start for an opening."""
    ahead_uwh = mark.ahead_uwh if isinstance(mark, Reading) else -mark.before_uwh
    return Anchor(slot_s, mark.counter_uwh, ahead_uwh)


class Stretch(Struct, frozen=True):
    """From one value of a counter to the next."""

    register: str
    anchor: Anchor
    slot_s: int
    reading: Reading

    @property
    def counted_uwh(self) -> int:
        return self.reading.counter_uwh - self.anchor.counter_uwh

    @property
    def unbooked_uwh(self) -> int:
        return self.anchor.unbooked_uwh(self.reading)


def stretches(
    rows: Iterable[tuple[int, str, Count]], anchors: dict[str, Anchor]
) -> Iterator[Stretch]:
    """Walk through booked rows in order of time. `anchors` is kept up to date."""
    for slot_s, register, count in rows:
        if count.opening:
            anchors[register] = anchor_at(slot_s, count.opening)
        if anchor := anchors.get(register):
            anchor.follow(count)
        if count.reading:
            if anchor:
                yield Stretch(register, anchor, slot_s, count.reading)
            anchors[register] = anchor_at(slot_s, count.reading)
