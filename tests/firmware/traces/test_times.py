"""Dates, clock changes, gaps and mixed intervals."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from firmware.traces import ReadOptions, read_trace
from tests.firmware.traces.rig import USE, moments, only, read, refusal, saved, series

CHANGES = [
    ("Europe/Berlin", "2024-03-30"),
    ("Europe/Berlin", "2024-10-26"),
    ("Europe/London", "2024-10-26"),
    ("America/Denver", "2024-03-09"),
    ("America/Denver", "2024-11-02"),
    ("Australia/Adelaide", "2024-04-06"),
]


def dated(form, times, heading="time"):
    rows = (f"{time.strftime(form)};{USE[index % 8]}" for index, time in enumerate(times))
    return "\n".join([f"{heading};kWh", *rows])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%Y年%m月%d日 %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%y %H.%M",
        "%d-%b-%y %H:%M",
        "%d. März %Y, %H:%M Uhr",
        "%a, %d %b %Y %H:%M:%S",
        "%B %d, %Y %I%p",
        "%H:%M %d/%m/%Y",
        "%Y%m%d%H%M",
        "%Y%m%d:%H%M",
    ],
)
def test_ways_of_writing_a_time(tmp_path, form):
    channel = only(read(tmp_path, dated(form, moments("2024-03-01", 48, 60))))
    assert (channel.start, channel.end) == ("2024-03-01T00:00:00", "2024-03-03T00:00:00")


@pytest.mark.parametrize(
    ("first", "step", "start"),
    [
        (1709251200, 900, "2024-03-01T00:00:00+00:00"),
        (1709251200000, 900_000, "2024-03-01T00:00:00+00:00"),
        (45352, 1 / 96, "2024-03-01T00:00:00"),
    ],
)
def test_times_as_numbers(tmp_path, first, step, start):
    rows = (f"{round(first + step * index, 5)},{kwh}" for index, kwh in enumerate(USE))
    channel = only(read(tmp_path, "\n".join(["timestamp,kWh", *rows])))
    assert (channel.start, channel.step_s, channel.gap_count) == (start, 900, 0)


@pytest.mark.parametrize(
    ("form", "heading"),
    [
        ("%F %R-05:00", "time"),
        ("%F %R -0500", "time"),
        ("%F %R EST", "time"),
        ("%F %R", "time (UTC-5)"),
    ],
)
def test_an_offset_in_the_file_is_kept(tmp_path, form, heading):
    text = dated(form, moments("2024-01-15", 8, 60), heading)
    assert only(read(tmp_path, text)).start == "2024-01-15T00:00:00-05:00"


def test_a_column_headed_utc_is_converted_to_the_zone_not_read_in_it(tmp_path):
    text = dated("%F %R", moments("2024-01-15", 8, 60), "Date/time UTC")
    assert only(read(tmp_path, text, timezone="Asia/Tokyo")).start == "2024-01-15T09:00:00+09:00"


@pytest.mark.parametrize(("days", "minutes"), [(1, 60), (12, 1440)])
def test_dates_that_could_be_either_way_round_are_refused(tmp_path, days, minutes):
    text = dated("%d/%m/%Y %R", moments("2024-02-01", days * 1440 // minutes, minutes))
    assert "--dates dmy or --dates mdy" in refusal(tmp_path, text)
    assert only(read(tmp_path, text, dates="dmy")).start.startswith("2024-02-01")
    assert only(read(tmp_path, text, dates="mdy")).start.startswith("2024-01-02")
    spelled = text.replace("time", "time (dd/mm/yyyy)")
    assert only(read(tmp_path, spelled)).start.startswith("2024-02-01")


def test_a_date_that_reads_the_same_both_ways_is_not_ambiguous(tmp_path):
    assert only(read(tmp_path, dated("%d/%m/%Y %R", moments("2024-03-03", 8, 60)))).kwh == 3.7


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("newest_first", [True, False])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("form", ["start", "end", "both"])
@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_a_clock_change_is_neither_a_gap_nor_a_repeat(
    tmp_path, zone, day, form, minutes, newest_first, told
):
    times = moments(day, 48 * 60 // minutes + 1, minutes, zone)
    cells = {"start": "{0:%F %R}", "end": "{1:%F %R}", "both": "{0:%F},{0:%R},{1:%R}"}[form]
    watts = [100 + index * 37 % 90 for index in range(len(times) - 1)]
    rows = [f"{cells.format(*times[i : i + 2])},{w}" for i, w in enumerate(watts)]
    heading = "date,start,end,W" if form == "both" else f"{form},W"
    path = saved(tmp_path, "\n".join([heading, *(rows[::-1] if newest_first else rows)]))
    (channel,) = read_trace(path, ReadOptions(timezone=zone if told else None)).channels
    assert channel.values.tolist() == watts
    assert set(channel.end_s - channel.start_s) == set(np.diff(channel.start_s)) == {minutes * 60}
    assert (channel.start_s[0] == times[0].timestamp()) or not told


def test_a_repeated_hour_that_a_spreadsheet_sorted_is_still_two_hours(tmp_path):
    heading, *rows = dated("%F %R", moments("2024-10-27", 24, 15, "Europe/Paris")).split("\n")
    channel = only(read(tmp_path, "\n".join([heading, *sorted(rows)]), timezone="Europe/Paris"))
    assert (channel.kwh, channel.intervals, channel.gap_count) == (11.1, 24, 0)


@pytest.mark.parametrize("zone", [None, "Europe/Madrid"])
@pytest.mark.parametrize(("month", "day", "hours"), [(10, 27, 25), (3, 30, 24), (3, 31, 23)])
def test_numbered_hours_run_to_23_or_25(tmp_path, month, day, hours, zone):
    days = [(datetime(2024, month, day) - timedelta(1), 24), (datetime(2024, month, day), hours)]
    rows = [f"{d:%d/%m/%Y};{h + 1};{2 - h % 2}" for d, count in days for h in range(count)]
    channel = only(read(tmp_path, "\n".join(["Fecha;Hora;kWh", *rows]), timezone=zone))
    assert (channel.intervals, channel.gap_count) == (24 + hours, 0)


def test_a_meter_that_ignores_daylight_saving_is_read_in_standard_time(tmp_path):
    summary = read(tmp_path, series("kWh", USE, start="2024-03-31"), timezone="Europe/Paris")
    assert (only(summary).kwh, only(summary).end) == (3.7, "2024-03-31T08:00:00+01:00")
    assert "standard time" in summary.notes[0]


def test_days_follow_the_calendar_across_a_clock_change(tmp_path):
    text = "date,kWh\n2024-10-25,5\n2024-10-26,3\n2024-10-27,4"
    channel = only(read(tmp_path, text, timezone="Europe/Paris"))
    assert (channel.kwh, channel.end, channel.gap_count) == (12, "2024-10-28T00:00:00+01:00", 0)


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
def test_a_day_may_end_with_its_own_midnight(tmp_path, midnight):
    rows = [f"2024-01-{day},{time},2" for day in (15, 16) for time in ("08:00", "16:00", midnight)]
    channel = only(read(tmp_path, "\n".join(["date,time,kW", *rows])))
    assert (channel.start, channel.end, channel.kwh) == (
        "2024-01-15T00:00:00",
        "2024-01-17T00:00:00",
        96,
    )


@pytest.mark.parametrize(
    "times", ["00.00 01.00 02.00", "00-01 01-02 02-03", "0 100 200", "0 0.041667 0.083333", "1 2 3"]
)
def test_ways_of_writing_the_time_beside_a_date(tmp_path, times):
    rows = (f"2024-01-15,{time},2" for time in times.split())
    channel = only(read(tmp_path, "\n".join(["Date,Time,kW", *rows])))
    assert (channel.start, channel.end) == ("2024-01-15T00:00:00", "2024-01-15T03:00:00")


def test_times_from_just_after_midnight_to_midnight_are_ends(tmp_path):
    summary = read(tmp_path, series("kWh", USE * 3, start="2024-01-15T01:00"))
    assert only(summary).start == "2024-01-15T00:00:00"
    assert "--stamps start" in summary.notes[0]


def test_the_user_may_say_that_times_mark_ends(tmp_path):
    assert only(read(tmp_path, series("kWh", USE), stamps="end")).start == "2024-01-14T23:00:00"


@pytest.mark.parametrize("missing", ["", "n/a", "-", "#N/A", "NaN", "-9999", None])
def test_a_gap_is_reported_and_is_not_zero(tmp_path, missing):
    text = series("kW", [2, 2, 2, 2, missing, missing, 2, 2])
    path = saved(tmp_path, "\n".join(line for line in text.split("\n") if "None" not in line))
    trace = read_trace(path)
    (channel,) = trace.channels
    assert (channel.kwh, np.diff(channel.gaps).tolist()) == (12, [[7200]])
    assert "1 gap, 2.00 hours in all, from 2024-01-15T04:00:00" in trace.notes[-1]
    grid = trace.grid([channel])
    assert np.isnan(grid.values[:, 0]).tolist() == [False] * 4 + [True] * 2 + [False] * 2
    assert grid.filled()[:, 0].tolist() == [2000] * 8


def test_an_empty_first_reading_is_reported_too(tmp_path):
    assert "a gap of 1 row at the start" in read(tmp_path, series("kW", ["", 2, 1, 2])).notes[0]


@pytest.mark.parametrize("paces", [(60, 15), (15, 60), (5, 30, 5)])
def test_mixed_intervals_are_not_gaps(tmp_path, paces):
    minutes = np.cumsum([0, *np.repeat(paces, 6)])
    rows = [f"{datetime(2024, 1, 15) + timedelta(minutes=int(m))},6" for m in minutes[:-1]]
    channel = only(read(tmp_path, "\n".join(["time,kW", *rows])))
    assert (channel.kwh, channel.gap_count) == (minutes[-1] / 10, 0)


def test_a_logger_that_jitters_and_sleeps_at_night(tmp_path):
    random = np.random.default_rng(0)
    seconds = [
        day * 86400 + 300 * step + random.integers(20) for day in (9, 10) for step in range(96)
    ]
    rows = [f"{datetime.fromtimestamp(int(second), UTC)},1000" for second in seconds]
    channel = only(read(tmp_path, "\n".join(["time,W", *rows])))
    assert (channel.kwh, channel.gap_count) == (pytest.approx(16, abs=0.03), 1)


def test_resampling_keeps_the_energy(tmp_path):
    trace = read_trace(saved(tmp_path, series("kWh", USE, minutes=15)))
    for step_s in (60, 400, 3600):
        grid = trace.grid(trace.channels, step_s)
        assert grid.values.sum() * step_s / 3.6e6 == pytest.approx(3.7)
