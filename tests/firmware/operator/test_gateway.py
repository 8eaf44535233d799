from random import Random

import msgspec
import pytest

from firmware.operator import files
from firmware.operator.limits import OperatorLimits
from firmware.owners.commands import Command
from tests.firmware.operator.rig import Rig, command, gateway
from tests.firmware.site.sites import BATTERY, owner

CHARGE_FROM_GRID = {"kind": "drive", "duration_s": 600, "charge_w": 3000, "draw_from_grid_w": 5000}


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path, gateway())


def test_the_safe_limit_holds_before_the_first_command_and_after_the_last(rig):
    assert max(rig.run(30)) == pytest.approx(1500, abs=30)
    assert rig.finding("gateway").level == "warning"
    rig.order(200, export_w=4000)
    exports_w = rig.run(230)
    assert exports_w[190] == pytest.approx(4000, abs=30)
    assert max(exports_w) < 4030
    assert max(exports_w[208:]) == pytest.approx(1500, abs=30)
    assert (rig.finding("gateway").level, rig.finding("gateway").message[:6]) == ("fault", "Silent")


def test_each_kind_has_its_own_lifetime_and_null_lifts_a_limit(rig):
    rig.order(300, export_w=None)
    rig.order(30, generation_w=2000, reference="event 7")
    rig.run(25)
    assert rig.virtual.solar_w == pytest.approx(2000, abs=30)
    assert [(each.kind, each.reference) for each in rig.site.status.operator.limits] == [
        ("generation", "event 7")
    ]
    assert rig.run(200)[-1] > 6500


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"export_w": -1}, "malformed"),
        ({"export_w": "5000"}, "malformed"),
        ({"export_w": float("nan")}, "malformed"),
        ({"exprot_w": 5000}, "malformed"),
        ({"import_w": 5000}, "malformed"),
        ({"duration_s": 3601}, "malformed"),
        ({"duration_s": 0}, "malformed"),
        ({"version": 2}, "malformed"),
        ({"reference": "two\nlines"}, "malformed"),
        (b"\xff\xfe", "malformed"),
        (b'{"id": "a", "x": ' + b"[" * 4000, "malformed"),
        ({"reference": "x" * 5000}, "oversized"),
        ({"issued_utc_s": 0}, "mistimed"),
        ({"issued_utc_s": 1e300}, "mistimed"),
        ({}, "retained"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_bad_command_is_refused_and_counted_and_changes_nothing(tmp_path, change, reason):
    rig = Rig(tmp_path, gateway(more='kinds = ["export"]'))
    message = change if isinstance(change, bytes) else command(rig.utc_s, export_w=5000) | change
    answer = rig.send(message, retained=reason == "retained")
    assert (answer.ok, answer.reason) == (False, reason)
    rig.run(1)
    status = rig.site.status.operator
    assert (status.refused, [each.limit_w for each in status.limits]) == ({reason: 1}, [1500])


def test_a_replayed_command_lifts_nothing_even_after_a_restart(rig):
    lift, ahead = command(rig.utc_s, export_w=None), command(rig.utc_s + 20, export_w=None)
    assert rig.send(lift).ok
    rig.order(export_w=500)  # in the same second
    assert rig.send(lift).reason == "replayed"
    assert rig.send(ahead).ok
    assert rig.send(command(rig.utc_s + 21, export_w=400)).ok
    assert rig.send(ahead).reason == "replayed"
    rig.restart(2, cleanly=False)
    assert [rig.send(each).reason for each in (lift, ahead)] == ["replayed"] * 2


def test_commands_are_taken_again_after_both_clocks_are_set_back(rig):
    rig.order(export_w=500)
    rig.virtual.clock_error_s = -3600.0
    rig.run(1)
    assert rig.order(export_w=600).ok


@pytest.mark.parametrize("cleanly", [True, False])
@pytest.mark.parametrize("clock_error_s", [0.0, None], ids=["clock set", "clock unset"])
def test_a_restart_does_not_lift_a_limit(rig, cleanly, clock_error_s):
    assert rig.order(120, export_w=300).saved
    rig.run(20)
    rig.virtual.clock_error_s = clock_error_s
    assert max(rig.restart(10, cleanly=cleanly) + rig.run(89)) < 330
    assert rig.site.status.operator.limits[0].cause == "restart"
    assert rig.run(200)[-1] == pytest.approx(1500, abs=30)


def test_waiting_after_a_restart_is_healthy_only_if_the_gateway_was_and_not_for_ever(tmp_path):
    rig, levels = Rig(tmp_path, gateway(more="longest_s = 20")), []
    for is_heard, wait_s in ((False, 2), (True, 2), (True, 22)):
        rig.run(2)
        if is_heard:
            rig.order(20, export_w=None)
        rig.run(3)
        rig.restart(1, cleanly=True)
        rig.run(wait_s)
        levels.append(rig.finding("gateway").level)
    assert levels == ["warning", "ok", "fault"]


def test_an_import_limit_stops_grid_charging_and_then_draws_on_the_battery(tmp_path):
    table = gateway("import_w = 4200", 'kinds = ["import"]')
    rig = Rig(
        tmp_path,
        BATTERY,
        owner("a"),
        "[sharing]\ngrid_charging = true\n",
        table,
        sun_w_m2=0,
        load_w=2000,
    )
    rig.order(600, import_w=None)
    rig.site.submit("a", msgspec.convert(CHARGE_FROM_GRID, Command))
    assert -rig.run(150)[-1] == pytest.approx(5000, abs=50)
    rig.order(20, import_w=500)
    assert -rig.run(19)[-1] == pytest.approx(500, abs=50)
    assert "the grid operator's gateway" in rig.site.status.binding
    assert -min(rig.run(200)) == pytest.approx(4200, abs=50)
    assert rig.virtual.devices["roof"].fallback_w is None
    assert [(each.limit_w, each.within_after_s < 5) for each in rig.log()] == [
        (500, True),
        (4200, True),
    ]


def test_a_restart_forgets_a_limit_above_the_safe_one_and_one_long_over(rig):
    rig.order(600, export_w=5000)
    rig.order(10, generation_w=0)
    rig.virtual.clock.now_s += 7200
    rig.restart(0, cleanly=False)
    assert max(rig.run(30)) == pytest.approx(1500, abs=30)


def test_a_state_file_that_cannot_be_read_counts_as_a_limit_of_zero(rig, tmp_path):
    rig.order(export_w=300)
    (tmp_path / files.STATE).write_text('{"version": 2}')
    rig.restart(0, cleanly=False)
    rig.run(20)
    assert rig.virtual.solar_w < 1
    assert "damaged, or from a newer" in rig.finding("operator's log").message
    assert (tmp_path / "operator.unread").read_text() == '{"version": 2}'
    rig.order(export_w=1000, generation_w=None, import_w=None)
    assert rig.run(40)[-1] == pytest.approx(1000, abs=30)


def test_a_dead_disk_is_named_and_limits_still_act(tmp_path):
    rig = Rig(tmp_path / "absent", gateway())
    assert not rig.order(export_w=300).saved
    assert rig.run(20)[-1] == pytest.approx(300, abs=30)
    assert rig.finding("operator's log").level == "fault"
    (tmp_path / "absent").mkdir()
    rig.run(15)
    assert rig.finding("operator's log").level == "ok"
    assert [each.limit_w for each in rig.log()] == [300]


def test_whenever_the_daemon_is_killed_the_disk_covers_the_limit_in_force(rig, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    dice, clock = Random(1), rig.virtual.clock
    for _ in range(300):
        limit_w, duration_s = dice.uniform(0, 2000), dice.choice([5, 600, 3600])
        assert rig.order(duration_s, export_w=limit_w).saved
        restarted = OperatorLimits(rig.config, clock, rig.site._wall_clock)
        for later_s in (0, duration_s - 0.1):
            assert restarted.orders(clock() + later_s)[0].limit_w <= limit_w
        clock.now_s += dice.choice([1, 1, 1, 200])
