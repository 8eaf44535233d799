"""Finding the devices on a bus, and the profile of each. Only reads."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from msgspec import structs

from drivers.modbus import sunspec
from drivers.modbus.conditions import is_allowed
from drivers.modbus.device import Device
from drivers.modbus.faults import DeviceError, NoReplyError, UnreachableError
from drivers.modbus.inventory import Found, describe, maker_of
from drivers.modbus.link import Link
from drivers.modbus.profile import Profile, shipped, shipped_names
from drivers.modbus.settings import ModbusAddress
from drivers.modbus.sunspec import Model

_LIKELY_UNITS = (1, 2, 3, 240)  # beside each profile's usual ones
_DIRECT_UNITS = (255, 0)  # "the device at this address", on TCP only
_UNLIKELY_UNIT = 211
_SWEEP_S = 3.0  # spent on the other units; longer finds more, and keeps the user waiting
_QUICK_TIMEOUT_S = 0.08  # for each of 254 silent units; shorter misses a device on Wi-Fi
_SILENT_UNIT_WAIT = 0.25  # of the timeout, for each profile tried on a unit that may not exist


def scan(address: ModbusAddress, units: Sequence[int] = ()) -> list[Found]:
    """Search these units, or else the likely ones. Raises if there is nothing to be found."""
    scanner = _Scanner(address, is_searching=not units)
    try:
        for unit in units:
            scanner.visit(unit, retry_on_silence=len(units) == 1)
        if not units:
            scanner.search()
    finally:
        scanner.link.close()
    if not scanner.found:
        raise scanner.why_nothing()
    return scanner.found


class _Scanner:
    def __init__(self, address: ModbusAddress, *, is_searching: bool) -> None:
        self.link = Link(address)
        self.found: list[Found] = []
        self._address = address
        self._is_searching = is_searching
        self._errors: dict[int, DeviceError | None] = {}

    def search(self) -> None:
        is_tcp = self._address.host is not None and self._address.framing == "tcp"
        self.visit(1, retry_on_silence=True)
        # Some devices answer as every unit, and must be listed only once.
        on_every_unit = [
            found.identity for found in self._identify(_UNLIKELY_UNIT, retry_on_silence=False)
        ]
        del self._errors[_UNLIKELY_UNIT]
        usual = {unit for name in shipped_names() for unit in _usual_units(shipped(name))}
        for unit in sorted(usual.union(_LIKELY_UNITS).difference(_DIRECT_UNITS)):
            self._visit_from(unit, on_every_unit)
        # Where absent units are refused at once, all can be tried.
        deadline_s = time.monotonic() + _SWEEP_S
        for unit in range(1, 248):
            if time.monotonic() > deadline_s or any(
                f.identity in on_every_unit for f in self.found
            ):
                break
            self._visit_from(unit, on_every_unit)
        for unit in _DIRECT_UNITS if is_tcp else ():
            if not self.found:
                self.visit(unit)
        # Where they are passed over in silence, there is time only for those that answer quickly.
        for unit in range(1, 255) if is_tcp else ():
            if not self.found and unit not in self._errors and self._answers_at_once(unit):
                self.visit(unit)
                self._visit_from(unit + 1, on_every_unit)

    def visit(self, unit: int, *, retry_on_silence: bool = False) -> None:
        self.found += self._identify(unit, retry_on_silence)

    def why_nothing(self) -> DeviceError:
        answering = [unit for unit, error in self._errors.items() if error is None]
        if answering:
            return DeviceError(
                f"{self.link.describe(answering[0])} answers, but is no device that Fairsun knows.",
                "Turn on SunSpec in its settings, try another --unit, or record it for a new "
                "profile, with --save and --holding or --input.",
            )
        first = next(error for error in self._errors.values() if error)
        if len(self._errors) == 1:
            return first
        return DeviceError(f"No unit tried was found; {first.cause}", first.remedy)

    def _answers_at_once(self, unit: int) -> bool:
        self.link.close()  # many devices allow one connection
        quick_link = Link(structs.replace(self._address, timeout_s=_QUICK_TIMEOUT_S))
        try:
            return bool(sunspec.discover(quick_link, unit, retry_on_silence=False))
        except DeviceError:
            return False
        finally:
            quick_link.close()

    def _visit_from(self, unit: int, on_every_unit: list[tuple[object, ...]]) -> None:
        """Visit a unit and, as meters are numbered in a row, those after it."""
        while unit < 248 and unit not in self._errors:
            known = [found.identity for found in self.found if found.identity in on_every_unit]
            new = [found for found in self._identify(unit, False) if found.identity not in known]
            self.found += new
            if not new:
                return
            unit += 1

    def _identify(self, unit: int, retry_on_silence: bool) -> list[Found]:
        """Return a unit's devices. Some stay silent when asked for registers that they lack."""
        self._errors[unit] = None
        # Each silence means a new connection, so rest after one only where a twin is likely.
        before = [shipped(found.profile) for found in self.found if found.unit == unit - 1]
        self.link.connect_pause_s = max((each.connect_pause_s for each in before), default=0.0)
        try:
            try:
                models = sunspec.discover(self.link, unit, retry_on_silence=retry_on_silence)
            except NoReplyError as silence:
                self._errors[unit] = silence
                models, name = [], self._silent_profile(unit, retry_on_silence)
            else:
                name = self._sunspec_profile(unit, models) if models else self._own_profile(unit)
            if name:
                address = structs.replace(self._address, unit=unit, profile=name)
                return list(describe(self.link, address, unit, models))
        except UnreachableError as error:
            if not self.found:
                raise
            self._errors[unit] = error
        except DeviceError as error:
            self._errors[unit] = error
        return []

    def _sunspec_profile(self, unit: int, models: list[Model]) -> str:
        """A model that its maker's profile does not know still gets it, and so is only read."""
        names = [name for name in shipped_names() if shipped(name).extends == "sunspec"]
        if name := self._first_match(unit, models, names):
            return name
        maker = _first_word(maker_of(self.link, unit, models))
        return next((n for n in names if _first_word(shipped(n).manufacturer) == maker), "sunspec")

    def _own_profile(self, unit: int) -> str | None:
        return self._first_match(unit, [], shipped_names())

    def _silent_profile(self, unit: int, is_expected: bool) -> str | None:
        """Each try may cost a timeout, so an unexpected unit gets only the profiles that use it."""
        names = [
            name
            for name in shipped_names()
            if is_expected
            or unit in _usual_units(shipped(name)) - {1}
            or (unit in _DIRECT_UNITS and shipped(name).connect_pause_s)
        ]
        return self._first_match(unit, [], names, is_brief=self._is_searching)

    def _first_match(
        self, unit: int, models: list[Model], names: Iterable[str], *, is_brief: bool = False
    ) -> str | None:
        link = self.link
        usual = link.timeout_s, link.connect_pause_s, link.request_pause_s
        for name in sorted(names, key=lambda name: _strictness(shipped(name)), reverse=True):
            profile = shipped(name)
            link.keep_pauses(profile.connect_pause_s, profile.request_pause_s)
            if is_brief and not profile.connect_pause_s:
                link.timeout_s *= _SILENT_UNIT_WAIT
            try:
                is_match = _matches(Device(link, unit, profile, models), has_models=bool(models))
            finally:
                link.timeout_s, link.connect_pause_s, link.request_pause_s = usual
                if is_brief:
                    link.close()  # a connection keeps the timeout that it was opened with
            if is_match:
                link.keep_pauses(profile.connect_pause_s, profile.request_pause_s)
                return name
        return None


