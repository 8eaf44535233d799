"""Devices that lack a register, or leave it at zero, as older firmware and captures do."""

import pytest

from drivers.modbus.faults import DeviceError
from drivers.modbus.profile import shipped, shipped_names
from drivers.modbus.scan import scan
from hal_sim.devices.modbus.device import Plant, SimulatedDevice
from hal_sim.devices.modbus.server import DEVICES
from tests.drivers.modbus.rig import AMPLE, BATTERY

GUARDED = [
    (name, guard)
    for name in shipped_names()
    for role in shipped(name).roles().values()
    for guard in (*role.valid_if, *role.fitted_if)
    if guard in ("battery_v", "import_wh", "battery_mode", "battery_status", "meter_status")
    if (name, guard) != ("victron-gx", "battery_v")  # which is its identity too
]
ABSENCES = pytest.mark.parametrize("word", [None, 0], ids=["refused", "zero"])


def serve_without(rig, name, *registers, word=None):
    rig.cells.power_w, rig.panels.power_w, rig.load_w = -1000, 4000, 4000
    inverter = None if name == "sma" else rig.panels  # its own map has no SunSpec
    device = rig.sim.devices[BATTERY] = DEVICES[name](Plant(rig.cells, inverter, rig.grid_w))
    device.measure()
    device.measure = device.act = lambda: None
    for register in map(shipped(name).registers.get, registers):
        table = getattr(device, register.table)
        for address in range(*register.span):
            table.pop(address) if word is None else table.update({address: word})
    return device


def scanned(rig):
    (found,) = scan(rig.address(BATTERY, "sunspec"), [BATTERY])
    return found.profile, {part.role: part.power_w for part in found.parts}


def is_found_whole(rig, name):
    profile, powers_w = scanned(rig)
    return profile == name and {"meter": 1000, "battery": -1000}.items() <= powers_w.items()


@ABSENCES
@pytest.mark.parametrize(
    ("name", "registers"),
    [
        ("deye", ["grid_hz"]),
        ("deye", ["grid_hz", "rated_w"]),
        ("deye-3p", ["grid_hz", "rated_w"]),
        ("goodwe-et", ["serial_number"]),
        ("sma", ["device_class"]),
        ("sungrow-sh", ["import_wh"]),
        ("sungrow-sh", ["import_wh", "export_wh"]),
        ("victron-gx", ["ess_mode"]),
    ],
)
def test_a_device_is_known_by_what_it_does_give(rig, name, registers, word):
    serve_without(rig, name, *registers, word=word)
    assert is_found_whole(rig, name)


@pytest.mark.parametrize(("name", "guard"), GUARDED)
def test_a_part_is_not_absent_for_want_of_the_register_that_would_say_so(rig, name, guard):
    serve_without(rig, name, guard)
    assert set(scanned(rig)[1]) == set(shipped(name).roles())


@pytest.mark.parametrize(
    ("name", "register"),
    [("deye", "rated_w"), ("sma", "device_class"), ("goodwe-et", "serial_number")],
)
def test_one_whose_model_is_then_unsure_is_read_but_not_written(rig, name, register):
    device = serve_without(rig, name, register)
    battery = rig.battery(name, **AMPLE)
    rig.run(3, lambda: battery.command(2000))
    assert (battery.read().power_w, device.writes) == (-1000, {})
    assert "only read" in battery.health().message


@pytest.mark.parametrize(
    ("state", "magnitude_w", "power_w"),
    [(0x0B, 700, -700), (0x0C, 700, 700), (0x08, 0, 0), (0, 700, None)],
)
def test_an_older_sungrow_gives_its_batterys_power_and_direction_apart(
    rig, state, magnitude_w, power_w
):
    serve_without(rig, "sungrow-sh", "battery_w").input.update({13000: state, 13021: magnitude_w})
    assert scanned(rig)[1]["battery"] == power_w


@pytest.mark.parametrize("others", [{}, {79: 123, 184: 9000}, {79: 5000, 184: 9000, 17: 900}])
def test_a_type_code_is_not_enough_where_nothing_else_fits(rig, others):
    device = rig.sim.devices[BATTERY] = SimulatedDevice()
    device.holding.fill(range(300))
    device.holding.update({0: 3} | others)
    with pytest.raises(DeviceError, match="no device that Fairsun knows"):
        scanned(rig)
