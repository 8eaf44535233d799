"""A flat's meter: frozen, at zero, or reversed. A flat with balcony solar may truly export."""

from drivers.hal import Finding, MeterReading
from firmware.checks.debounce import Debounce
from firmware.checks.part import DISAGREEMENT_S, PartCheck
from firmware.checks.residual import Change, Residual, Symptom
from firmware.checks.signal import Signal

# Watts of export that are more than a clamp's offset.
_EXPORT_W = 25.0
# A fall to zero from no more than this many watts is a meter's dead band.
_STANDBY_W = 50.0
# Seconds of export in the dark that mean a reversed clamp. Less accuses a balcony panel that
# faces the evening sun.
_DARK_EXPORT_S = 1800.0
# Seconds at zero from the start before a warning. Less nags about every weekend away.
_NEVER_COUNTED_S = 12 * 3600.0


class FlatCheck(PartCheck[MeterReading]):
    _HOLD_S = 0.0  # a meter takes no command
    _FROZEN_REMEDY = (
        "Check the meter and its clamp, unless the flat is switched off. What it misses is "
        "billed to everyone as common use."
    )

    def __init__(self, signal: Signal[MeterReading], residual: Residual) -> None:
        super().__init__(signal, residual)
        self._rests_at_zero = self._was_resting = False
        self._export = Symptom(residual)
        self._is_mirrored = Debounce(2 * DISAGREEMENT_S)
        self._exports_in_the_dark = Debounce(_DARK_EXPORT_S)

    @property
    def is_doubted(self) -> bool:
        return self._is_stuck.is_on or self._is_mirrored.is_on or self._exports_in_the_dark.is_on

    @property
    def shows_export(self) -> bool:
        reading = self.signal.reading
        return reading is not None and reading.power_w < -_EXPORT_W

    def update(self, step_s: float, *, others_are_trusted: bool, is_dark: bool) -> None:
        # An empty flat may be switched off, or use too little for its meter to show.
        signal = self.signal
        is_zero = signal.reading is not None and not signal.reading.power_w
        self._rests_at_zero |= self._was_resting and signal.reading is not None and not is_zero
        self._was_resting = is_zero and signal.has_paused and not self._missed_w
        is_usual = self._rests_at_zero or abs(signal.last_change_w) <= _STANDBY_W
        signal.is_pause_expected = is_zero and (is_usual or self._has_truly_stopped)
        self._judge_freeze(step_s, others_are_trusted)
        if (reading := self.signal.reading) is None:
            return
        if reading.power_w >= -_EXPORT_W:
            if self._export.end():
                self._is_mirrored.reset()
                self._exports_in_the_dark.reset()
            return
        change = self._export.change()
        self._exports_in_the_dark.update(is_dark or None, step_s)
        # A reversed clamp leaves twice the flat's demand unexplained; true export leaves nothing.
        if change and others_are_trusted:
            is_mirrored = 1.5 <= change.unexplained_w / -reading.power_w <= 2.5
            is_true = change.moved_w < -reading.power_w
            self._is_mirrored.update(is_mirrored or (False if is_true else None), step_s)

    def finding(self) -> Finding | None:
        signal = self.signal
        if signal.reading and (self._is_mirrored.is_on or self._exports_in_the_dark.is_on):
            why = "that the other meters show as use" if self._is_mirrored.is_on else "in the dark"
            message = f"Reads {-signal.reading.power_w:.0f} W of export {why}. It counts as lost."
            remedy = "Turn its clamp round, or change `invert` for this meter."
            return Finding(signal.name, "warning", message, remedy)
        is_zero = signal.reading is not None and signal.reading.power_w == 0
        if is_zero and signal.unchanged_s >= _NEVER_COUNTED_S and not self.is_doubted:
            message = f"{signal.pause_in_words()}."
            return Finding(signal.name, "warning", message, self._FROZEN_REMEDY)
        return super().finding()

    def _could_have_missed(self, change: Change) -> bool:
        reading = self.signal.reading
        is_possible = change.unexplained_w > 0 or (reading is not None and reading.power_w > 0)
        return is_possible and super()._could_have_missed(change)
