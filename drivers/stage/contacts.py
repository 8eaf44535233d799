"""Dry contacts on GPIO: plain inputs, through gpiozero."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Any

from drivers.stage.gpio import Pins, check_free
from drivers.stage.part_error import PartError


class Contacts:
    """A pin's resistor pulls it to "open", so that is also what a broken wire reads as."""

    def __init__(
        self, name: str, pins: Pins, gpios: Mapping[str, int], *, active_low: bool
    ) -> None:
        from gpiozero import InputDevice

        self._name = name
        self._gpios = gpios
        self._inputs: dict[str, Any] = {}
        with ExitStack() as claimed:
            for contact, gpio in gpios.items():
                check_free(f"{name} {contact}", pins, gpio)
                try:
                    device = InputDevice(gpio, pull_up=active_low, pin_factory=pins)
                except Exception as error:  # lgpio's errors share no base with gpiozero's
                    raise self._failure(contact, error) from None
                self._inputs[contact] = claimed.enter_context(closing(device))
            self._claimed = claimed.pop_all()

    def closed(self) -> frozenset[str]:
        """Return the names of those that are closed. A failed read raises `PartError`."""
        return frozenset(filter(self._is_closed, self._inputs))

    def close(self) -> None:
        self._claimed.close()

    def _is_closed(self, contact: str) -> bool:
        try:
            return bool(self._inputs[contact].value)
        except Exception as error:
            raise self._failure(contact, error) from None

    def _failure(self, contact: str, error: Exception) -> PartError:
        message = f"GPIO {self._gpios[contact]} of {contact} cannot be read: {error}."
        return PartError(self._name, message, "Run `fairsun check`.")
