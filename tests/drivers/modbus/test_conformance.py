"""What every profile with a control must do, judged by the simulated device's true state."""

from itertools import pairwise, product

import pytest

from drivers.modbus.profile import shipped, shipped_names
from hal_sim.devices.modbus.server import Fault
from tests.drivers.modbus.rig import AMPLE, BATTERY, INVERTER, VARIANTS, profile_for, settings

KINDS = [*shipped_names(), *VARIANTS]
BATTERIES = [kind for kind in shipped_names() if shipped(kind).battery_control]
BATTERIES += ["sunspec-700", "deye-hv"]
INVERTERS = [kind for kind in KINDS if shipped(profile_for(kind)).inverter_control]
MODES = {"charge": -2048, "discharge": 1500, "hold": 0, "release": None}
SUN_W, FALLBACK_W = 7000, 1600


def set_by_an_owner(kind, device):
    """Move settings off both the factory's values and those of the profile's `release`."""
    if kind in ("sunspec", "fronius"):
        device.write(16, device.at[124] + 12, [9000, 8000, 0, 120])
    elif kind == "solaredge":
        device.holding.update({0xE00A: 1, 0xE00B: 900})
    elif kind == "sungrow-sh":
        device.holding[13051] = 700
    elif kind.startswith("deye"):
        timer = device.TIMER
        device.holding.update({timer: 0x1FF, device.GRID_CHARGE_A + 2: 0x10})
        for slot in range(6):
            device.holding[timer + 8 + slot] = (4000 + 100 * slot) // device.WATT_STEP
            device.holding[timer + 20 + slot] = 30 + slot
            device.holding[timer + 26 + slot] = 0x24 | slot % 2


def fit_battery(rig, kind):
    device = rig.serve(BATTERY, kind, battery=rig.cells, meter_w=rig.grid_w)
    set_by_an_owner(kind, device)
    return device, settings(device), rig.battery(kind, **AMPLE)


def obeys(rig, battery, mode, duration_s=3):
    rig.run(duration_s, lambda: battery.command(MODES[mode]))
    return is_in(rig, mode)


def is_in(rig, mode):
    wanted_w = rig.load_w if MODES[mode] is None else MODES[mode]
    return rig.cells.power_w == pytest.approx(wanted_w, abs=3)


def limited_w(rig, inverter, limit_w, duration_s=3):
    rig.run(duration_s, lambda: inverter.set_limit(limit_w))
    return round(rig.panels.power_w)


def every_pair(items):
    """A de Bruijn sequence: each item is followed once by each item."""
    order = []
    for at, first in enumerate(items):
        order += [first, *(each for second in items[at + 1 :] for each in (first, second))]
    order.append(items[0])
    assert set(pairwise(order)) == set(product(items, items))
    return order


@pytest.mark.parametrize("kind", BATTERIES)
def test_a_battery_takes_every_mode_after_every_other(rig, kind):
    device, found, battery = fit_battery(rig, kind)
    for mode in every_pair(list(MODES)):
        assert obeys(rig, battery, mode), (mode, rig.cells.power_w)
        assert battery.read().power_w == pytest.approx(rig.cells.power_w, abs=10)
        assert battery.health().level == "ok"
        assert mode != "release" or settings(device) == found
    assert [each.level for each in rig.devices.make_safe()] == ["ok"]
    assert settings(device) == found


@pytest.mark.parametrize("kind", BATTERIES)
def test_a_battery_that_is_never_commanded_keeps_its_settings(rig, kind):
    device, found, battery = fit_battery(rig, kind)
    device.writes.clear()
    assert obeys(rig, battery, "release")
    rig.devices.make_safe()
    assert settings(device) == found
    profile = battery.at.profile
    if all(profile.registers[name].read_back for name in profile.battery_control[0].release):
        assert not device.writes


@pytest.mark.parametrize("kind", BATTERIES)
def test_a_battery_is_commanded_and_released_again_after_losing_its_link(rig, kind):
    device, found, battery = fit_battery(rig, kind)
    for before, after in ("charge", "charge"), ("discharge", "hold"), ("hold", "release"):
        assert obeys(rig, battery, before)
        rig.sim.faults[BATTERY] = Fault("reset")
        rig.run(45, lambda mode=before: battery.command(MODES[mode]), step_s=9)
        assert battery.health().level == "fault"
        rig.sim.faults.clear()
        assert obeys(rig, battery, after, 4), (before, after)
    assert settings(device) == found


@pytest.mark.parametrize("kind", BATTERIES)
def test_a_restart_does_not_take_its_own_command_for_the_owners_settings(rig, kind):
    device, found, battery = fit_battery(rig, kind)
    assert obeys(rig, battery, "discharge")
    rig.crash()
    battery = rig.battery(kind, **AMPLE)
    assert obeys(rig, battery, "charge")
    assert obeys(rig, battery, "release")
    assert settings(device) == found


@pytest.mark.parametrize("mode", ["charge", "hold"])
@pytest.mark.parametrize("kind", BATTERIES)
def test_a_command_whose_record_is_lost_is_still_ended(rig, kind, mode):
    assert obeys(rig, fit_battery(rig, kind)[2], mode)
    (rig.folder / "modbus-limits.json").unlink()
    rig.crash()
    assert obeys(rig, rig.battery(kind, **AMPLE), "release")


@pytest.mark.parametrize("kind", INVERTERS)
def test_an_inverter_takes_every_limit_after_every_other_and_after_losing_its_link(rig, kind):
    rig.sun_w = SUN_W
    inverter = rig.inverter(kind, FALLBACK_W, **AMPLE)
    for limit_w in every_pair([2400, 4000, None]):
        assert limited_w(rig, inverter, limit_w, 2) == (limit_w or SUN_W)
    rig.sim.faults[INVERTER] = Fault("reset")
    rig.run(45, lambda: inverter.set_limit(2400), step_s=9)
    assert rig.panels.power_w <= 2401
    rig.sim.faults.clear()
    assert limited_w(rig, inverter, 4000) == 4000
    assert inverter.health().level == "ok"


@pytest.mark.parametrize("kind", sorted({*BATTERIES, *INVERTERS} - {"sunspec", *VARIANTS}))
def test_a_model_that_the_profile_does_not_know_is_never_written_to(rig, kind):
    device = rig.serve(BATTERY, kind, battery=rig.cells, inverter=rig.panels, meter_w=rig.grid_w)
    profile, read = shipped(kind), device.read
    marks = [profile.registers[name] for known in profile.identity for name in known.match]
    hidden = {
        at + (device.base + 2 if mark.model else 0)
        for mark in marks
        if mark.model == () or hasattr(device, "base")
        for at in range(*mark.span)
    }
    device.read = lambda function, addresses: [
        0xFFFF if at in hidden else word
        for at, word in zip(addresses, read(function, addresses), strict=True)
    ]
    battery = rig.battery(kind, **AMPLE) if kind in BATTERIES else None
    inverter = rig.inverter(kind, unit=BATTERY, **AMPLE) if kind in INVERTERS else None
    rig.run(3, lambda: (battery and battery.command(-2000), inverter and inverter.set_limit(800)))
    for part in filter(None, (battery, inverter)):
        assert "does not know, so nothing is written" in part.health().message
        assert any(each.level == "fault" and "not know" in each.message for each in part.probe())
    rig.devices.make_safe()
    assert not device.writes
