"""Bringing a device's registers to what a mode needs, and keeping them there."""

import math
from collections.abc import Mapping, Sequence

from msgspec import Struct

from drivers.hal import Clock
from drivers.modbus.budget import WriteBudget
from drivers.modbus.device import Device, Sample
from drivers.modbus.faults import RefusedError, UnknownValueError
from drivers.modbus.profile import Control

_REFRESH_S = 10.0
_SHOWS_WITHIN_S = 5.0  # a device may take a while to show what was written
_ROUNDING = 0.02  # devices keep a power in steps of their own
_FIRST_FLASH_RETRY_S = 5.0
_LAST_FLASH_RETRY_S = 6 * 3600.0


class Scheme(Struct, frozen=True):
    """The control that suits a device, with the registers it turned out to have."""

    control: Control
    registers: list[str]
    full_w: float | None  # what the device calls 100 %
    wears_flash: bool  # with every change of command

    def has(self, quantity: str) -> bool:
        """Whether every register that should take this quantity is there."""
        control = self.control
        takers = [name for name in control.written() if quantity in control.quantities(name)]
        return bool(takers) and all(name in self.registers for name in takers)

    @property
    def revert_s(self) -> float | None:
        lacks_timer = "revert_s" in self.control.quantities() and not self.has("revert_s")
        return None if lacks_timer else self.control.revert_s


def choose_scheme(device: Device, controls: Sequence[Control]) -> Scheme | None:
    """The first control that the device implements. Writes nothing."""
    for control in controls:
        declared = {name: device.profile.registers[name] for name in control.written()}
        samples = _read_back(device, [name for name in declared if name in device.registers])
        usable = [
            name
            for name, sample in samples.items()
            if sample.step is not None and not (declared[name].optional and sample.value is None)
        ]
        if any(name not in usable and not declared[name].optional for name in declared):
            continue
        (full_w,) = device.measure(control.full_w)
        wears_flash = any(declared[name].flash and name not in control.always for name in usable)
        return Scheme(control, usable, full_w if full_w and full_w > 0 else None, wears_flash)
    return None


def check_requirements(device: Device, control: Control) -> None:
    """Settings that only the device's owner may change."""
    samples = device.read(name for name in control.requires if name in device.registers)
    for name, sample in samples.items():
        lowest, highest = control.requires[name]
        if sample.value is None or not lowest <= sample.value <= highest:
            wanted = f"{lowest:g}" if lowest == highest else f"{lowest:g} to {highest:g}"
            raise UnknownValueError(
                f"{device.label} is not set up to take commands.",
                f"In its own settings, make `{name}` (register "
                f"{device.registers[name].address}) {wanted}.",
            )


class _Write(Struct):
    words: list[int]
    tolerance: float
    at_s: float = 0.0
    repeats: int = 0  # how often in a row the device was found not to have kept it


