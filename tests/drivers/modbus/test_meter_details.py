"""Volts, phases and apparent power from a meter on Modbus."""

import pytest
from msgspec.structs import replace

from drivers.modbus.details import plausible_details
from drivers.modbus.device import Device
from drivers.modbus.faults import NoReplyError
from tests.drivers.modbus.rig import METER

# Input registers, by the SDM630's manual.
WORDS = {0x00: 229, 0x02: 230, 0x04: 234, 0x0C: 100, 0x0E: 200, 0x10: -900, 0x34: -600, 0x38: 1250}


@pytest.fixture
def grid(rig, monkeypatch):
    """Open a grid meter, on a line where a request for the details takes `grid.request_s`."""

    def opened(invert=False):
        rig.sim.add_meter(METER, "eastron-sdm630", lambda: 0.0)
        address = rig.address(METER, "eastron-sdm630")
        return rig.devices.meter("grid", address, invert, urgent=True)

    def read(device, names):
        samples = real_read(device, names)
        if "apparent_va" in samples:
            opened.requests += 1
            rig.now_s += opened.request_s
            if opened.fails:
                raise NoReplyError("no reply.", "")
        return {
            name: replace(sample, value=WORDS.get(device.registers[name].address, sample.value))
            for name, sample in samples.items()
        }

    real_read = Device.read
    monkeypatch.setattr(Device, "read", read)
    opened.requests, opened.request_s, opened.fails = 0, 0.0, False
    return opened


@pytest.mark.parametrize("sign", [1, -1])
def test_they_are_read_and_the_phases_follow_invert(rig, grid, sign):
    meter = grid(invert=sign < 0)
    rig.run(1)
    reading = meter.read()
    assert (reading.voltage_v, reading.phase_voltages_v) == (229, (229, 230, 234))
    assert reading.phase_powers_w == (100 * sign, 200 * sign, -900 * sign)
    assert reading.apparent_va == 1250


@pytest.mark.parametrize(("request_s", "requests"), [(0.0, 12), (0.5, 3)])
def test_a_slow_line_reads_them_more_rarely(rig, grid, request_s, requests):
    grid()
    grid.request_s = request_s
    rig.run(58)
    assert grid.requests == requests


def test_a_failed_request_for_them_does_not_cost_the_power(rig, grid):
    meter = grid()
    rig.run(1)
    grid.fails = True
    rig.run(6)
    assert (meter.read().power_w, meter.read().voltage_v, meter.health().level) == (
        -600,
        None,
        "ok",
    )


def test_an_unwired_phase_that_reads_a_little_is_not_in_the_mean():
    assert plausible_details(None, None, [236.9, 0.1, 0.1], []).voltage_v == 236.9
