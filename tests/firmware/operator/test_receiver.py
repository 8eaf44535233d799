import re

import pytest

from drivers.errors import FairsunError
from drivers.hal import Finding
from firmware.daemons.check import check_settings
from firmware.daemons.operator import check_operator
from firmware.operator.receiver import Receiver
from hal_sim.devices.faults import PartFault
from tests.firmware.operator.rig import CONTROL_BOX, RIPPLE, Rig, gateway
from tests.firmware.site.sites import BOARD, METER, config_of, export, inverter
from tests.support import ROOT


def limits_seen(table, *stages):
    """Each export limit in turn, while contacts are read at 20 Hz through (closed, seconds)."""
    receiver = Receiver(config_of(inverter(), table).operator.receiver[0], 10_000)
    now_s, seen = 0.0, []
    for closed, seconds in stages:
        for _ in range(round(seconds * 20)):
            receiver.take(now_s := now_s + 0.05, frozenset(closed.split()))
            limit = receiver.allowance("export", now_s, 0.0)
            state = (limit and limit.power_w, receiver.health(now_s).level)
            seen += [state] * (seen[-1:] != [state])
    return [w if level == "ok" else (w, level) for w, level in seen], receiver.health(now_s)


@pytest.mark.parametrize(
    ("table", "stages", "expected"),
    [
        (RIPPLE, [("K2", 5), ("K2 K3", 2), ("K3", 5)], [1000, 6000, 3000]),
        (RIPPLE, [("K3", 5), ("", 2), ("K2", 5)], [1000, 3000, 6000]),
        (CONTROL_BOX, [("S1", 5), ("", 2), ("S2", 5)], [0, 6000, 3000]),
        (CONTROL_BOX, [("S2", 5), ("S1 S2", 5), ("S1 S2 W3", 1)], [0, 3000, 0]),
        (CONTROL_BOX, [("", 5), ("W3", 0.1), ("", 5)], [0, None]),
        (CONTROL_BOX, [("", 2), ("W3", 5)], [0]),
        (RIPPLE, [("K2", 5), ("K2 K3", 4), ("K1", 5)], [1000, 6000, (1000, "fault"), None]),
    ],
    ids=["overlap", "gap", "gap like no limit", "priority", "spike", "start in a gap", "stuck"],
)
def test_relays_that_change_over_neither_lift_a_limit_nor_raise_a_fault(table, stages, expected):
    assert limits_seen(table, *stages)[0] == expected


def test_a_lower_limit_waits_only_for_the_debounce():
    assert limits_seen(RIPPLE, ("K1", 5), ("K3", 0.3))[0][-1] == 3000


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        ([("", 4)], "no row has all contacts open, as when a wire is broken"),
        ([("K1 K4", 4)], "no row has K1 and K4 closed."),
        ([("K1", 0.1), ("K2", 0.1)] * 20, "keep changing"),
    ],
)
def test_contacts_that_fit_no_row_give_the_safe_limit_and_a_named_fault(stages, words):
    seen, finding = limits_seen(RIPPLE, ("K1", 5), *stages)
    assert seen[-1] == (1000, "fault")
    assert (finding.part, words in finding.message) == ("ripple receiver", True)


def test_a_reading_expires_and_a_failed_one_counts_at_once():
    receiver = Receiver(config_of(inverter(), RIPPLE).operator.receiver[0], 10_000)
    for now_s in range(5):
        receiver.take(now_s, frozenset(["K1"]))
    assert receiver.allowance("export", 6, 0) is None
    assert receiver.allowance("export", 8, 0).power_w == 1000
    receiver.take(9, frozenset(["K1"]))
    receiver.fail(9, Finding("GPIO", "fault", "GPIO 5 cannot be read."))
    assert receiver.allowance("export", 9, 0).power_w == 1000
    assert "GPIO 5 cannot be read" in receiver.health(9).message


