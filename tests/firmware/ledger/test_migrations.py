"""The stored format holds still, and moves only by a numbered step."""

import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from datetime import UTC, date
from decimal import Decimal
from pathlib import Path

import msgspec
import pytest

from drivers.errors import FairsunError
from firmware.billing.periods import parse_period
from firmware.billing.statement import make_statement
from firmware.ledger import entries, packing
from firmware.ledger.backups import back_up, restore
from firmware.ledger.booking import Bookkeeper
from firmware.ledger.books import Books
from firmware.ledger.corrections import sign
from firmware.ledger.database import PAGE_BYTES
from firmware.ledger.journal import read_journal, read_value
from firmware.ledger.migrations import STEPS
from firmware.ledger.outages import _BELOW_RESERVE, BelowReserve
from firmware.ledger.verify import verify
from firmware.site import treasury
from firmware.values.flows import OwnerFlows, SiteFlows
from firmware.values.slots import Prices
from tests.firmware.ledger import next_format
from tests.firmware.ledger.rig import (
    DAY,
    KWH,
    NOON,
    ZONE,
    book,
    booked_uwh,
    flat_tariff,
    open_ledger,
    settle,
    using,
)
from tests.firmware.site.buildings import Building, flat
from tests.firmware.site.sites import BATTERY, METER, inverter
from tests.support import ROOT

SAMPLE = ROOT / "tests/formats/ledger-1.sqlite"
SAMPLE_TOTALS = [Decimal("-0.80"), Decimal("1.40")]


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(SAMPLE, tmp_path / "ledger.sqlite"))


@contextmanager
def release_with(*steps):
    STEPS.extend(steps)
    try:
        yield
    finally:
        del STEPS[-len(steps) :]


@pytest.fixture
def next_release():
    with release_with(next_format.step):
        yield


def contents(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0], list(db.iterdump())


def schema(path):
    with closing(sqlite3.connect(path)) as db:
        return sorted(db.execute("SELECT name, sql FROM sqlite_master WHERE sql NOT NULL"))


def summary(path):
    statement = make_statement(Books(path, ZONE), "site", DAY, DAY)
    return statement.currency, [owner.total for owner in statement.owners]


def backups(path):
    return sorted(path.parent.glob("ledger-format-*"))


def test_a_new_ledger_has_the_tables_of_one_from_the_first_release(tmp_path, path):
    open_ledger(path).close()
    open_ledger(tmp_path / "new.sqlite").close()
    assert schema(tmp_path / "new.sqlite") == schema(path)


@pytest.mark.parametrize(("kind", "flows"), [("site", SiteFlows), ("owner", OwnerFlows)])
def test_every_flow_has_a_column(kind, flows):
    """If this fails, a new flow would go unbooked. It needs a migration."""
    assert set(flows.__struct_fields__) == {c for c in entries.KINDS[kind] if c.endswith("_uwh")}


def test_reordering_or_adding_a_structs_fields_changes_nothing_stored(tmp_path, path, monkeypatch):
    def changed(struct):
        fields = [(name, object, 0) for name in ("added", *reversed(struct.__struct_fields__))]
        return msgspec.defstruct(struct.__name__, fields, frozen=struct is Prices)

    def write(name):
        settlement = settle({"a": (900_001, 100_003, 7), "b": (0, 800_009)}, lent_uwh=400_000)
        settlement.site = entries.SiteFlows(**msgspec.structs.asdict(settlement.site))
        for owner, flows in settlement.owners.items():
            settlement.owners[owner] = entries.OwnerFlows(**msgspec.structs.asdict(flows))
        with closing(open_ledger(tmp_path / name)) as ledger:
            for start_s in 0, 900, 1000:  # one slot in the tables, and one in the journal
                book(ledger, NOON + start_s, 100, settlement)
        return contents(tmp_path / name)

    monkeypatch.setattr("secrets.randbits", lambda bits: 7)
    before = write("before.sqlite")
    monkeypatch.setattr(entries, "OwnerFlows", changed(OwnerFlows))
    monkeypatch.setattr(entries, "SiteFlows", changed(SiteFlows))
    monkeypatch.setattr(packing, "Prices", changed(Prices))
    assert write("after.sqlite") == before
    assert summary(path) == ("EUR", SAMPLE_TOTALS)


