"""An inverter's volts, and how fresh they and a meter's are for a part that control reads."""

import pytest

from drivers.devices import open_meter
from drivers.meters.settings import MeterSettings
from drivers.modbus.details import phase_volts_to_neutral
from drivers.modbus.profile import shipped, shipped_names
from tests.drivers.modbus.rig import INVERTER, METER, SUNSPEC_CHOICES

KINDS = [name for name in shipped_names() if getattr(shipped(name).inverter, "phase_volts", ())]
PHASES = {"deye": 1, "growatt-xh": 1, "sma": 1, "solis": 1, "solis-hybrid": 1}
PHASES |= {"sunspec-123": 2, "sunspec-float": 2}
PHASES |= {"growatt": 0, "growatt-sph": 0}  # three-phase ones, which give volts between lines
VOLTS = (251.3, 238.0, 229.9)


def open_inverter(rig, kind, **settings):
    rig.serve(INVERTER, kind, inverter=rig.panels, phase_volts=lambda: VOLTS)
    address = rig.address(INVERTER, kind, **settings)
    return rig.devices.inverter("roof", address, rated_w=8000, reads_phases=True)


@pytest.mark.parametrize("kind", [*KINDS, *SUNSPEC_CHOICES])
def test_an_inverter_gives_a_voltage_for_each_of_its_phases(rig, kind):
    inverter = open_inverter(rig, kind)
    rig.run(1)
    assert inverter.read().phase_voltages_v == pytest.approx(VOLTS[: PHASES.get(kind, 3)])


def test_a_single_phase_solaredge_gives_its_voltage_as_that_between_two_lines(rig):
    device = rig.serve(INVERTER, "solaredge", inverter=rig.panels)
    device.measure = lambda: None
    device.holding[device.at[103]] = 101
    device.holding.update(enumerate([2412, *[0xFFFF] * 5], device.at[103] + 7))
    device.put(103, 13, "h", -1)
    inverter = open_inverter(rig, "solaredge")
    rig.run(1)
    assert inverter.read().phase_voltages_v == (241.2,)


@pytest.mark.parametrize(
    ("read_v", "kept_v"),
    [
        ([0.0, 0.0, 236.0], (236.0,)),
        ([236.0, 0.4, None], (236.0,)),
        ([404.7, 401.0, 399.0], ()),
        ([236.0, None, 238.0], ()),
        ([0.0, 0.0, 0.0], ()),
    ],
)
def test_dead_phases_and_volts_between_lines_are_left_out(read_v, kept_v):
    assert phase_volts_to_neutral(read_v) == kept_v


@pytest.mark.parametrize("poll_s", [1, 5])
@pytest.mark.parametrize("part", ["inverter", "meter"])
def test_control_gets_them_every_two_seconds_with_their_true_age(rig, part, poll_s):
    def volts():
        return (rig.now_s - 800,) * 3  # tells when it was read

    rig.serve(METER, "sunspec", meter_w=rig.grid_w, inverter=rig.panels, phase_volts=volts)
    address = rig.address(METER, "sunspec", poll_s=poll_s)
    if part == "meter":
        settings = MeterSettings(modbus=address)
        opened = open_meter("grid", settings, rig.devices, None, reads_phases=True)
    else:
        opened = rig.devices.inverter("roof", address, rated_w=8000, reads_phases=True)
    for _ in range(12):
        rig.run(1)
        reading = opened.read()
        measured_s = reading.phase_voltages_v[0] + 800
        assert measured_s == pytest.approx(reading.at_s - reading.details_age_s)
        assert rig.now_s - measured_s <= 2
