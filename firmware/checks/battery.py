"""A battery: whether it follows its command, and whether its power reading lives."""

from typing import Literal

from drivers.hal import BatteryReading, Finding
from firmware.checks.charge import ChargeCheck
from firmware.checks.debounce import Debounce
from firmware.checks.part import DISAGREEMENT_S, RETRY_S, PartCheck, RecentCommands
from firmware.checks.residual import Change, Residual, Symptom
from firmware.checks.signal import Signal

# How closely it must follow, as a part of its rated power. Less accuses one that is commanded in
# coarse steps to spare its flash; more lets it drain unnamed.
_TOLERANCE = 0.08
# The same at the reserve, and for a reading that has stopped changing.
_FINE_TOLERANCE = 0.02
# Above this state of charge, and within this much of its reserve, a battery may taper by itself.
_TAPER_ABOVE, _TAPER_NEAR_RESERVE = 0.8, 0.1
# A small flow is reversed if it is the command's opposite to within this part of itself. The first
# sign must be over these watts; less takes the draw of a battery on standby for one.
_MIRRORED, _STANDBY_W = 0.25, 100.0
# The other meters show it at its command if they are within this part of the shortfall. Less loses
# that in their skew; more takes a new common load for it.
_AT_COMMAND = 0.4
# Seconds for which they must agree with a taper to bear it out. Less could be a load that stopped.
_TAPER_SEEN_S = 5.0


