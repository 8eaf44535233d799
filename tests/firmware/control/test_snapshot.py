"""Which volts and phases a snapshot vouches for."""

import pytest

from drivers.hal import ArrayReading, MeterReading
from firmware.control.snapshot import Snapshot


def snapshot(*inverters_v, age_s=0.0, **details):
    arrays = [ArrayReading(0, 0, phase_voltages_v=v, details_age_s=age_s) for v in inverters_v]
    grid = MeterReading(0, 0, **details) if details else None
    return Snapshot(now_s=0, utc_s=0, arrays=[*arrays, None], grid=grid)


@pytest.mark.parametrize(
    ("seen", "volts"),
    [
        (snapshot((250,), phase_voltages_v=(231, 232, 233)), (231, 232, 233)),
        (snapshot(phase_voltages_v=(231, 3, 0)), (231,)),
        (snapshot(phase_voltages_v=(0, 232, 0)), (0, 232)),
        (snapshot(voltage_v=121), (121,)),
        (snapshot((250,), phase_voltages_v=(231, 2320, 233)), (250,)),
        (snapshot((250,), voltage_v=240, details_age_s=60), (250,)),
        (snapshot((240, 241, 242), (243, 239, 240), (250,)), (243, 241, 242)),
        (snapshot((250,), age_s=60), ()),
        (snapshot((400, 400, 400), (float("nan"),), ()), ()),
        (snapshot(), ()),
    ],
)
def test_volts_come_from_the_grid_meter_or_else_the_inverters(seen, volts):
    assert seen.phase_voltages_v == volts


def test_old_phases_are_unknown():
    assert snapshot(phase_powers_w=(1, 2, 3)).phase_powers_w == (1, 2, 3)
    assert snapshot(phase_powers_w=(1, 2, 3), details_age_s=60).phase_powers_w == ()
