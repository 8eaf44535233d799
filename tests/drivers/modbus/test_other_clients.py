"""What the driver wrote, as pysunspec2 and mbpoll see it."""

import json
import re
import subprocess
import tomllib

import pytest
from sunspec2.modbus import client

from tests.drivers.modbus.rig import BATTERY, INVERTER
from tests.support import fairsun, fairsun_json, need_program

wires = pytest.mark.parametrize("wire", [{}, {"pty": True}], ids=["tcp", "pty"])


def command_and_leave(rig, battery_kind, inverter_kind):
    battery = rig.battery(battery_kind, timeout_s=5, writes_per_day=10**6)
    inverter = rig.inverter(inverter_kind)
    rig.sun_w = 7000
    rig.run(3, lambda: (battery.command(-2000), inverter.set_limit(3200)))
    rig.crash()


def sunspec_points(rig, unit, model, *names):
    if rig.sim.serial:
        device = client.SunSpecModbusClientDeviceRTU(unit, rig.sim.serial, timeout=5)
    else:
        device = client.SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", rig.sim.port, timeout=5)
    device.scan()
    device.close()
    return [device.models[model][0].points[name].cvalue for name in names]


def mbpoll(rig, unit, address, kind="4", count=1):
    line = ["-m", "rtu", "-b", "9600", "-P", "none", rig.sim.serial]
    where = line if rig.sim.serial else ["-p", rig.sim.port, "127.0.0.1"]
    options = ["-0", "-1", "-o", 5, "-a", unit, "-r", address, "-t", kind, "-c", count, *where]
    output = subprocess.check_output([need_program("mbpoll"), *map(str, options)], text=True)
    return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", output, re.M)]


@wires
def test_pysunspec2_reads_the_classic_models(make_rig, wire):
    rig = make_rig(**wire)
    command_and_leave(rig, "sunspec", "sunspec-123")
    storage = "StorCtl_Mod InWRte OutWRte WChaMax InOutWRte_RvrtTms ChaGriSet ChaState"
    assert sunspec_points(rig, BATTERY, 124, *storage.split()) == [3, 40, -40, 5000, 30, 1, 50]
    limit = "WMaxLimPct WMaxLim_Ena WMaxLimPct_RvrtTms"
    assert sunspec_points(rig, INVERTER, 123, *limit.split()) == [40, 1, 0]
    assert sunspec_points(rig, INVERTER, 102, "W") == [3200]


@wires
def test_pysunspec2_reads_the_700_series(make_rig, wire):
    rig = make_rig(**wire)
    command_and_leave(rig, "sunspec-700", "sunspec")
    setpoint = "WSetEna WSetMod WSet WSetRvrtTms WSetEnaRvrt"
    assert sunspec_points(rig, BATTERY, 704, *setpoint.split()) == [1, 1, -2000, 30, 0]
    limit = "WMaxLimPctEna WMaxLimPct WMaxLimPctRvrt WMaxLimPctEnaRvrt WMaxLimPctRvrtTms"
    assert sunspec_points(rig, INVERTER, 704, *limit.split()) == [1, 40, 20, 1, 30]


@wires
def test_mbpoll_reads_sunspec_and_sungrow(make_rig, wire):
    rig = make_rig(**wire)
    command_and_leave(rig, "sungrow-sh", "fronius")
    assert mbpoll(rig, BATTERY, 13049, count=3) == [3, 0xAA, 2000]
    assert mbpoll(rig, BATTERY, 5213, "3:int") == [-2000]
    assert mbpoll(rig, INVERTER, rig.sim.devices[INVERTER].at[123] + 5) == [4000]


@wires
def test_mbpoll_reads_solaredges_low_word_first_values(make_rig, wire):
    rig = make_rig(**wire)
    command_and_leave(rig, "solaredge", "solaredge")
    assert mbpoll(rig, BATTERY, 0xE00D) == [3]
    assert mbpoll(rig, BATTERY, 0xE00B, "4:int") == [30]
    assert mbpoll(rig, BATTERY, 0xE00E, "4:float", 2) == [2000, 0]
    assert mbpoll(rig, INVERTER, 0xF312, "4:float") == [20]
    assert mbpoll(rig, INVERTER, 0xF322, "4:float") == [40]


@pytest.mark.parametrize("where", [["--port", 0], ["--pty"]], ids=["tcp", "pty"])
def test_simulate_serves_another_process_until_stopped(spawn, where):
    process = spawn("simulate", *where, "--owners", 2, "--json", stdout=subprocess.PIPE, text=True)
    with process.stdout:
        served = json.loads("".join(iter(process.stdout.readline, "}\n")) + "}")
    units = ["--unit", "1-3", "--unit", "11-12"]
    scanned = fairsun_json("scan", served["address"], *units, "--timeout-s", 5)
    powers_w = [device["power_w"] for device in scanned["devices"]]
    assert powers_w == pytest.approx([6000, -4000, 0, 1000, 1000], abs=5)
    assert len(tomllib.loads(served["site_file"])["owner"]) == 2
    process.terminate()
    assert process.wait() == 0


def test_simulate_explains_a_port_in_use_and_an_unknown_make(rig):
    assert "already in use" in fairsun("simulate", "--port", rig.sim.port).output
    assert "Did you mean `fronius`" in fairsun("simulate", "--profile", "fronis").output