def _matches(device: Device, *, has_models: bool) -> bool:
    """Without an identity, every `identify` range must hold. With one, they only bear it out."""
    profile = device.profile
    has_identity = any(known.match.keys() <= device.registers.keys() for known in profile.identity)
    ranges = {} if has_models else profile.identify
    with suppress(NoReplyError):
        if not has_identity:
            return bool(ranges) and all(_vote(device, *each) > 0 for each in ranges.items())
        device.identify()
        if device.identity:
            return not ranges or sum(_vote(device, *each) for each in ranges.items()) > 0
    return False


def _vote(device: Device, name: str, bounds: tuple[float, float]) -> int:
    """Return 1 for a value in range, -1 for one outside it, and 0 for none or for zero."""
    value = device.read([name])[name].value if name in device.registers else None
    return 0 if not value else 1 if is_allowed(value, (bounds,)) else -1


def _strictness(profile: Profile) -> tuple[int, int]:
    """Count exact conditions, then all. An SDM630 also passes for the laxer SDM120."""
    matches = [known.match.values() for known in profile.identity]
    exact = max((sum(not isinstance(each[0], tuple) for each in m) for m in matches), default=0)
    return exact, max(map(len, matches), default=0) + len(profile.identify)


def _usual_units(profile: Profile) -> set[int]:
    return {profile.usual_unit(role) for role in profile.roles().values()}


def _first_word(manufacturer: str) -> str:
    return manufacturer.casefold().replace("_", " ").partition(" ")[0]
