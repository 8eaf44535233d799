"""What meters, batteries and inverters share: finding the device, polling, and backing off."""

import math
import threading
from abc import ABC, abstractmethod
from typing import ClassVar

from msgspec import Struct

from drivers.hal import Clock, Finding
from drivers.modbus import sunspec
from drivers.modbus.details import CONTROL_PERIOD_S
from drivers.modbus.device import Device
from drivers.modbus.faults import (
    DeviceError,
    Health,
    NotFittedError,
    UnknownValueError,
    WrongDeviceError,
)
from drivers.modbus.link import Link
from drivers.modbus.profile import Profile, Role
from drivers.modbus.settings import ModbusAddress

# How often a device that may not be written to is identified again, as one that is starting may
# show zeros. Shorter crowds a slow line; longer leaves it uncontrolled.
_IDENTIFY_AGAIN_S = 60.0


class Attachment(Struct, frozen=True):
    """A part's name, address and profile, with the bus that it is on."""

    name: str
    address: ModbusAddress
    profile: Profile
    link: Link
    wake: threading.Event
    clock: Clock

    @property
    def writes_per_day(self) -> int:
        return self.address.writes_per_day or self.profile.writes_per_day


class ModbusPart(ABC):
    """One polled device. `poll` runs on the bus's thread; others see only whole readings."""

    LONGEST_BACK_OFF_S: ClassVar[float] = 30.0  # between tries; each blocks the line for a timeout

    def __init__(self, at: Attachment, role: Role, *, urgent: bool, reads_phases: bool) -> None:
        self.name = at.name
        self.at = at
        self.urgent = urgent  # control depends on it, so it goes first on a crowded line
        usual_unit = at.profile.usual_unit(role)
        self.unit = usual_unit if at.address.unit is None else at.address.unit
        self.place = (at.link, self.unit, at.address.index)
        # Equal for the roles of one physical device, which may each have their own unit ID.
        self.enclosure = (at.link, at.profile, self.unit - usual_unit, at.address.index)
        self.due_s = -math.inf
        self._period_s = min(at.address.poll_s, CONTROL_PERIOD_S if reads_phases else math.inf)
        self._declared = role
        self._is_sunspec = at.profile.is_sunspec(role)
        self._clock = at.clock
        self._health = Health(at.name, at.clock, "not read yet.")
        self._device: Device | None = None
        self._base: int | None = None  # where its SunSpec map was last found
        self._identified_s = -math.inf
        self._failures = 0

    def health(self) -> Finding:
        return self._health.finding

    @property
    def saved_as(self) -> str:
        """The name under which what it was found with is stored."""
        address = self.at.address
        profile = address.profile_file.name if address.profile_file else address.profile
        return f"{profile} {address.index}, {self.at.link.describe(self.unit)}"

    @property
    def has_new_setpoint(self) -> bool:
        """Whether a setpoint waits to be written."""
        return False

    def poll(self) -> None:
        is_due = self._clock() >= self.due_s  # or else woken only to write a command
        try:
            self._serve(self._open(), is_due)
        except UnknownValueError as error:
            self._failures = 0
            self._health.set_error(error, "warning")
        except DeviceError as error:
            self._health.set_error(error)
            self._fail()
            return
        else:
            self._failures = 0
        if is_due:
            # On a common grid of times, so that different devices are sampled together.
            period_s = self._period_s
            self.due_s = (math.floor(self._clock() / period_s + 1e-6) + 1) * period_s

    def probe(self) -> list[Finding]:
        """Read the device and say what it can and cannot do. Writes nothing."""
        try:
            device = self._open()
        except DeviceError as error:
            return [Finding(self.name, "fault", error.cause, error.remedy)]
        try:
            tried = "" if device.profile.tried_on_hardware else " (profile untried on hardware)"
            found = Finding(
                self.name, "ok", f"{device.label} reads {self._take_reading(device)}{tried}."
            )
        except UnknownValueError as error:
            is_absent = isinstance(error, NotFittedError)
            found = Finding(
                self.name, "fault" if is_absent else "warning", error.cause, error.remedy
            )
        except DeviceError as error:
            found = Finding(self.name, "fault", error.cause, error.remedy)
        limitations = self._declared.limitations
        return [found, *(Finding(self.name, "warning", text) for text in limitations)]

    @abstractmethod
    def _measure(self, device: Device) -> str:
        """Take a reading, and describe it."""

    def _serve(self, device: Device, is_due: bool) -> None:
        self._health.set_ok(self._take_reading(device))

    def _take_reading(self, device: Device) -> str:
        if name := device.failed_guard(self._declared):
            raise device.unknown_model or self._absence(device, name)
        reading = self._measure(device)
        if device.unknown_model:
            raise device.unknown_model
        return reading

    def _absence(self, device: Device, guard: str) -> NotFittedError:
        return NotFittedError(
            f"{device.label} lacks this part or has lost it: `{guard}` is out of range.",
            "Check that it is fitted to this unit, and its cable.",
        )

    def _fail(self) -> None:
        self._device = None
        self.due_s = self._clock() + min(2 ** min(self._failures, 8), self.LONGEST_BACK_OFF_S)
        self._failures += 1

    def _open(self) -> Device:
        is_old = self._clock() - self._identified_s >= _IDENTIFY_AGAIN_S
        if self._device is None or (is_old and self._device.write_ban):
            at, self._identified_s = self.at, self._clock()
            models = self._discover() if self._is_sunspec else []
            device = self._identified(models)
            if device.identity is None and not self._is_sunspec and at.profile.is_named_by_sunspec:
                device = self._identified(self._discover())
            if not device.offers(self._declared.power_w):
                if not self._is_sunspec:
                    raise WrongDeviceError(
                        f"{device.label} is a model that lacks this part.",
                        "Check `profile`, `unit` and `index` against `fairsun scan`.",
                    )
                listed = ", ".join(str(model.id) for model in models) or "none"
                raise WrongDeviceError(
                    f"{device.label} has no SunSpec model for this part (models: {listed}).",
                    "Check `profile`, `unit` and `index` against `fairsun scan`.",
                )
            self._device = device
        return self._device

    def _identified(self, models: list[sunspec.Model]) -> Device:
        device = Device(self.at.link, self.unit, self.at.profile, models, self.at.address.index)
        device.identify()
        return device

    def _discover(self) -> list[sunspec.Model]:
        """Find the SunSpec models. After a failure, try one base a turn, to keep the line free."""
        in_turn = sunspec.BASES[self._failures % len(sunspec.BASES)]
        first = in_turn if self._base is None else self._base
        models = sunspec.discover(
            self.at.link, self.unit, retry_on_silence=not self._failures, first=first
        )
        self._base = models[0].address - 2 if models else None
        return models

    def _plausible(self, value: float | None, what: str, lowest: float, highest: float) -> float:
        label = self.at.link.describe(self.unit)
        if value is None:
            raise UnknownValueError(
                f"{label} gives no {what}.",
                "Some devices do so while asleep; otherwise check `profile` and `unit`.",
            )
        if not lowest <= value <= highest:
            raise UnknownValueError(
                f"{label} gives an implausible {what}.",
                f"It read {value:g}: check `profile`, and the ratings in the site file.",
            )
        return value
