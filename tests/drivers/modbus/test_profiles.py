import json
import re
from importlib.resources import files

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import FairsunError
from drivers.modbus.profile import read_profile, shipped, shipped_names
from drivers.modbus.registers import Register
from hal_sim.devices.modbus.device import SimulatedDevice
from hal_sim.devices.modbus.server import DEVICES
from tests.support import ROOT, fairsun_json

POINTS = """
ac_w W, ac_wh WH, der_w W, der_wh TotWhInj, nameplate_w WRtg,
set_max_w WMax, der_nameplate_w WMaxRtg, der_max_w WMax, limit_pct WMaxLimPct,
limit_window_s WMaxLimPct_WinTms, limit_revert_s WMaxLimPct_RvrtTms, limit_on WMaxLim_Ena,
der_limit_on WMaxLimPctEna, der_limit_pct WMaxLimPct, der_limit_revert_pct WMaxLimPctRvrt,
der_limit_revert_on WMaxLimPctEnaRvrt, der_limit_revert_s WMaxLimPctRvrtTms,
storage_max_w WChaMax, storage_mode StorCtl_Mod, storage_soc ChaState, out_pct OutWRte,
in_pct InWRte, storage_revert_s InOutWRte_RvrtTms, grid_charging ChaGriSet, der_set_on WSetEna,
der_set_mode WSetMod, der_set_w WSet, der_set_revert_w WSetRvrt, der_set_revert_on WSetEnaRvrt,
der_set_revert_s WSetRvrtTms, der_charge_w WChaRteMaxRtg, der_discharge_w WDisChaRteMaxRtg,
der_soc SoC, bank_charge_w WChaRteMax, bank_discharge_w WDisChaRteMax, bank_soc SoC, bank_w W,
meter_w W, meter_out_wh TotWhExp, meter_in_wh TotWhImp,
common_model ID, maker Mn,
der_capacity_wh WHRtg, bank_capacity_wh WHRtg, der_in_wh TotWhAbs, battery_w DCW,
panels_wh OutWh, panels_w OutPw, meter_v PhV, meter_v1 PhVphA, meter_v2 PhVphB, meter_v3 PhVphC,
meter_w1 WphA, meter_w2 WphB, meter_w3 WphC, meter_va VA,
ac_v1 PhVphA, ac_v2 PhVphB, ac_v3 PhVphC, ac_v_single PPVphAB,
der_v LNV, der_v1 VL1, der_v2 VL2, der_v3 VL3
"""
TYPES = {"int16": "s16", "int32": "s32", "uint32": "u32", "uint64": "u64", "float32": "f32"}
TYPES |= {"acc32": "acc32", "uint16": "u16", "enum16": "u16", "bitfield16": "u16", "string": "text"}


@pytest.fixture
def example():
    """The profile that the manual teaches with."""
    return re.search(
        r"```toml\n(version = 2.*?)```", (ROOT / "docs/profiles.md").read_text(), re.S
    )[1]


@pytest.mark.parametrize("profile", ["sunspec", "sma", "franklinwh"])
def test_every_sunspec_register_is_where_the_standard_puts_it(profile):
    points = dict(pair.split() for pair in POINTS.split(","))
    for name, register in shipped(profile).registers.items():
        for model in register.model:
            text = (files("sunspec2") / f"models/json/model_{model}.json").read_text()
            offset, standard = 0, {}
            for point in json.loads(text)["group"]["points"]:
                standard[point["name"]] = point | {"offset": offset}
                offset += point["size"]
            point = standard[points[name.removesuffix("_float")]]
            factor = standard[point["sf"]]["offset"] if "sf" in point else None
            found = (register.address, register.type, register.scale_factor)
            assert found == (point["offset"], TYPES[point["type"]], factor), (name, model)


def test_every_shipped_profile_is_listed_simulated_and_documented():
    listed = fairsun_json("scan", "--profiles")["profiles"]
    manual = (ROOT / "docs/devices.md").read_text()
    assert [profile["name"] for profile in listed] == shipped_names() == sorted(DEVICES)
    assert all(f"`{profile['name']}`" in manual and profile["sources"] for profile in listed)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_user_adds_a_battery_with_only_a_file(rig, tmp_path, example, encoding):
    path = tmp_path / "mine.toml"
    path.write_bytes(example.replace("\n", "\r\n").encode(encoding))
    device = rig.sim.devices[1] = SimulatedDevice()
    device.input.update({0: 7, 100: 0xFFFF, 101: 0xFF38, 102: 625})
    device.holding.fill(range(200, 203))
    device.writable = {200, 201, 202}
    address = rig.address(1, "sunspec", profile_file=path)
    battery = rig.devices.battery("mine", address, max_charge_w=3000, max_discharge_w=3000)
    rig.run(1, lambda: battery.command(1500))
    assert (battery.read().power_w, battery.read().soc) == (200, 0.625)
    assert device.holding == {200: 1, 201: 0x10000 - 150, 202: 30}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hold = { setpoint_w = 0, ", "hold = { ", "`hold` leaves `setpoint_w` as another mode"),
        ('["-charging_w"]', '["-charge_w"]', "Did you mean `charging_w`"),
        ('["-charging_w"]', '["charging_w * 2"]', "is not a sum"),
        ('"-power_w"', '"-power"', "no quantity `power`. Did you mean `power_w`"),
        ('"-power_w"', '"grid_target_w"', "Add `grid_w`"),
        ("address = 200", 'address = 200, table = "input"', "cannot be written"),
        (", flash = false }  # positive", " }  #", "would wear out its flash"),
        ("200, flash = false", "200, read_back = false", "needs `read_back`"),
        ("address = 100", "address = 65535", "one request cannot read"),
        ("scale = 10", "scale = 0", "cannot be 0"),
        ('refresh = ["setpoint_w"]', "", "needs `refresh`"),
        ('refresh = ["setpoint_w"]', 'refresh = ["soc"]', "which no mode writes"),
        ("revert_s = 30", "", "Set it"),
        ("tried_on_hardware = false", "", "`tried_on_hardware` is missing"),
        ("version = 2", 'version = 2\nextends = "sunspek"', "Did you mean `sunspec`"),
    ],
)
def test_a_mistake_in_a_profile_is_explained(tmp_path, example, old, new, message):
    (tmp_path / "mine.toml").write_text(example.replace(old, new))
    with pytest.raises(FairsunError, match=f"mine.toml: .*{re.escape(message)}"):
        read_profile(tmp_path / "mine.toml")


@given(
    st.sampled_from(["s16", "s32", "f32"]),
    st.floats(-300, 300),
    st.sampled_from([0.01, 1.0, -10.0]),
    st.booleans(),
)
def test_a_written_value_reads_back_within_a_step_and_no_larger(kind, value, step, swapped):
    register = Register(address=0, type=kind)
    back = register.decode(register.encode(value, step, swapped), step, swapped)
    assert abs(back - value) <= abs(step)
    assert abs(back) <= abs(value) + 1e-4


def test_a_value_too_large_for_its_register_stops_at_the_end_and_does_not_wrap():
    assert Register(address=0, type="s16").encode(-1e9, 1.0, False) == [0x8001]
    assert Register(address=0).encode(-5, 1.0, False) == [0]
