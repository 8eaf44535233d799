"""Relays, gate enable and heartbeat: plain outputs, through gpiozero."""

from contextlib import chdir, suppress
from importlib import import_module
from typing import Protocol

from drivers.stage.part_error import PartError
from drivers.system.scratch import memory_folder

OWN_HOLDER = "lg"  # the holder's name on a pin that lgpio has claimed


class Pins(Protocol):
    """A gpiozero pin factory that can also tell who holds a pin."""

    def holder(self, gpio: int) -> str | None: ...

    def close(self) -> None: ...


def open_pins() -> Pins:
    """Always lgpio: left to itself, gpiozero falls back to other libraries with just a warning."""
    try:
        # Importing lgpio makes a pipe in the working folder, and fails if that is read-only.
        # After `sudo -u fairsun`, the folder to go back to may be someone else's home.
        with memory_folder() as folder, suppress(PermissionError), chdir(folder):
            import_module("lgpio")
        from drivers.stage.lgpio_pins import open_factory
    except ImportError as error:
        raise PartError(
            "GPIO",
            f"the library {error.name} is missing.",
            "Run `sudo apt install python3-lgpio`. "
            "A virtual environment sees it only if made with --system-site-packages.",
        ) from None
    return open_factory()


def check_free(part: str, pins: Pins, gpio: int) -> None:
    if holder := pins.holder(gpio):
        raise PartError(
            part,
            f"GPIO {gpio} is in use by `{holder}`.",
            "Stop that program or remove that overlay, or choose another pin.",
        )


class Output:
    """One pin, off from the moment it is claimed. A failed write raises `PartError`."""

    def __init__(self, name: str, pins: Pins, gpio: int, *, active_low: bool = False) -> None:
        from gpiozero import OutputDevice

        self.name = name
        self.is_on = False
        self._gpio = gpio
        check_free(name, pins, gpio)
        try:
            self._device = OutputDevice(
                gpio, active_high=not active_low, initial_value=False, pin_factory=pins
            )
        except Exception as error:  # lgpio's errors share no base with gpiozero's
            raise self._failure(error) from None

    def set(self, on: bool) -> None:
        try:
            self._device.value = on
        except Exception as error:
            raise self._failure(error) from None
        self.is_on = on

    def close(self) -> None:
        self._device.close()

    def _failure(self, error: Exception) -> PartError:
        return PartError(
            self.name,
            f"GPIO {self._gpio} cannot be driven: {error}.",
            "Run `fairsun check`. Until it is mended, disconnect the panels.",
        )
