"""The sample exports give their published totals, however they are saved again."""

import csv
import gzip
import io
import random
import re
import zipfile
from datetime import datetime

import pytest

from tests.firmware.traces.rig import saved, workbook
from tests.support import fairsun, fairsun_json, shared_file

TOTALS = {
    "pge-15min.csv": [1502.30],
    "green-button-nine-days.xml": [199.563],
    "nem12-month-solar.csv": [270.738, 589.172],
    "enphase-production.csv": [2000.524],
    "homewizard-counters.csv": [284.979, 500.611, 576.139, 855.816],
    "home-assistant-history.csv": [1116.327],
}
HEADING_ROW = {"pge-15min.csv": 5}
TABLES = [name for name in TOTALS if name.endswith(".csv")]
TIMED_TABLES = [name for name in TABLES if not name.startswith("nem12")]


def understood(path, *options):
    channels = fairsun_json("trace", path, *options)["channels"]
    return sorted((round(c["kwh"], 3), c["start"], c["end"], c["gap_count"]) for c in channels)


def sample(name):
    path = shared_file(f"data/exports/{name}")
    return path, list(csv.reader(path.read_text("utf-8-sig").splitlines()))


def as_text(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def with_decimal_commas(rows):
    return [[c.replace(".", ",") if re.fullmatch(r"\d*\.\d+", c) else c for c in r] for r in rows]


def zipped(rows):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("download/usage.csv", as_text(rows))
    return data.getvalue()


WAYS = {
    "unicode text": lambda rows: as_text(rows, delimiter="\t").encode("utf-16"),
    "european": lambda rows: as_text(with_decimal_commas(rows), delimiter=";").encode("cp1252"),
    "quoted commas": lambda rows: as_text(with_decimal_commas(rows), quoting=csv.QUOTE_ALL),
    "titled": lambda rows: as_text([["Énergie, 2019-06-18"], [], *rows, [], ["Total", "12"]]),
    "gzip": lambda rows: gzip.compress(as_text(rows, lineterminator="\r").encode()),
    "zip": zipped,
}


@pytest.mark.parametrize("name", TOTALS)
def test_each_sample_gives_its_listed_total(name):
    path = shared_file(f"data/exports/{name}")
    assert [channel[0] for channel in understood(path)] == TOTALS[name]


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Europe/Amsterdam", "UTC"])
@pytest.mark.parametrize("name", TOTALS)
def test_the_total_does_not_depend_on_the_zone_given(name, zone):
    path = shared_file(f"data/exports/{name}")
    assert [channel[0] for channel in understood(path, "--timezone", zone)] == TOTALS[name]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", TABLES)
def test_saving_it_another_way_changes_nothing(tmp_path, name, way):
    path, rows = sample(name)
    assert understood(saved(tmp_path, WAYS[way](rows))) == understood(path)


@pytest.mark.parametrize("shuffle", [list.reverse, random.Random(1).shuffle])
@pytest.mark.parametrize("name", TIMED_TABLES)
def test_the_order_of_rows_and_columns_changes_nothing(tmp_path, name, shuffle):
    path, rows = sample(name)
    heading, *body = rows[HEADING_ROW.get(name, 0) :]
    shuffle(body)
    text = as_text(row[::-1] for row in [heading, *body])
    assert understood(saved(tmp_path, text)) == understood(path)


def typed(cell):
    if re.fullmatch(r"[\d.]+", cell):
        return float(cell)
    for form in ("%m/%d/%y", "%m/%d/%Y %H:%M", "%Y-%m-%d %H:%M", "%H:%M"):
        if re.fullmatch(re.sub("%.", r"\\d+", form), cell) and ("%y" not in form or len(cell) < 9):
            moment = datetime.strptime(cell, form)
            return moment.time() if form == "%H:%M" else moment
    return cell or None


@pytest.mark.parametrize("name", TABLES)
def test_a_workbook_with_real_dates_and_numbers_reads_the_same(tmp_path, name):
    path, rows = sample(name)
    cells = [[typed(cell) for cell in row] for row in rows]
    book = workbook(tmp_path / "export.xlsx", About=[["Your download"]], Data=cells)
    assert understood(book) == understood(path)


def test_the_table_shows_units_span_and_repairs():
    output = fairsun("trace", shared_file("data/exports/home-assistant-history.csv")).output
    for expected in (
        "1,116.327 kWh",
        "counter",
        "2023-01-01 12:01:04",
        "1 stray reading",
        "--unit",
    ):
        assert expected in output
