import csv
import io
import shutil

import pytest

from firmware.ledger.ledger import ledger_path
from firmware.operator import files
from firmware.operator.export import read_log
from hal_sim.devices.faults import PartFault
from tests.firmware.daemons.test_site import write_site
from tests.firmware.operator.rig import RIPPLE, Rig, command, gateway
from tests.firmware.site.sites import METER, inverter
from tests.support import ROOT, fairsun, fairsun_json


def test_an_entry_agrees_with_the_true_flow(tmp_path):
    rig = Rig(tmp_path, gateway(""))
    before_w = rig.run(20)[-1]
    start_s = rig.utc_s
    rig.order(60, export_w=2000, reference="event 7")
    exports_w = rig.run(30)
    rig.steady.load_w = 200
    exports_w += rig.run(40)[:30]
    (entry,) = rig.log()
    assert (entry.source, entry.kind, entry.limit_w) == ("gateway", "export", 2000)
    assert (entry.start_utc_s, entry.end_utc_s, entry.is_open) == (start_s, start_s + 60, False)
    assert entry.within_after_s == 1 + [w <= 2100 for w in exports_w].index(True)
    assert entry.worst_excess_w == pytest.approx(before_w - 2000, abs=10)
    assert entry.worst_later_w == pytest.approx(800, abs=10)
    true_wh = sum(max(w - 2000, 0) for w in exports_w) / 3600
    assert entry.over_wh == pytest.approx(true_wh, abs=0.02)
    assert true_wh > 1


def test_an_inverter_that_ignores_the_limit_is_never_logged_as_within_it(tmp_path):
    rig = Rig(tmp_path, RIPPLE, closed=["K1"])
    rig.run(20)
    rig.virtual.devices["roof"].fault = PartFault("ignores", power_w=10_000)
    rig.closed = frozenset(["K3"])
    exports_w = rig.run(90)
    rig.limits.close()
    entry = rig.log("limit")[-1]
    assert (entry.limit_w, entry.within_after_s) == (3000, None)
    assert entry.over_wh == pytest.approx(
        (exports_w[-1] - 3000) * entry.duration_s / 3600, rel=0.01
    )
    assert rig.finding("operator's limit").level == "fault"


def test_times_without_a_meter_or_a_daemon_are_logged(tmp_path):
    rig = Rig(tmp_path, gateway())
    rig.run(30)
    rig.virtual.devices["grid meter"].fault = PartFault("silent")
    rig.run(25)
    rig.virtual.devices["grid meter"].fault = None
    rig.run(30)
    killed_s = rig.utc_s
    rig.restart(100, cleanly=False)
    rig.run(10)
    rig.restart(50, cleanly=True)
    rig.run(1)
    (blind,), (crash, stop) = rig.log("unmeasured"), rig.log("down")
    assert blind.duration_s == rig.log("limit")[0].unmeasured_s == pytest.approx(20, abs=2)
    assert (crash.cause, crash.end_utc_s) == ("crash", killed_s + 100)
    assert crash.start_utc_s == rig.log("limit")[0].end_utc_s <= killed_s
    assert (stop.cause, stop.duration_s) == ("stop", 51)
    assert [each.is_open for each in rig.log("limit")] == [False, False, True]


def test_entries_are_dated_again_once_the_clock_is_set(tmp_path):
    rig = Rig(tmp_path, gateway())
    rig.run(5)
    start_s, rig.virtual.clock_error_s = rig.utc_s + 100, None
    rig.restart(100, cleanly=True)
    rig.run(20)
    assert {each.clock_set for each in rig.log("down")} == {False}
    rig.virtual.clock_error_s = 0.0
    rig.run(2)
    _, down, limit = rig.log()
    assert (down.end_utc_s, limit.start_utc_s, limit.clock_set) == (start_s, start_s, True)


