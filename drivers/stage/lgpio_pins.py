"""gpiozero's lgpio pins, changed so that a relay cannot pulse as its pin is claimed or freed.

This imports only where lgpio is installed; `drivers.stage.gpio.open_pins` is the way in.
"""

import lgpio
from gpiozero import PinUnknownPi
from gpiozero.pins.lgpio import LGPIOFactory, LGPIOPin
from gpiozero.pins.local import LocalPiFactory, LocalPiPin

from drivers.stage.part_error import PartError

# The header's chip on a Pi 3, 4 and 5. Its number changes with the kernel: 4, 0 or 15 on a Pi 5.
_HEADER_LABELS = ("pinctrl-bcm2835", "pinctrl-bcm2711", "pinctrl-rp1")
_MOST_CHIPS = 256  # the kernel's GPIO_DEV_MAX


class _SteadyPin(LGPIOPin):  # type: ignore[misc]
    def __init__(self, factory: LGPIOFactory, info: object) -> None:
        # gpiozero's own would first let the pin float.
        LocalPiPin.__init__(self, factory, info)
        self._pwm = self._callback = None

    def output_with_state(self, state: bool) -> None:
        # gpiozero's own claims the pin low and then writes it: a pulse on an active-low relay.
        lgpio.gpio_claim_output(self.factory._handle, self._number, int(state))

    def close(self) -> None:
        """Leave the pin at its level, where gpiozero's own lets it float."""


class _SteadyFactory(LGPIOFactory):  # type: ignore[misc]
    def __init__(self) -> None:
        # gpiozero's own opens chip 0 or 4, and in version 2.0.1 ignores the one it is given.
        LocalPiFactory.__init__(self)
        self._get_revision()  # raises on any other computer, which may have GPIO chips too
        self._chip, self._handle = _open_header_chip()
        self.pin_class = _SteadyPin
        self.pins: dict[object, _SteadyPin] = {}  # not shared, so each stage closes only its own

    def holder(self, gpio: int) -> str | None:
        *_, user = lgpio.gpio_get_line_info(self._handle, gpio)
        return str(user) or None


def _open_header_chip() -> tuple[int, int]:
    """The number of the chip that drives the header, and an open handle to it."""
    other_labels = []
    for number in range(_MOST_CHIPS):
        try:
            handle = lgpio.gpiochip_open(number)
        except lgpio.error:  # the same for a chip that is absent and one that is forbidden
            continue
        *_, label = lgpio.gpio_get_chip_info(handle)
        if label in _HEADER_LABELS:
            return number, handle
        lgpio.gpiochip_close(handle)
        other_labels.append(label)
    raise PartError(
        "GPIO",
        f"no /dev/gpiochip that can be opened is the header's. Found: {', '.join(other_labels)}."
        if other_labels
        else "the Pi's /dev/gpiochip cannot be opened.",
        "Run as root, or join the group `gpio` (sudo adduser $USER gpio) and log in again.",
    )


def open_factory() -> _SteadyFactory:
    try:
        return _SteadyFactory()
    except (PinUnknownPi, OSError):
        raise PartError(
            "GPIO", "this is not a Raspberry Pi.", 'To run without one, set `hal = "sim"`.'
        ) from None
