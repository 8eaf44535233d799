"""Habits of real utility, inverter and Home Assistant exports, on made-up readings."""

from itertools import accumulate

import pytest

from tests.firmware.traces.rig import USE, moments, only, read, refusal, series, totals


def notes(summary):
    return " ".join(summary.notes)


def columns(*lists):
    return [",".join(map(str, row)) for row in zip(*lists, strict=True)]


def counter(rises, start=0):
    return [round(reading, 3) for reading in accumulate(rises, initial=start)]


def nem12(*streams):
    return "\n".join(
        f"200,NMI1,E1V1,,{suffix},,,{unit},30,\n300,20240115,{f'{value},' * 48}A,,,,"
        for suffix, unit, value in streams
    )


def test_sections_that_repeat_the_times_are_separate_meters(tmp_path):
    text = "\n".join(series("kWh", [use * factor for use in USE]) for factor in (1, -2, 3))
    summary = read(tmp_path, text)
    assert totals(summary) == {"kWh": 3.7, "kWh (2)": -7.4, "kWh (3)": 11.1}
    assert "channels of their own" in notes(summary)


def test_meters_that_take_turns_by_the_day_are_each_joined_up(tmp_path):
    days = ("2024-01-15", "2024-01-16")
    text = "\n".join(series("kWh", use, 180, day) for day in days for use in (USE, USE[:4] * 2))
    assert totals(read(tmp_path, text)) == {"kWh": 7.4, "kWh (2)": 6.4}


def test_a_longer_download_pasted_below_the_first_counts_once(tmp_path):
    assert only(read(tmp_path, f"{series('kWh', USE)}\n{series('kWh', USE * 2)}")).kwh == 7.4


@pytest.mark.parametrize("unit", ["", "V", "pf"])
def test_a_nem12_stream_that_is_not_energy_needs_no_known_unit(tmp_path, unit):
    summary = read(tmp_path, nem12(("E1", "kWh", 2), ("V1", unit, 230)))
    assert (totals(summary), summary.other_columns) == ({"E1": 96}, ["V1"])


def test_a_nem12_stream_of_energy_does_need_a_unit(tmp_path):
    assert "needs a unit" in refusal(tmp_path, nem12(("E1", "", 2)))
    assert only(read(tmp_path, nem12(("E1", "", 2)), unit="Wh")).kwh == 0.096


def test_nem12_may_start_in_a_sheets_second_column(tmp_path):
    text = "\n".join(f",{line}" for line in nem12(("E1", "kWh", 2)).splitlines())
    assert only(read(tmp_path, text)).kwh == 96


def test_nem13_is_refused_by_name(tmp_path):
    assert "Ask for NEM12" in refusal(tmp_path, "100,NEM13,200401101030,A,B\n250,NMI1,11\n900")


def test_commas_in_watt_hours_group_thousands_in_a_comma_separated_file(tmp_path):
    cells = ['"22,537"', '"8,298"', '"15,100"']
    summary = read(tmp_path, series("Energy (Wh)", cells, 1440))
    assert only(summary).kwh == 45.935
    assert "--decimal comma" in notes(summary)
    assert "--decimal" in refusal(tmp_path, series("Energy (kWh)", cells, 1440))


def test_specific_yields_and_peaks_are_not_energy(tmp_path):
    text = """Date,Generated,Yield (kWh/kWp),Efficiency,Peak Power,Peak Time
    2024-06-13,20kWh,4,4kWh/kW,3.5kW,1:15PM
    2024-06-14,10kWh,2,2kWh/kW,3.1kW,11:40AM"""
    channel = only(read(tmp_path, text))
    assert (channel.kwh, channel.start) == (30, "2024-06-13T00:00:00")


def test_kwh_per_hour_is_power(tmp_path):
    assert only(read(tmp_path, series("Forbruk (kWh/h)", USE, 15))).kwh == 0.925


def test_unix_times_beside_the_dates_are_not_a_counter(tmp_path):
    unix = [int(time.timestamp()) - 3600 for time in moments("2024-01-15", 8, 60)]
    assert only(read(tmp_path, series("moment,value", columns(unix, USE)), unit="kWh")).kwh == 3.7