@pytest.mark.parametrize("wobble_w", [0, 400], ids=["renewed", "changed"])
def test_a_command_each_second_costs_few_writes_and_loses_no_energy(
    tmp_path, monkeypatch, wobble_w
):
    syncs = []
    monkeypatch.setattr("drivers.files.sync_folder", syncs.append)
    monkeypatch.setattr("os.fsync", lambda _: None)
    rig = Rig(tmp_path, gateway())
    flows_w, true_wh = {"export": 1000.0}, 0.0
    for second in range(7200):
        limit_w = 500 + second * 7 % (wobble_w + 1)
        rig.order(10, export_w=limit_w)
        rig.limits.observe(rig.virtual.clock(), rig.utc_s, flows_w)
        true_wh += (1000 - limit_w) / 3600
        rig.virtual.clock.now_s += 1
    rig.limits.observe(rig.virtual.clock(), rig.utc_s, flows_w)
    rig.limits.close()
    entries = rig.log()
    assert len(syncs) <= (130 if wobble_w else 20)
    assert len(entries) <= (91 if wobble_w else 1)
    assert sum(each.over_wh for each in entries) == pytest.approx(true_wh, abs=0.1)
    assert sum(each.duration_s for each in entries) == 7200
    assert sum(1 + each.changes for each in entries) >= (7200 if wobble_w else 1)
    assert max(each.highest_limit_w or each.limit_w for each in entries) == 500 + wobble_w


def test_the_log_is_bounded_and_a_torn_line_spoils_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LOG_BYTES", 4000)
    rig = Rig(tmp_path, gateway())
    for limit_w in range(2000, 2050):
        if limit_w == 2040:
            with (tmp_path / files.LOG).open("ab") as file:
                file.write(b'{"event":"lim')
        rig.order(export_w=limit_w)
        rig.run(1)
    rig.limits.close()
    entries, unreadable = read_log(rig.config, None)
    assert [each.limit_w for each in entries] == list(range(2050 - len(entries), 2050))
    assert (12 < len(entries) < 35, unreadable) == (True, 1)


def logged_site(folder):
    folder.mkdir()
    path = write_site(folder, 'timezone = "Europe/Berlin"\n', inverter(), METER, gateway())
    (folder / "state").mkdir()
    rig = Rig(folder / "state", gateway())
    rig.virtual.boot(ledger_path(folder / "state"))
    return path, rig


def test_the_command_exports_a_period_and_keeps_a_reference_text(tmp_path):
    path, rig = logged_site(tmp_path / "site")
    rig.send(command(rig.utc_s, export_w=700, reference='=HYPERLINK("x"), [red]é'))
    rig.run(10)
    (entry,) = fairsun_json("compliance", path, "--period", "2026-06-17")["entries"]
    (row,) = csv.DictReader(io.StringIO(fairsun("compliance", path, "--csv").stdout))
    assert (row["start"], row["limit_w"]) == ("2026-06-17T14:00:00+02:00", "700.0")
    assert row["reference"] == "'" + entry["reference"]
    assert entry["reference"] in fairsun("compliance", path).stdout
    assert fairsun_json("compliance", path, "--period", "2026-06-18")["entries"] == []
    assert "not a period" in fairsun("compliance", path, "--period", "June").output


def test_a_backup_brings_the_log_to_a_card_that_has_begun_its_own(tmp_path):
    path, rig = logged_site(tmp_path / "old")
    for limit_w in range(2000, 2009):
        rig.order(export_w=limit_w)
        rig.run(2)
    rig.virtual.close_books()
    rig.limits.close()
    assert fairsun("ledger", "backup", path, tmp_path / "backup").exit_code == 0
    new_path, new = logged_site(tmp_path / "new")
    new.virtual.clock.now_s += 3600
    new.run(2)
    for added in (9, 0):
        output = fairsun("ledger", "restore", new_path, tmp_path / "backup").output
        assert f"operator's log: {added}." in output
    assert [each.limit_w for each in new.log()] == [*range(2000, 2009), 1500]


def test_the_frozen_files_still_open(tmp_path):
    shutil.copy(ROOT / "tests/formats/operator-1.json", tmp_path / files.STATE)
    shutil.copy(ROOT / "tests/formats/operator-log-1.jsonl", tmp_path / files.LOG)
    rig = Rig(tmp_path, gateway())
    assert {(each.event, each.cause) for each in rig.log()} >= {
        ("limit", "contacts"),
        ("limit", "command"),
        ("unmeasured", None),
        ("down", "crash"),
    }
    assert rig.run(20)[-1] == pytest.approx(300, abs=30)