def test_an_older_ledger_is_backed_up_then_migrated_once(tmp_path, path, next_release):
    before = contents(path)
    for start_s in 7200, 8100:
        with closing(open_ledger(path, currency=next_format.CURRENCY)) as ledger:
            book(ledger, NOON + start_s, 900, using(KWH))
            assert ledger.health().level == "ok"
    assert [contents(backup) for backup in backups(path)] == [before]
    assert contents(path)[0] == len(STEPS)
    assert booked_uwh(ledger.books) == 12 * KWH
    assert summary(path)[0] == next_format.CURRENCY
    assert ledger.saved().state.get("later") == b"in the journal"
    open_ledger(tmp_path / "new.sqlite").close()
    assert schema(tmp_path / "new.sqlite") == schema(path)


def test_a_kill_in_the_middle_of_a_step_leaves_the_old_format_whole(path):
    before = contents(path)
    for _ in range(2):
        arguments = [sys.executable, "-m", next_format.__name__, path]
        assert subprocess.run(arguments, cwd=ROOT, check=False).returncode == -signal.SIGKILL
        assert Path(f"{path}-wal").stat().st_size > 1e6
    assert contents(path) == before
    with release_with(next_format.step):
        open_ledger(path).close()
        assert summary(path) == (next_format.CURRENCY, SAMPLE_TOTALS)
    assert [contents(backup) for backup in backups(path)] == [before]


def test_a_step_that_fails_undoes_those_before_it_and_is_not_taken_for_damage(path):
    def faulty(db):
        db.execute("UPDATE prices SET currency = NULL")

    before = contents(path)
    with release_with(next_format.step, faulty):
        ledger = open_ledger(path)
        book(ledger, NOON + 7200, 900, using(KWH))
    assert f"the step to format {len(STEPS) + 2} failed" in ledger.health().message
    assert contents(path) == before
    assert len(backups(path)) == 1


def test_nothing_is_migrated_until_the_backup_can_be_written(path, next_release):
    in_the_way = path.with_name(".ledger.sqlite.new")
    in_the_way.mkdir()
    ledger = open_ledger(path)
    book(ledger, NOON + 7200, 900, using(KWH))
    assert (ledger.health().level, contents(path)[0]) == ("fault", 1)
    in_the_way.rmdir()
    book(ledger, NOON + 8100, 900, using(KWH))
    assert booked_uwh(ledger.books) == 12 * KWH


def test_readers_and_backups_leave_an_older_ledger_as_it_is(tmp_path, path, next_release):
    before = contents(path)
    assert summary(path) == (next_format.CURRENCY, SAMPLE_TOTALS)
    assert booked_uwh(Books(path, ZONE)) == 9 * KWH  # a tenth has no date yet
    back_up(Books(path, ZONE), tmp_path / "copy.sqlite")
    assert contents(path) == contents(tmp_path / "copy.sqlite") == before


@pytest.mark.parametrize("merge", [False, True])
def test_an_older_backup_is_restored_into_the_newest_format(tmp_path, path, next_release, merge):
    live = tmp_path / "state" / "ledger.sqlite"
    with closing(open_ledger(live)) as ledger:
        book(ledger, NOON + 86_400, 900, using(KWH))
    restore(path, live, ZONE, Bookkeeper(flat_tariff(), ZONE) if merge else None)
    assert summary(live) == (next_format.CURRENCY, SAMPLE_TOTALS)
    assert booked_uwh(Books(live, ZONE)) == (10 if merge else 9) * KWH
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_a_damaged_older_ledger_is_salvaged_into_the_newest_format(tmp_path):
    path = tmp_path / "ledger.sqlite"
    with closing(open_ledger(path)) as ledger:
        book(ledger, NOON - 86_400, 2 * 86_400, using(192 * KWH), {"key": b"state"})
    with closing(sqlite3.connect(path)) as db:
        db.execute("UPDATE journal SET value = zeroblob(9)")
        db.commit()
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2 // PAGE_BYTES * PAGE_BYTES)
        file.write(bytes(PAGE_BYTES))
    with release_with(next_format.step):
        ledger = open_ledger(path)
        book(ledger, NOON + 2 * 86_400, 1, using(0))
        assert 150 * KWH < booked_uwh(ledger.books) < 192 * KWH
        assert summary(path)[0] == next_format.CURRENCY
    assert "was damaged" in ledger.health().message


def test_a_ledger_that_a_later_release_has_migrated_is_left_alone(tmp_path, path):
    running = open_ledger(path)
    with release_with(next_format.step):
        open_ledger(path).close()
    migrated = contents(path)
    book(running, NOON + 7200, 900, using(KWH))
    assert "newer Fairsun" in running.health().remedy
    for backup, live in (backups(path)[0], path), (path, tmp_path / "other.sqlite"):
        with pytest.raises(FairsunError, match=f"format {len(STEPS) + 1}"):
            restore(backup, live, ZONE)
    assert contents(path) == migrated