def test_an_unused_register_without_a_unit_is_zero(tmp_path):
    summary = read(tmp_path, series("Import,Export", columns(USE, [0] * 8)))
    assert totals(summary) == {"Import": 3.7, "Export": 0}


def test_a_sensor_of_uptime_is_not_a_meter(tmp_path):
    rows = [
        f"sensor.{name},{step * hour},{time.isoformat()}"
        for name, step in (("grid_energy", 1), ("uptime", 3600))
        for hour, time in enumerate(moments("2024-01-15", 20, 60))
    ]
    assert only(read(tmp_path, "\n".join(["entity_id,state,last_changed", *rows]))).kwh == 19


@pytest.mark.parametrize("minutes", [15, 60])
def test_a_daily_counter_may_drop_out_during_the_day(tmp_path, minutes):
    day = counter((USE * 12)[: 1440 // minutes - 1])
    readings = day * 4
    readings[len(day) * 5 // 2] = 0
    assert only(read(tmp_path, series("kWh", readings, minutes))).kwh == pytest.approx(4 * day[-1])


def test_a_new_meter_that_starts_low_does_not_add_its_reading(tmp_path):
    summary = read(tmp_path, series("kWh", counter(USE * 3, 3000) + counter(USE * 3, 40)))
    assert (only(summary).kwh, only(summary).gap_count) == (22.2, 1)
    assert "reset" not in notes(summary)


def test_a_dip_straight_into_a_spike_loses_nothing(tmp_path):
    readings = counter(USE * 6, 3000)
    readings[20:22] = [0, 99999]
    assert only(read(tmp_path, series("kWh", readings))).kwh == 22.2


def test_a_counter_that_seldom_moves_is_a_counter(tmp_path):
    readings = [1.5 + row // 10 / 100 for row in range(80)]
    assert only(read(tmp_path, series("Export kWh", readings))).kwh == 0.07


def test_an_idle_counter_is_not_summed_as_interval_energy(tmp_path):
    rows = columns(counter(USE * 2, 900)[1:], [12.345] * 16, USE * 2)
    summary = read(tmp_path, series("In kWh,Out kWh,Use kWh", rows))
    assert totals(summary) == {"In kWh": 7, "Out kWh": 0, "Use kWh": 7.4}


def test_a_still_and_a_rising_column_are_both_counters(tmp_path):
    summary = read(tmp_path, series("In kWh,Out kWh", columns([32.123] * 9, counter(USE, 1)), 15))
    assert totals(summary) == {"In kWh": 0, "Out kWh": 3.7}


@pytest.mark.parametrize(
    "values",
    [[132.123] * 20, [80 + use / 10 for use in USE * 3], [1, 2, 3, 4, 5, 6] * 8],
    ids=["still", "large and steady", "mostly rising"],
)
def test_doubt_between_counter_and_interval_is_never_silent(tmp_path, values):
    assert "--values" in notes(read(tmp_path, series("Site kWh", values, 15)))


def test_a_row_of_totals_may_stand_above_the_readings(tmp_path):
    text = series("Use (Wh)", USE).replace("\n", "\nTotal,3.7\n", 1)
    assert totals(read(tmp_path, text)) == {"Use (Wh)": 0.0037}


def test_a_days_total_may_have_a_date_but_no_time(tmp_path):
    rows = [f"2024-01-15,{hour:02}:00,Use,{use}" for hour, use in enumerate(USE)]
    text = "\n".join(["Date,Time,Kind,kWh", *rows, "2024-01-15,,Daily total,3.7"])
    assert only(read(tmp_path, text)).kwh == 3.7


def test_current_in_a_name_need_not_mean_amperes(tmp_path):
    rows = columns(counter(USE * 2), counter(USE * 2))
    summary = read(tmp_path, series("current_day_energy,grid_current", rows))
    assert totals(summary) == {"current_day_energy": 7.4}
