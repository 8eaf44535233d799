"""What batteries and inverters share: a setpoint that is refreshed, read back, and expires."""

import math
import time
from abc import abstractmethod
from collections.abc import Sequence
from typing import Literal

from drivers.hal import Finding
from drivers.modbus.device import Device
from drivers.modbus.faults import DeviceError, RefusedError, UnknownValueError
from drivers.modbus.part import Attachment, ModbusPart
from drivers.modbus.profile import Control, Role
from drivers.modbus.scheme import Scheme, check_requirements, choose_scheme
from drivers.modbus.writer import RegisterWriter, is_affordable

# How long a setpoint stands without being renewed. Shorter drops it at each slow cycle; longer
# keeps a hung cycle's last command in force.
_SETPOINT_EXPIRY_S = 10.0
# The smallest change worth a write to flash, as a fraction of the rating. Smaller spends the write
# budget on noise; larger follows the setpoint more coarsely.
FLASH_DEAD_BAND = 0.05


class ControlledPart(ModbusPart):
    """A part that also takes a setpoint. Without a fresh one, it is put in its safe state."""

    LONGEST_BACK_OFF_S = 4.0  # short, as a device that returns needs its setpoint at once

    def __init__(
        self,
        at: Attachment,
        role: Role,
        controls: Sequence[Control],
        writer: RegisterWriter | None,
        *,
        reads_phases: bool = False,
    ) -> None:
        """With no `writer` it is a dry run."""
        super().__init__(at, role, urgent=True, reads_phases=reads_phases)
        self.applied_w: float | None = None  # the setpoint in force, if one has been written
        self.waits_until_steady = True  # before it spends a write to flash on a setpoint
        self._controls = [c for c in controls if is_affordable(at.profile, c, at.writes_per_day)]
        self._writer = writer
        self._scheme: Scheme | None = None
        self._connections = 0
        self._setpoint: tuple[float | None, float] = (None, -math.inf)  # and when it came
        self._handled_w: float | None = None  # the setpoint at the bus thread's last turn
        self._is_ending = False  # `make_safe` is at work
        self._measured = ""
        self._reading_error: UnknownValueError | None = None

    @property
    def has_new_setpoint(self) -> bool:
        return self._failures == 0 and self._unexpired_setpoint_w() != self._handled_w

    @property
    def wears_flash(self) -> bool:
        return self._scheme is not None and self._scheme.wears_flash

    def probe(self) -> list[Finding]:
        findings = super().probe()
        if self._device is None:
            return findings
        try:
            scheme = self._find_scheme(self._device)
            check_requirements(self._device, scheme.control)
        except DeviceError as error:
            level: Literal["warning", "fault"] = "fault" if self._needs_control else "warning"
            return [*findings, Finding(self.name, level, error.cause, error.remedy)]
        warnings = [(text, "") for text in scheme.control.limitations] + self._warnings(scheme)
        if scheme.wears_flash:
            per_day = self.at.writes_per_day
            warnings.append((
                f"commands may wear its flash, so it follows only about {per_day} changes a day.",
                "Raise `writes_per_day` only if the maker confirms that it can take more.",
            ))  # fmt: skip
        return findings + [Finding(self.name, "warning", *warning) for warning in warnings]

    def drop_setpoint(self) -> None:
        """Go to the safe state at the next turn, without waiting for the setpoint to expire."""
        self._accept_setpoint(None)

    def make_safe(self) -> Finding:
        """Drop the setpoint, write the safe state, and read it back."""
        self._setpoint = (None, -math.inf)
        writer = self._writer
        if writer is None or not self._controls:
            return Finding(self.name, "ok", "left as it is, as nothing is written to it.")
        if self._is_untouched:
            return Finding(self.name, "ok", "left as it was found.")
        self._is_ending = True
        try:
            device = self._open()
            if ban := device.write_ban:
                return Finding(self.name, "warning", f"left as it is: {ban.cause}", ban.remedy)
            scheme = self._find_scheme(device)
            writer.force_refresh()
            for pause_s in (0.0, 0.0, 0.5):  # some devices are slow to show a write
                time.sleep(pause_s)
                state = self._write_setpoint(device, scheme, writer, None)
                if writer.is_confirmed or self._is_untouched:
                    return Finding(self.name, "ok", f"{state}.")
            raise _rejection_error(device)
        except DeviceError as error:
            return Finding(self.name, "fault", f"not made safe: {error.cause}", error.remedy)
        finally:
            self._is_ending = False

    @property
    def _needs_control(self) -> bool:
        return True

    @property
    def _is_untouched(self) -> bool:
        """Whether its safe state is the one it was found in, and it is in that state."""
        return False

    @abstractmethod
    def _write_setpoint(
        self, device: Device, scheme: Scheme, writer: RegisterWriter, setpoint_w: float | None
    ) -> str:
        """Write the setpoint, or with None the safe state, and return a description of it."""

    @abstractmethod
    def _warnings(self, scheme: Scheme) -> list[tuple[str, str]]:
        """Return what `check` should warn of in this scheme, each with its remedy."""

    def _accept_setpoint(self, setpoint_w: float | None) -> None:
        is_number = setpoint_w is not None and not math.isnan(setpoint_w)
        self._setpoint = (setpoint_w if is_number else None, self._clock())
        if self.has_new_setpoint:
            self.at.wake.set()

    def _unexpired_setpoint_w(self) -> float | None:
        setpoint_w, at_s = self._setpoint
        return setpoint_w if self._clock() - at_s <= _SETPOINT_EXPIRY_S else None

    def _serve(self, device: Device, is_due: bool) -> None:
        # A device that cannot measure, such as an inverter at night, still needs its command.
        if is_due:
            try:
                self._measured, self._reading_error = self._take_reading(device), None
            except UnknownValueError as error:
                self._reading_error = error
        self._handled_w = self._unexpired_setpoint_w()
        try:
            state = self._command(device, self._handled_w)
        except (RefusedError, UnknownValueError) as error:
            self._health.set_error(error, "fault" if self._needs_control else "warning")
            return
        if self._reading_error:
            raise self._reading_error
        self._health.set_ok(f"{self._measured}; {state}")

    def _command(self, device: Device, setpoint_w: float | None) -> str:
        writer = self._writer
        if writer is None:
            return "dry run, so nothing is written"
        if not self._controls and not self._needs_control:
            return "not controlled"
        if self._connections != self.at.link.connections:
            self._connections = self.at.link.connections
            writer.force_refresh()
        scheme = self._find_scheme(device)
        state = self._write_setpoint(device, scheme, writer, setpoint_w)
        check_requirements(device, scheme.control)
        if writer.rejected_registers:
            raise _rejection_error(device)
        return state

    def _find_scheme(self, device: Device) -> Scheme:
        if self._controls and device.write_ban:
            raise device.write_ban
        self._scheme = self._scheme or choose_scheme(device, self._controls)
        if self._scheme is None:
            raise UnknownValueError(
                f"{device.label} can be read but not controlled.",
                "Turn on control by Modbus in its own settings, if it has that; check `profile`."
                if self._controls
                else self._declared.read_only
                or "Its profile has no commands: set any limit in the device itself.",
            )
        return self._scheme

    def _fail(self) -> None:
        super()._fail()
        self._scheme = None
        if self._writer:
            self._writer.force_refresh()


def _rejection_error(device: Device) -> RefusedError:
    return RefusedError(
        f"{device.label} does not keep the commands written to it.",
        "Turn off any other controller of it, such as the maker's app or energy manager.",
    )
