import numpy as np
import pytest

from hal_sim.devices.faults import PartFault
from hal_sim.physics.homes import GeneratedHome
from hal_sim.physics.sky import GeneratedSky
from tests.firmware.grid.rig import CLEAN, POOR, SUNNY_W, run, street


def doubts(feeder):
    return [each.part for each in feeder.coordinators[0].health() if each.level == "fault"]


def state(feeder):
    return feeder.coordinators[0].status().constraints[0].state


@pytest.mark.parametrize("fault", ["stuck", "zero", "reversed"])
@pytest.mark.parametrize("sound_s", [0, 100])
@pytest.mark.parametrize("sites_report", [True, False])
def test_a_false_meter_is_named_and_blind_within_a_minute_and_trusted_once_mended(
    fault, sound_s, sites_report
):
    feeder = street(POOR)
    if not sites_report:
        for follower in feeder.followers:
            follower.record = lambda *_: None
    run(feeder, sound_s)
    feeder.meters["T1"].fault = PartFault(fault)
    assert run(feeder, 60).max() < 1.2 * 9000
    assert (doubts(feeder), state(feeder)) == (["T1"], "blind")
    assert run(feeder, 200)[10:].max() <= 4500
    assert doubts(feeder) == ["T1"]
    feeder.meters["T1"].fault = None
    assert run(feeder, 300).max() < 1.1 * 9000
    assert (doubts(feeder), state(feeder)) == ([], "binding")


def test_a_clamp_that_reads_only_noise_is_found_as_the_sun_rises():
    feeder = street(POOR)
    feeder.meters["T1"].fault = PartFault("scaled", factor=0.01)
    flows_w = [run(feeder, 1, np.array(SUNNY_W) * t / 1200)[0] for t in range(1200)]
    assert doubts(feeder) == ["T1"]
    assert max(flows_w) < 1.2 * 9000


def test_a_meter_that_reads_nothing_at_night_is_not_blamed():
    feeder = street(CLEAN)
    for _ in range(300):
        run(feeder, 1, [0, 0, 0])
        assert not doubts(feeder)


def test_a_sound_meter_is_not_blamed_for_cloud_and_kettles():
    feeder, sky, homes = (
        street(POOR),
        GeneratedSky(3, 0.5),
        [GeneratedHome(n, daytime=True) for n in range(6)],
    )
    for second in range(43_200, 44_700):
        offered_w = np.array(SUNNY_W) * sky.irradiance_w_m2(3 * second % 7200 + 39_600) / 1000
        run(feeder, 1, offered_w, sum(home.demand_w(4 * second) for home in homes))
        assert not doubts(feeder)
