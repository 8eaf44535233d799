"""What batteries and inverters share: a command that is kept up, checked, and expires."""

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
from drivers.modbus.steering import Scheme, Steering, check_requirements, choose_scheme

COMMAND_LIFE_S = 10.0
LONGEST_SAFE_REVERT_S = 60.0
FLASH_STEP = 0.05  # of the rating: a smaller change is not worth a write to flash


class SteeredPart(ModbusPart):
    """A part that also takes a command, which expires to a safe one."""

    LONGEST_BACK_OFF_S = 4.0

    def __init__(
        self, at: Attachment, role: Role, controls: Sequence[Control], steering: Steering | None
    ) -> None:
        """With no `steering` it is a dry run."""
        super().__init__(at, role, urgent=True)
        self._controls = controls
        self._steering = steering
        self._scheme: Scheme | None = None
        self._connections = 0
        self._order: tuple[float | None, float] = (None, -math.inf)
        self._served_w: float | None = None
        self._measured = ""
        self._unknown: UnknownValueError | None = None

    @property
    def has_news(self) -> bool:
        return self._failures == 0 and self._ordered_w() != self._served_w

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
        cautions = [(text, "") for text in scheme.control.limitations] + self._cautions(scheme)
        if scheme.wears_flash:
            per_day = self.at.writes_per_day
            cautions.append((
                f"commands may wear its flash, so it follows only about {per_day} changes a day.",
                "Raise `writes_per_day` only if the maker confirms that it can take more.",
            ))  # fmt: skip
        return findings + [Finding(self.name, "warning", *caution) for caution in cautions]

    def make_safe(self) -> Finding:
        """Forget the command, write the safe one, and read it back."""
        self._order = (None, -math.inf)
        steering = self._steering
        if steering is None or not self._controls:
            return Finding(self.name, "ok", "left as it is, as nothing is written to it.")
        try:
            device = self._open()
            scheme = self._find_scheme(device)
            steering.reassert()
            for pause_s in (0.0, 0.0, 0.5):  # some devices are slow to show a write
                time.sleep(pause_s)
                state = self._steer(device, scheme, steering, None)
                if steering.is_confirmed:
                    return Finding(self.name, "ok", f"{state}.")
            raise _not_kept(device)
        except DeviceError as error:
            return Finding(self.name, "fault", f"not made safe: {error.cause}", error.remedy)

    @property
    def _needs_control(self) -> bool:
        return True

    @abstractmethod
    def _steer(
        self, device: Device, scheme: Scheme, steering: Steering, order_w: float | None
    ) -> str:
        """Carry out the order, or with None the safe command, and describe the result."""

    @abstractmethod
    def _cautions(self, scheme: Scheme) -> list[tuple[str, str]]:
        """What would happen if the daemon died, where that is not safe, with the remedy."""

    def _take_order(self, order_w: float | None) -> None:
        is_number = order_w is not None and not math.isnan(order_w)
        self._order = (order_w if is_number else None, self._clock())
        if self.has_news:
            self.at.wake.set()

    def _ordered_w(self) -> float | None:
        order_w, at_s = self._order
        return order_w if self._clock() - at_s <= COMMAND_LIFE_S else None

    def _serve(self, device: Device, is_due: bool) -> None:
        # A device that cannot measure, such as an inverter at night, still needs its command.
        if is_due:
            try:
                self._measured, self._unknown = self._measure(device), None
            except UnknownValueError as error:
                self._unknown = error
        self._served_w = self._ordered_w()
        try:
            state = self._command(device, self._served_w)
        except (RefusedError, UnknownValueError) as error:
            self._health.ill(error, "fault" if self._needs_control else "warning")
            return
        if self._unknown:
            raise self._unknown
        self._health.well(f"{self._measured}; {state}")

    def _command(self, device: Device, order_w: float | None) -> str:
        steering = self._steering
        if steering is None:
            return "dry run, so nothing is written"
        if not self._controls and not self._needs_control:
            return "not controlled"
        if self._connections != self.at.link.connections:
            self._connections = self.at.link.connections
            steering.reassert()
        scheme = self._find_scheme(device)
        state = self._steer(device, scheme, steering, order_w)
        check_requirements(device, scheme.control)
        if steering.ignored:
            raise _not_kept(device)
        return state

    def _find_scheme(self, device: Device) -> Scheme:
        self._scheme = self._scheme or choose_scheme(device, self._controls)
        if self._scheme is None:
            raise UnknownValueError(
                f"{device.label} can be read but not controlled.",
                "Turn on control by Modbus in its own settings, if it has that; check `profile`."
                if self._controls
                else "Its profile has no commands: set any limit in the device itself.",
            )
        return self._scheme

    def _fail(self) -> None:
        super()._fail()
        self._scheme = None
        if self._steering:
            self._steering.reassert()


def _not_kept(device: Device) -> RefusedError:
    return RefusedError(
        f"{device.label} does not keep the commands written to it.",
        "Turn off any other controller of it, such as the maker's app or energy manager.",
    )
