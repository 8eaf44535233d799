"""What is refused, and that the message says how to mend it."""

import gzip
import random
import zipfile

import numpy as np
import pytest

from drivers.errors import FairsunError
from firmware.traces import ReadOptions, read_trace, sources
from firmware.traces.summary import summarise
from firmware.traces.table import read_table
from tests.firmware.traces import test_standards as standards
from tests.firmware.traces.rig import USE, only, read, refusal, saved, series, workbook
from tests.firmware.traces.test_layouts import LAYOUTS
from tests.support import fairsun

GOOD = series("kWh", USE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("time,kWh", "no rows with a date"),
        (b"%PDF-1.7\n\x01\x02\x03\x80", "not a text file"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
        ("<html><body>Please log in</body></html>", "no Green Button"),
        ('{"values": [1, 2', "not valid JSON"),
        (GOOD.replace("0.7", "about 0.7"), "line 4: `about 0.7`"),
        (GOOD.replace("01-15 02", "13-45 02"), "line 4: `2024-13-45 02:00` is not a date"),
        (GOOD.replace("01-15 02", "0115 02"), "line 4: `2024-0115 02:00` is not a date"),
        (GOOD.replace("01-15 00", "0115 00"), "line 2: `2024-0115 00:00` is not a date"),
        (GOOD.replace("2024-01-15 02:00", ""), "line 4: no date"),
        (GOOD.replace("02:00", "25:61"), "line 4: `2024-01-15 25:61` is not a time"),
        (GOOD.replace("02:00", "01:00"), "line 4: `kWh` has two different readings"),
        (GOOD.replace("02:00", "02:00Z"), "offset from UTC"),
        (GOOD.replace("0.7", '"0.7'), "line 4: a quotation mark"),
        (GOOD.replace(".", ","), "line 2: this row has more cells"),
        ("time,kWh\n2024-01-15 00:00,1", "single row"),
    ],
)
def test_the_message_names_the_cause(tmp_path, content, message):
    assert message in refusal(tmp_path, content)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--timezone", "Europe/Pariss", "Europe/Paris"),
        ("--timezone", "../etc", "unknown time zone"),
        ("--unit", "furlongs", "unknown unit"),
        ("--encoding", "hex", "not a code page"),
    ],
)
def test_a_bad_option_is_named(tmp_path, option, value, message):
    result = fairsun("trace", saved(tmp_path, f"é\n{GOOD}".encode("cp1252")), option, value)
    assert result.exit_code == 1
    assert message in result.output


def test_a_mark_that_could_be_decimal_or_thousands_is_refused(tmp_path):
    text = "time;Wh\n2024-01-15;8.566\n2024-01-16;4.079"
    assert "--decimal" in refusal(tmp_path, text)
    assert only(read(tmp_path, text, decimal="comma")).kwh == 12.645
    assert only(read(tmp_path, text, decimal="point")).kwh == 0.012645
    assert only(read(tmp_path, text + "\n2024-01-17;2.000,5")).kwh == 14.6455


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1 234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1.5E+3", 1500),
        ("(1.5)", -1.5),
        ("\u22121,5", -1.5),
    ],
)
def test_ways_of_writing_a_number(tmp_path, cell, value):
    assert (
        only(read(tmp_path, f"time;kW\n2024-01-15 00:00;{cell}\n2024-01-15 01:00;0")).kwh == value
    )


def test_an_unknown_code_page_matters_only_in_names(tmp_path):
    assert only(read(tmp_path, f"Показания\n{GOOD}".encode("cp1251"))).kwh == 3.7
    named = series("Квартира kWh", USE).encode("cp1251")
    assert "--encoding" in refusal(tmp_path, named)
    assert only(read(tmp_path, named, encoding="cp1251")).name == "Квартира kWh"


def test_names_cannot_command_the_terminal(tmp_path):
    output = fairsun("trace", saved(tmp_path, series("[red]a\x1b]0;x\x07 kWh", USE))).output
    assert "[red]a]0;x kWh" in output


def test_files_beyond_the_limit_are_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sources.MAX_FILE_BYTES + 1)
    assert "limit of 256 MiB" in fairsun("trace", tmp_path / "huge.csv").output
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", 2**20)
    assert "limit of 1 MiB" in refusal(tmp_path, gzip.compress(bytes(2**21)))
    with zipfile.ZipFile(tmp_path / "packed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", bytes(2**21))
    assert "limit of 1 MiB" in fairsun("trace", tmp_path / "packed.zip").output
    assert "20,000 columns" in refusal(tmp_path, "a," * 30_000)


def mangle(data, dice):
    pieces = [
        b",",
        b";",
        b"\n",
        b'"',
        b"-",
        b":",
        b".",
        b"0",
        b"99",
        b"1e99",
        b"\xff",
        b"\0",
        b" ",
        b"kW",
    ]
    for _ in range(dice.randint(1, 4)):
        at = dice.randrange(len(data) + 1)
        lines = data.split(b"\n")
        data = dice.choice(
            [
                data[:at] + dice.choice(pieces) + data[at:],
                data[:at] + dice.choice(pieces) + data[at + 1 :],
                data[:at] + data[at + dice.randint(1, 30) :],
                data[:at],
                data.replace(dice.choice(pieces), dice.choice([b"", *pieces])),
                b"\n".join(dice.choices(lines, k=len(lines))),
            ]
        )
    return data


def originals(folder):
    return [
        *(text.encode() for text, _, _ in LAYOUTS.values()),
        series("kWh", np.cumsum(USE * 3).round(1).tolist(), start="2024-10-27").encode(),
        standards.feed(standards.stream(1, standards.hourly(5, 3, 4))).encode(),
        (standards.details() + standards.day(20240101, 1) + "400,1,4,N\n").encode(),
        workbook(
            folder / "book.xlsx", A=[line.split(",") for line in GOOD.split("\n")]
        ).read_bytes(),
        b"home,demand_kwh\nflat-1,3100\nflat-2,2.5\n",
    ]


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_mangled_file_is_read_or_refused_but_never_crashes(tmp_path, seed):
    dice, outcomes = random.Random(seed), set()
    for original in originals(tmp_path) * 8:
        path = saved(tmp_path, mangle(original, dice))
        try:
            if original.startswith(b"home"):
                read_table(path, ["home", "demand_kwh"]).numbers("demand_kwh")
                continue
            trace = read_trace(path, ReadOptions(timezone=dice.choice([None, "Europe/Paris"])))
        except FairsunError:
            outcomes.add("refused")
            continue
        outcomes.add("read")
        summarise(trace)
        for channel in trace.channels:
            assert np.isfinite(channel.values).all()
            assert (channel.start_s < channel.end_s).all()
            assert (channel.end_s[:-1] <= channel.start_s[1:]).all()
    assert outcomes == {"read", "refused"}