def as_then(now, then):
    """A document without the keys that were added since."""
    if isinstance(then, dict):
        return {key: as_then(now[key], value) for key, value in then.items()}
    is_list = isinstance(then, list)
    return [as_then(*pair) for pair in zip(now, then, strict=True)] if is_list else now


@pytest.mark.parametrize(
    ("ledger", "statements", "other_costs"),
    [("ledger-1-site", "statements-1", "10.01"), ("ledger-2", "statements-2", "0")],
)
def test_a_formats_statements_stay_the_same_to_the_cent(tmp_path, ledger, statements, other_costs):
    """The release that wrote each ledger also made its statements."""
    path = Path(shutil.copy(ROOT / f"tests/formats/{ledger}.sqlite", tmp_path))
    issued = json.loads((ROOT / f"tests/formats/{statements}.json").read_text())
    books = Books(path, UTC)
    for _ in "read as it is", "migrated":
        for period, then in issued.items():
            now = make_statement(books, "test", *parse_period(period), None, Decimal(other_costs))
            assert as_then(json.loads(msgspec.json.encode(now)), then) == then
        open_ledger(path, UTC).close()
    assert verify(books).problems == []


def test_a_correction_stored_in_format_2_can_still_be_undone(tmp_path):
    books = Books(Path(shutil.copy(ROOT / "tests/formats/ledger-2.sqlite", tmp_path)), UTC)
    treasury.undo(books, 1, sign("test", "A sample."), save=True)
    july = make_statement(books, "test", *parse_period("2026-07"))
    assert "correction" not in [line.item for line in july.meter.lines]


def test_the_state_that_the_books_saved_for_themselves_in_format_2_is_taken_up(tmp_path):
    """The sample has two hours of flats a and b at 1 kW, and a battery below its reserve."""
    building = Building(tmp_path, inverter(), METER, BATTERY, flat("a", 1), flat("renamed", 2))
    building.stop_for(3 * 3600)
    shutil.copy(ROOT / "tests/formats/ledger-2-state.sqlite", building.path)

    def below_reserve():
        with building.books.reading() as db:
            return read_value(db, read_journal(db), _BELOW_RESERVE, BelowReserve)

    assert below_reserve() == BelowReserve(first_wh=600, last_wh=700)
    building.virtual.world.battery.stored_wh = 200
    building.start()
    building.run(3600)
    assert below_reserve() == BelowReserve(first_wh=600, last_wh=800)
    [readings] = building.bills()["renamed"].readings
    assert (readings.opening_kwh, readings.closing_kwh) == pytest.approx((2, 4))


def test_the_first_releases_counters_close_the_gap_of_the_upgrade(tmp_path):
    flats = [flat(name, unit) for unit, name in enumerate("abc", 1)]
    building = Building(tmp_path, inverter(), METER, BATTERY, *flats, day=date(2026, 7, 1))
    building.stop_for(0)
    shutil.copy(ROOT / "tests/formats/ledger-1-site.sqlite", building.path)
    before = building.demands_kwh()
    virtual = building.virtual
    virtual.clock.now_s = 146_100 - 86_400  # the plant as release 1 left it
    counters_wh = (23_967, 15_004), (15_921, 0), (38_553, 0), (19_625, 0)
    for meter, values_wh in zip(virtual.meters, counters_wh, strict=True):
        meter.import_wh, meter.export_wh = values_wh
    virtual.world.inverters["roof"].energy_wh, virtual.world.battery.stored_wh = 68_321, 7521
    for _ in range(4):
        virtual.advance(900)
    building.start()
    building.run(7200, step_s=60)
    gained = {name: kwh - before[name] for name, kwh in building.demands_kwh().items()}
    assert gained == pytest.approx(dict.fromkeys("abc", 3), abs=0.1)
    [readings] = building.bills()["a"].readings
    assert (readings.opening_kwh, readings.closing_kwh) == pytest.approx((15.921, 18.921))


def test_counters_that_the_first_release_saved_become_anchors(path):
    saved = (ROOT / "tests/formats/counters-1.msgpack").read_bytes()
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute("INSERT INTO state VALUES ('counters', ?)", [packing.pack(saved)])
    with Books(path, ZONE).reading() as db:
        anchors = read_journal(db).anchors
    assert anchors["meter of a in"][0].counter_uwh == 300 * KWH // 1000
    assert {"grid meter in", "grid meter out", "array roof in"} < anchors.keys()
