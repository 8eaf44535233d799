"""gpiozero's real lgpio back end, over a stand-in for the C library that logs what pins do."""

import sys
import types

import pytest
from gpiozero import PinUnknownPi

from drivers.errors import FairsunError
from drivers.stage.contacts import Contacts
from drivers.stage.gpio import Output, open_pins
from tests.support import fairsun

MODULES = ("gpiozero.pins.lgpio", "drivers.stage.lgpio_pins")
PI_3, PI_4, PI_5 = 0xA020D3, 0xC03111, 0xC04170  # revision codes
SOC = "gpio-brcmstb@107d508500"  # a Pi 5's own lines, such as its power button


class Lgpio(types.ModuleType):
    SET_PULL_NONE, BOTH_EDGES, RISING_EDGE, FALLING_EDGE = range(4)
    SET_PULL_UP, SET_PULL_DOWN = 32, 64
    error = type("error", (Exception,), {})

    def __init__(self):
        super().__init__("lgpio")
        self.history = []
        self.labels = {0: "pinctrl-bcm2711", 1: "raspberrypi-exp-gpio"}
        self.open_chips = []
        self.pulls, self.joined = {}, {}  # by pin: its resistor, and the level of a closed contact
        self.driven = set()  # each as its chip and its pin

    def gpiochip_open(self, chip):
        if chip not in self.labels:
            raise self.error("can not open gpiochip")
        self.open_chips.append(chip)
        return chip << 16

    def gpiochip_close(self, handle):
        self.open_chips.remove(handle >> 16)

    def gpio_get_chip_info(self, handle):
        return [0, 54, f"gpiochip{handle >> 16}", self.labels[handle >> 16]]

    def gpio_claim_input(self, handle, gpio, flags=0):
        self.history.append("floating")
        self.pulls[gpio] = flags

    def gpio_free(self, handle, gpio):
        del self.pulls[gpio]

    def gpio_read(self, handle, gpio):
        if self.pulls[gpio] == self.SET_PULL_NONE:
            raise self.error("floating")
        return self.joined.get(gpio, self.pulls[gpio] == self.SET_PULL_UP)

    def gpio_claim_output(self, handle, gpio, level=0, flags=0):
        self.history.append(int(level))
        self.driven.add((handle >> 16, gpio))

    gpio_write = gpio_claim_output

    def gpio_get_mode(self, handle, gpio):
        return 0 if self.history[-1] == "floating" else 2

    def gpio_get_line_info(self, handle, gpio):
        return [0, gpio, 0, f"GPIO{gpio}", "spi0 CS0" if gpio == 8 else ""]


@pytest.fixture
def lgpio(monkeypatch):
    monkeypatch.setitem(sys.modules, "lgpio", Lgpio())
    monkeypatch.setattr("gpiozero.pins.local.get_pi_revision", lambda: PI_4)
    yield sys.modules["lgpio"]
    for name in MODULES:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(("active_low", "history"), [(True, [1, 0, 1]), (False, [0, 1, 0])])
def test_a_relay_neither_pulses_nor_floats_at_start_and_exit(lgpio, active_low, history):
    pins = open_pins()
    relay = Output("relay", pins, 17, active_low=active_low)
    relay.set(True)
    relay.set(False)
    relay.close()
    pins.close()
    assert lgpio.history == history


def test_gpiozeros_own_pins_would_pulse(lgpio):
    from gpiozero import OutputDevice
    from gpiozero.pins.lgpio import LGPIOFactory

    with LGPIOFactory() as factory, OutputDevice(17, active_high=False, pin_factory=factory):
        assert lgpio.history == ["floating", 0, 1]


def test_closing_one_stages_pins_leaves_anothers_working(lgpio):
    first, second = open_pins(), open_pins()
    relay = Output("relay", second, 17)
    first.close()
    relay.set(True)
    relay.close()
    assert lgpio.history == [0, 1]


@pytest.mark.parametrize("active_low", [True, False])
def test_a_contact_is_pulled_to_open_and_a_failed_read_is_named(lgpio, active_low):
    pins = open_pins()
    contacts = Contacts("receiver", pins, {"K1": 5, "K2": 16}, active_low=active_low)
    assert contacts.closed() == set()
    lgpio.joined[16] = not active_low
    assert contacts.closed() == {"K2"}
    lgpio.pulls[5] = lgpio.SET_PULL_NONE
    with pytest.raises(FairsunError, match="GPIO 5 of K1 cannot be read"):
        contacts.closed()
    contacts.close()
    with pytest.raises(FairsunError, match="receiver K2: GPIO 8 is in use by `spi0 CS0`"):
        Contacts("receiver", pins, {"K1": 5, "K2": 8}, active_low=active_low)
    pins.close()
    assert (lgpio.driven, lgpio.open_chips) == (set(), [])


def test_a_pin_in_use_names_its_holder(lgpio):
    with pytest.raises(FairsunError, match="gate: GPIO 8 is in use by `spi0 CS0`"):
        Output("gate", open_pins(), 8)


def test_no_other_library_stands_in_for_a_missing_lgpio(lgpio, monkeypatch):
    monkeypatch.setitem(sys.modules, "lgpio", None)
    with pytest.raises(FairsunError, match="apt install python3-lgpio"):
        open_pins()


def test_a_forbidden_gpio_chip_names_the_group(lgpio):
    lgpio.labels = {}
    with pytest.raises(FairsunError, match="group `gpio`"):
        open_pins()


@pytest.mark.parametrize(
    ("revision", "labels", "header"),
    [
        (PI_3, {0: "pinctrl-bcm2835", 1: "raspberrypi-exp-gpio"}, 0),
        (PI_4, {0: "ftdi-cbus", 1: "pinctrl-bcm2711"}, 1),
        (PI_5, {0: SOC, 4: "pinctrl-rp1"}, 4),  # kernel 6.6.20
        (PI_5, {0: "pinctrl-rp1", 10: SOC}, 0),  # 6.6.47
        (PI_5, {11: SOC, 15: "pinctrl-rp1"}, 15),  # 6.12.96
    ],
)
def test_safe_finds_the_headers_chip_by_its_label(
    lgpio, monkeypatch, tmp_path, revision, labels, header
):
    monkeypatch.setattr("gpiozero.pins.local.get_pi_revision", lambda: revision)
    lgpio.labels = labels
    (tmp_path / "site.toml").write_text(
        'name = "shed"\nhal = "real"\n[[array]]\nkind = "converter"\nname = "roof"\n'
        "rated_w = 300\nwiring.converter = false\n"
    )
    result = fairsun("safe", tmp_path / "site.toml")
    assert result.exit_code == 0, result.output
    assert (lgpio.driven, lgpio.history) == ({(header, 17), (header, 24)}, [0, 0])
    assert lgpio.open_chips == []


def test_no_other_chip_stands_in_for_the_headers(lgpio):
    lgpio.labels = {0: SOC}
    with pytest.raises(FairsunError, match=f"is the header's.*{SOC}"):
        open_pins()
    assert lgpio.open_chips == []


def test_another_computer_is_told_to_simulate(lgpio, monkeypatch):
    def unknown():
        raise PinUnknownPi

    monkeypatch.setattr("gpiozero.pins.local.get_pi_revision", unknown)
    with pytest.raises(FairsunError, match="not a Raspberry Pi"):
        open_pins()
