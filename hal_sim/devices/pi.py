"""The Pi's side of a power stage: its pins, and the kernel's PWM files."""

import struct
from pathlib import Path
from typing import Literal

from gpiozero.pins.mock import MockFactory, MockPin

Model = Literal["3", "4", "5"]

_PWM_DEVICES = {"3": "3f20c000.pwm", "4": "fe20c000.pwm", "5": "1f00098000.pwm"}
_PI_5_FAN = "1f0009c000.pwm"
_PWM_CLOCK_NS = 20


class Header:
    """The pins' levels. They outlast the process that set them, as on a Pi's kernel."""

    def __init__(self) -> None:
        self.levels: dict[int, bool] = {}  # absent until driven: a resistor then holds it off
        self.holders: dict[int, str] = {}
        self.rises: dict[int, int] = {}
        self.joined: dict[int, bool] = {}  # the level that a closed contact ties each input to

    def drive(self, gpio: int, level: bool) -> None:
        if level and not self.levels.get(gpio):
            self.rises[gpio] = self.rises.get(gpio, 0) + 1
        self.levels[gpio] = level

    def open_pins(self) -> "_Factory":
        return _Factory(self)


class _Pin(MockPin):  # type: ignore[misc]
    _function: str

    @property
    def _gpio(self) -> int:
        return int(self.info.name.removeprefix("GPIO"))

    def output_with_state(self, state: bool) -> None:
        self.factory.header.holders[self._gpio] = "lg"
        super().output_with_state(state)

    def _get_state(self) -> bool:
        if self._function == "output":
            return self._state
        return bool(self.factory.header.joined.get(self._gpio, self._state))

    def _change_state(self, value: bool) -> bool:
        """Unlike gpiozero's mock this keeps no history, which would grow for ever."""
        self._state = value
        if self._function == "output":
            self.factory.header.drive(self._gpio, value)
        return True

    def close(self) -> None:
        if self._function == "output":
            self._function = "input"
            self.factory.header.holders.pop(self._gpio, None)


class _Factory(MockFactory):  # type: ignore[misc]
    def __init__(self, header: Header) -> None:
        super().__init__(revision="c03111", pin_class=_Pin)
        self.header = header

    def holder(self, gpio: int) -> str | None:
        return self.header.holders.get(gpio)


class PwmFiles:
    """The PWM part of /sys, with the overlay for `gpio` loaded and its channel exported."""

    def __init__(self, sysfs: Path, gpio: int, model: Model) -> None:
        is_pi_5 = model == "5"
        if is_pi_5:
            _add_chip(sysfs, 0, _PI_5_FAN)
        chip = _add_chip(sysfs, 2 if is_pi_5 else 0, _PWM_DEVICES[model])
        self.channel = chip / f"pwm{gpio % 2 + (2 if is_pi_5 and gpio >= 18 else 0)}"
        self.export()
        node = sysfs / "firmware/devicetree/base/soc/gpio/pwm_pins"
        node.mkdir(parents=True)
        (node / "brcm,pins").write_bytes(struct.pack(">I", gpio))

    def export(self) -> None:
        self.channel.mkdir()
        for name in ("period", "duty_cycle", "enable"):
            (self.channel / name).write_text("0\n")
        (self.channel / "polarity").write_text("normal\n")

    def duty(self) -> float:
        """What is on the pin, in whole ticks of the PWM clock."""
        ticks = round(self._number("duty_cycle") / _PWM_CLOCK_NS)
        if not ticks or not self._number("enable"):
            return 0.0
        return ticks / round(self._number("period") / _PWM_CLOCK_NS)

    def _number(self, name: str) -> int:
        # A plain file keeps the tail of a longer, earlier value, after the line's end.
        with open(f"{self.channel}/{name}", "rb", buffering=0) as file:
            return int(file.read(32).partition(b"\n")[0])


def _add_chip(sysfs: Path, number: int, device: str) -> Path:
    chip = sysfs / f"class/pwm/pwmchip{number}"
    chip.mkdir(parents=True)
    (sysfs / "devices" / device).mkdir(parents=True)
    (chip / "device").symlink_to(sysfs / "devices" / device)
    (chip / "export").touch()
    return chip