class BatteryCheck(PartCheck[BatteryReading]):
    """`settle_s` is the longest from a new command until the reading shows it."""

    def __init__(
        self,
        signal: Signal[BatteryReading],
        residual: Residual,
        charge: ChargeCheck,
        *,
        rated_w: float,
        max_charge_w: float,
        reserve: float,
        settle_s: float,
    ) -> None:
        super().__init__(signal, residual)
        self.charge = charge
        self.is_under_command = False
        self.has_room_in_own_mode = False  # so its own meter holds the true grid flow at zero
        self._rated_w = rated_w
        self._max_charge_w = max_charge_w
        self._reserve = reserve
        self._commands = RecentCommands(settle_s)
        self._released = RecentCommands(settle_s)
        self._strays = Debounce(DISAGREEMENT_S)
        self._misreads = Debounce(DISAGREEMENT_S)
        self._taper = Symptom(residual)
        self._is_taper_seen = Debounce(_TAPER_SEEN_S, recovery=0.0)
        self._is_astray = self._was_reversed = self._works_unseen = False
        self._last_seen: tuple[float, float] = (0.0, 0.0)  # its power and command, while astray
        self._level: Literal["warning", "fault"] = "warning"

    @property
    def is_sound(self) -> bool:
        return super().is_sound and not (self._is_astray or self._works_unseen)

    @property
    def ignores_command(self) -> bool:
        return self._strays.is_on

    @property
    def lowest_for_a_test_w(self) -> float:
        """A test may make it charge faster, but never starts it charging."""
        reading = self.signal.reading
        if reading is None or reading.power_w >= 0 or reading.soc >= _TAPER_ABOVE:
            return 0.0
        return -min(reading.max_charge_w or self._max_charge_w, self._max_charge_w)

    def can_be_steered(self, command_w: float | None) -> bool:
        """Whether it would obey a test step at no cost, given the command it was sent last."""
        reading = self.signal.reading
        if reading is None or reading.wears_flash:
            return False
        is_withheld = reading.in_own_mode and command_w is not None
        return not (is_withheld or self.is_doubted or self._strays.is_on)

    def update(
        self, step_s: float, command_w: float | None, *, others_are_trusted: bool, is_metered: bool
    ) -> None:
        """`command_w` is the one sent last. `is_metered` says that the grid meter is believed."""
        reading = self.signal.reading
        in_own_mode = command_w is None or (reading is not None and reading.in_own_mode)
        was_released = self._released.add(step_s, float(in_own_mode))[1]
        lowest_w, highest_w = self._commands.add(step_s, command_w or 0.0)
        self.is_under_command = self._is_astray = self._works_unseen = False
        if not self.signal.has_paused and self._taper.end():
            self._is_taper_seen.reset()
        if reading and was_released:
            self.signal.is_pause_expected = True
        elif reading:
            if self.signal.has_paused and others_are_trusted:
                self._judge_taper(step_s, reading.power_w, lowest_w, highest_w)
            self._judge(step_s, reading.power_w, lowest_w, highest_w, is_metered)
        self.has_room_in_own_mode = (
            reading is not None
            and in_own_mode
            and reading.soc < _TAPER_ABOVE
            and -(1 - _TOLERANCE) * (reading.max_charge_w or self._max_charge_w) < reading.power_w
            and abs(reading.power_w) > _FINE_TOLERANCE * self._rated_w
        )
        self._judge_freeze(step_s, others_are_trusted)
        self.charge.update(reading, power_is_trusted=not self.is_doubted)

    def finding(self) -> Finding | None:
        if self._missed_w:
            return self._contradiction()
        if not (self._strays.is_on or self._retry_in_s):
            return super().finding() or self.charge.finding()
        power_w, command_w = self._last_seen
        message = f"Told to {_in_words(command_w)}, but it {_in_words(power_w, 's')}."
        if self._retry_in_s:
            message += " It counts as lost, and is held still."
        remedy = (
            "Check its temperature and its own limits, that no app or timer also controls it, "
            "and that `delay_s` is long enough."
        )
        return Finding(self.signal.name, self._level, message, remedy)

    def _judge_taper(
        self, step_s: float, power_w: float, lowest_w: float, highest_w: float
    ) -> None:
        """A reading at rest short of its command is false if the other meters show the command."""
        change = self._taper.change(self.signal.unchanged_s)
        shortfall_w = power_w - min(max(power_w, lowest_w), highest_w)
        if change is None or abs(shortfall_w) <= _FINE_TOLERANCE * self._rated_w:
            return
        margin_w = _AT_COMMAND * abs(shortfall_w)
        is_at_command = lowest_w - margin_w <= power_w - change.moved_w <= highest_w + margin_w
        is_seen = self._is_taper_seen.update(abs(change.moved_w) < margin_w, step_s)
        # Once it has been caught, its flow may have been learned as common load.
        is_unexplained = change.is_unusual or bool(self._missed_w)
        self._works_unseen = is_at_command and is_unexplained and not is_seen

    def _judge(
        self, step_s: float, power_w: float, lowest_w: float, highest_w: float, is_metered: bool
    ) -> None:
        soc, reported = self.charge.soc, self.charge.reported or 0.0
        least_w, most_w = lowest_w, highest_w
        if max(reported, self.charge.counted) >= _TAPER_ABOVE:
            most_w = max(most_w, 0.0)
        if soc <= self._reserve + _TAPER_NEAR_RESERVE:
            least_w = min(least_w, 0.0)
        error_w = max(least_w - power_w, power_w - most_w, 0.0)
        fine_w, coarse_w = _FINE_TOLERANCE * self._rated_w, _TOLERANCE * self._rated_w
        # With no grid meter to bear it out, a taper that never changes is a stuck reading.
        is_tapering = min(abs(power_w), max(lowest_w - power_w, power_w - highest_w)) > fine_w
        is_doubtful = self._works_unseen or (is_tapering and not is_metered)
        self.signal.is_pause_expected = error_w <= fine_w and not is_doubtful
        drains = soc <= self._reserve and power_w > max(highest_w, 0.0) + fine_w
        is_frozen = self.signal.is_frozen
        strays = self._is_astray = error_w > coarse_w or drains or is_frozen
        if strays:
            self._last_seen = power_w, highest_w if power_w > highest_w else lowest_w
            falls_short = min(lowest_w, 0.0) <= power_w <= max(highest_w, 0.0)
            self._level = "warning" if falls_short else "fault"
        # Idle under an order to be idle, it shows nothing of whether it would obey another.
        was_idle = abs(self._last_seen[0]) <= coarse_w or self._retry_in_s > 0
        is_idle = max(abs(power_w), -lowest_w, highest_w) <= coarse_w
        self._strays.update(strays or (None if is_idle and was_idle else False), step_s)
        self.is_under_command = not (strays or self._strays.is_on)
        # A battery that refuses to work truly reads 0, and a grid meter covers for it if not.
        is_dead = is_frozen and (power_w != 0 or not is_metered)
        # Once found reversed, the first sign of it is enough, or it would implicate the grid meter.
        within_w = fine_w if self._was_reversed else coarse_w
        is_reversed = error_w > within_w and abs(power_w) > within_w / 2
        is_reversed &= lowest_w - within_w <= -power_w <= highest_w + within_w
        # Control soon winds a reversed battery's power down, so small flows must count too.
        margin_w = _MIRRORED * abs(power_w)
        may_be_reversed = lowest_w - margin_w <= -power_w <= highest_w + margin_w
        is_opposed = max(power_w * lowest_w, power_w * highest_w) < 0
        is_telling = abs(power_w) > max(fine_w, _STANDBY_W) or self._misreads.has_begun
        is_reversed |= may_be_reversed and is_opposed and is_telling
        misreads = is_dead or is_reversed or (None if may_be_reversed else False)
        has_lasted = self._misreads.update(misreads, step_s)
        if has_lasted or (is_reversed and self._was_reversed):
            self._misreads.reset()
            self._retry_in_s, self._was_reversed = RETRY_S, is_reversed
        elif error_w <= fine_w and lowest_w * highest_w > 0 and not is_idle:
            self._was_reversed = False

    def _could_have_missed(self, change: Change) -> bool:
        """It may also have stuck at its command, and then filled up or run empty."""
        reading = self.signal.reading
        has_stopped = reading is not None and change.unexplained_w * reading.power_w > 0
        return has_stopped or self._works_unseen or super()._could_have_missed(change)


def _in_words(power_w: float, ending: str = "") -> str:
    if round(power_w) == 0:
        return f"hold{ending} still"
    return f"{'discharge' if power_w > 0 else 'charge'}{ending} at {abs(power_w):.0f} W"
