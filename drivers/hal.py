"""What the firmware sees of the outside world.

Signs, for the whole project: power is positive when it flows towards the homes. So an array's
output, a battery's *discharge*, the grid meter's *import* and a home's demand are all positive,
and `solar + battery + grid = load`. A stage's currents are positive from panel to bus.

Times named `*_s` are monotonic seconds; `utc_s` is Unix time and is only for records and tariffs.
No method of an array, battery, meter or bus waits for I/O: `read` gives the newest reading,
however old, or None before the first. The caller judges its age.
"""

from collections.abc import Callable
from typing import Literal, Protocol

from msgspec import Struct

from drivers.stage_values import StageCommand, StageSample

# `check` warns of a revert timer slower than this, as a limit must hold within a minute.
LONGEST_SAFE_REVERT_S = 60.0

Clock = Callable[[], float]
"""Monotonic seconds: `time.monotonic`, or a simulation's virtual time."""


class Finding(Struct, frozen=True):
    """One part's health, or one result of `fairsun check`, in words for the user."""

    part: str
    level: Literal["ok", "warning", "fault"]
    message: str
    remedy: str = ""

    @property
    def severity(self) -> int:
        """0 for ok, 1 for a warning and 2 for a fault."""
        return ("ok", "warning", "fault").index(self.level)


class MeterReading(Struct, frozen=True):
    at_s: float
    power_w: float
    import_wh: float | None = None  # lifetime counters, where the meter has them
    export_wh: float | None = None
    # These too only where it has them. They are at most 2 s older than `at_s` for a meter opened
    # with `reads_phases`, and otherwise may be minutes older.
    voltage_v: float | None = None  # to neutral; the mean, if there are several phases
    phase_voltages_v: tuple[float, ...] = ()  # L1, L2, L3
    phase_powers_w: tuple[float, ...] = ()
    apparent_va: float | None = None  # a magnitude
    details_age_s: float = 0.0  # how long before `at_s` those four were measured


class BatteryReading(Struct, frozen=True):
    at_s: float
    power_w: float
    soc: float  # 0..1
    max_charge_w: float | None = None  # the device's own limits now, as magnitudes
    max_discharge_w: float | None = None
    in_own_mode: bool = False  # its driver has not passed the command on, as to spare its flash
    wears_flash: bool = False  # each new command costs a write to flash


class ArrayReading(Struct, frozen=True):
    at_s: float
    power_w: float  # at the site's bus
    available_w: float | None = None  # what it could make with no limit, if the array can tell
    available_age_s: float = 0.0
    energy_wh: float | None = None  # lifetime counter
    state: str = ""  # such as "tracking", "limited" or "asleep"
    held_by: str | None = None  # a protection that holds the output down, in plain words
    battery_w: float = 0.0  # of a battery behind the same inverter; not part of `power_w`
    phase_voltages_v: tuple[float, ...] = ()  # to neutral; one value for a single-phase device
    details_age_s: float = 0.0  # how long before `at_s` the voltages were measured
    spares_flash: bool = False  # it has too few writes left to undo a lower limit at once
    wears_flash: bool = False  # so it takes a limit in coarse steps, and a higher one late


class Part(Protocol):
    @property
    def name(self) -> str: ...

    def health(self) -> Finding: ...


class Meter(Part, Protocol):
    def read(self) -> MeterReading | None: ...


class Battery(Part, Protocol):
    def read(self) -> BatteryReading | None: ...

    def command(self, power_w: float | None) -> None:
        """Hold this power; 0 holds still and None returns the battery to its own mode.

        Repeat it every cycle: a command that is not renewed expires to None.
        """


class Array(Part, Protocol):
    """Anything that takes a power limit: a converter with its relays, or an inverter."""

    def read(self) -> ArrayReading | None: ...

    def set_limit(self, limit_w: float | None) -> None:
        """Deliver no more than this, `battery_w` included; None lifts the limit.

        Repeat it every cycle: a limit that is not renewed expires to the array's fallback.
        """

    def set_fallback(self, limit_w: float) -> None:
        """Replace the fallback of an array that has one, as while an operator asks for less."""


class PowerStage(Protocol):
    """A converter with its sensors and panel relays, driven by the power loop."""

    def sample(self) -> StageSample: ...

    def apply(self, command: StageCommand) -> None:
        """Set every output and toggle the heartbeat."""

    def make_safe(self) -> None:
        """Gate off, then duty zero, then relays open. Never raises."""


class Message(Struct, frozen=True):
    topic: str
    payload: bytes
    retained: bool = False  # replayed by the broker, so of unknown age


class MessageBus(Part, Protocol):
    """Publish and subscribe with MQTT's topic rules."""

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Send if connected, else drop: a late price or reading is worse than none."""

    def subscribe(self, pattern: str, handler: Callable[[Message], None]) -> None:
        """`handler` runs on the bus's own thread. The subscription outlives reconnects."""

    def on_connect(self, handler: Callable[[], None]) -> None:
        """Call `handler` after every connect and reconnect, and now if already connected."""