class Steering:
    """Each `apply` reads first: that checks the last command, and a failed read writes nothing."""

    def __init__(self, name: str, budget: WriteBudget, writes_per_day: int, clock: Clock) -> None:
        self.writes_per_day = writes_per_day
        self.is_confirmed = False  # the last `apply` found nothing to change
        self._name = name
        self._budget = budget
        self._clock = clock
        self._last: dict[str, _Write] = {}
        self._astray: dict[str, tuple[list[int], float]] = {}  # a wrong value, and since when
        self._refreshed_s = -math.inf

    def reassert(self) -> None:
        """The device may have restarted, so renew even what cannot be read back."""
        self.is_confirmed = False
        self._refreshed_s = -math.inf

    @property
    def ignored(self) -> list[str]:
        """Registers that the device keeps putting back."""
        since_s = self._clock() - _SHOWS_WITHIN_S
        return [name for name, (_, at_s) in self._astray.items() if at_s <= since_s]

    def apply(
        self, device: Device, scheme: Scheme, mode: str, values: Mapping[str, float], *, safe: bool
    ) -> bool:
        """False, with nothing written, if flash cannot afford it. `safe` is always afforded."""
        samples = _read_back(device, scheme.registers)
        targets = _targets(device, scheme, mode, values, samples)
        is_due = self._clock() - self._refreshed_s >= min(
            _REFRESH_S, (scheme.revert_s or math.inf) / 3
        )
        changes = [
            name
            for name, target in targets.items()
            if self._differs(device, name, target, samples[name], is_due)
        ]
        self.is_confirmed = not changes
        changes = [name for name in changes if not self._rests(device, name, targets[name])]
        flash = [name for name in changes if device.registers[name].flash]
        if not safe and not all(self._budget.allows(*self._account(name)) for name in flash):
            return False
        if changes or is_due:
            names = [name for name in targets if name in changes or name in scheme.control.refresh]
            self._write(device, {name: targets[name] for name in names}, safe)
            self._refreshed_s = self._clock()
        return True

    def _differs(
        self, device: Device, name: str, target: _Write, sample: Sample, is_due: bool
    ) -> bool:
        last = self._last.get(name)
        if sample.words is None:
            return is_due or last is None or last.words != target.words
        if last is not None:
            if _holds(device, name, sample, last):
                last.repeats = 0
                self._astray.pop(name, None)
                if last.words == target.words:
                    return False
            else:
                target.repeats = last.repeats + 1
                if name not in self._astray or self._astray[name][0] != sample.words:
                    self._astray[name] = (sample.words, self._clock())
        if sample.words == target.words:  # already so, whoever wrote it
            self._astray.pop(name, None)
            self._last.pop(name, None)
        return sample.words != target.words

    def _rests(self, device: Device, name: str, target: _Write) -> bool:
        """Flash that did not keep a value is tried again ever more rarely."""
        last = self._last.get(name)
        if not device.registers[name].flash or last is None or last.words != target.words:
            return False
        wait_s = min(_FIRST_FLASH_RETRY_S * 4 ** min(last.repeats, 10), _LAST_FLASH_RETRY_S)
        return self._clock() - last.at_s < wait_s

    def _write(self, device: Device, writes: Mapping[str, _Write], safe: bool) -> None:
        refusal = None
        for run in _runs(device, list(writes)):
            for name in run:
                if device.registers[name].flash:
                    self._budget.spend(*self._account(name))
                writes[name].at_s = self._clock()
                self._last[name] = writes[name]
            try:
                device.write(run[0], [word for name in run for word in writes[name].words])
            except RefusedError as error:
                # Half a command is dangerous, but half a release is better than none.
                refusal = refusal or error
                if not safe:
                    break
        if refusal:
            self.reassert()
            raise refusal

    def _account(self, register: str) -> tuple[str, int]:
        return f"{self._name}/{register}", self.writes_per_day


def _read_back(device: Device, names: list[str]) -> dict[str, Sample]:
    """A write-only register gives no words, and is read only for its scale factor."""
    registers = device.registers
    samples = device.read(
        name for name in names if registers[name].read_back or registers[name].scale_factor
    )
    for name in names:
        if not registers[name].read_back:
            step = samples[name].step if name in samples else registers[name].scale
            samples[name] = Sample(step=step)
    return samples


def _targets(
    device: Device,
    scheme: Scheme,
    mode: str,
    values: Mapping[str, float],
    samples: Mapping[str, Sample],
) -> dict[str, _Write]:
    targets = {}
    for name, source in scheme.control.writes(mode).items():
        if name not in samples:
            continue
        if (step := samples[name].step) is None:
            raise UnknownValueError(
                f"{device.label} no longer gives `{name}`, so it cannot be commanded.",
                "Check the device's display for a fault.",
            )
        if isinstance(source, str):
            value = -values[source[1:]] if source.startswith("-") else values[source]
            targets[name] = _Write(device.encode(name, value, step), _ROUNDING)
        else:
            targets[name] = _Write(device.encode(name, source, step), 0.0)
    return targets


def _holds(device: Device, name: str, sample: Sample, write: _Write) -> bool:
    if sample.words == write.words:
        return True
    written = device.decode(name, write.words, sample.step or 1.0)
    if written is None or sample.value is None:
        return False
    return math.isclose(sample.value, written, rel_tol=write.tolerance)


def _runs(device: Device, names: list[str]) -> list[list[str]]:
    """Neighbours in a SunSpec model go in one request, as a device checks them together."""
    runs: list[list[str]] = []
    end = None
    for name in names:
        register = device.registers[name]
        if register.model and register.address == end:
            runs[-1].append(name)
        else:
            runs.append([name])
        end = register.address + register.size
    return runs