def test_the_true_flow_follows_each_step_and_a_cut_cable(tmp_path, caplog):
    rig = Rig(tmp_path, RIPPLE, closed=["K1"])
    assert rig.run(20)[-1] > 6500
    for closed, export_w in ((["K2"], 6000), (["K3"], 3000), (["K4"], -1000), ([], 1000)):
        rig.closed = frozenset(closed)
        assert rig.run(30)[-10:] == pytest.approx([export_w] * 10, abs=30)
    assert rig.site.status.binding.endswith("the safe limit of the grid operator's ripple receiver")
    assert caplog.text.count("wire is broken") == 1


def test_a_lost_grid_meter_leaves_the_arrays_the_limit_itself(tmp_path):
    rig = Rig(tmp_path, RIPPLE, closed=["K3"])
    rig.run(20)
    rig.virtual.devices["grid meter"].fault = PartFault("silent")
    assert max(rig.run(20)) < 3030
    assert rig.virtual.solar_w == pytest.approx(3000, abs=30)


def test_an_operator_can_only_narrow_the_site_files_limit(tmp_path):
    rig = Rig(tmp_path, RIPPLE, export(4000), closed=["K2"])
    assert max(rig.run(30)) == pytest.approx(4000, abs=30)


def test_per_cent_may_be_of_another_rating_than_the_inverters(tmp_path):
    rig = Rig(tmp_path, "[operator]\nrated_w = 12000\n", RIPPLE, closed=["K3"])
    assert rig.run(30)[-1] == pytest.approx(3600, abs=30)


@pytest.mark.parametrize(
    ("pieces", "fallback_w"),
    [
        ([RIPPLE], 1000),
        ([RIPPLE, export(500)], 500),
        ([gateway("")], 10_000),
        ([gateway("import_w = 4200", 'kinds = ["import"]')], None),
    ],
)
def test_an_inverter_has_a_fallback_only_where_something_may_limit_it(pieces, fallback_w):
    config = config_of(inverter(), *pieces)
    assert config.fallback_w(config.array[0]) == fallback_w


def test_check_warns_of_each_break_that_would_pass_for_a_higher_limit():
    def finding(table):
        return next(check_operator(config_of(inverter(), table)))

    assert finding(RIPPLE).level == "ok"
    assert finding(CONTROL_BOX).level == "warning"
    assert "a cut cable, a broken wire to S1" in finding(CONTROL_BOX).message
    looped = CONTROL_BOX.replace("S1 = 5", "loop = 26, S1 = 5").replace("d = [", 'd = ["loop", ')
    assert "from: a broken wire to S1" in finding(looped).message


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('["K2"]', '["k2"]', "row 2 of `table` has no contact `k2`. Did you mean `K2`?"),
        ('["K2"]', '[], either = ["K1"]', "rows 1 and 2 of `table` both apply with K1 closed"),
        ("K2 = 6", "K2 = 5", "GPIO 5 has two uses"),
        ("K2 = 6", "K2 = 17", "GPIO 17 is an operator's contact, and an output of 'board'"),
        ("K2 = 6", "K2 = 2", ">= 4"),
        ("pct = 60", "pct = 60, export_w = 1", "not both"),
        ("pct = 60", "pct = 160", "<= 100"),
        ("fallback = { export_pct = 10 }", "", "`fallback` is missing"),
        ("ripple receiver", "gateway", "the name `gateway` has two uses"),
        (RIPPLE, "[operator]", "add [[operator.receiver]] or [operator.gateway]"),
        (RIPPLE, gateway(more="mqtt = true"), "needs a broker"),
        (RIPPLE, gateway(more='kinds = ["import"]'), "`fallback` limits export"),
    ],
)
def test_a_mistake_in_the_table_is_named(old, new, words):
    with pytest.raises(FairsunError) as error:
        config_of(BOARD, RIPPLE.replace(old, new))
    assert words in str(error.value)


def test_each_table_in_the_manual_is_valid_and_check_names_what_it_lacks():
    tables = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/operator.md").read_text(), re.DOTALL)
    broker, warnings = '[mqtt]\nhost = "127.0.0.1"\n', []
    for table in tables:
        findings = check_settings(config_of(inverter(), METER, broker, table))
        warnings.append([each.part for each in findings if each.level != "ok"])
    assert warnings == [[], ["feed-in contacts", "dimming contact", "import limit"], ["gateway"]]
