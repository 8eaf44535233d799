"""Running meter readings, with their resets and glitches."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware.traces.counters import mend
from tests.firmware.traces.rig import USE, only, read, refusal, series

RISES = USE * 6
SUNNY_DAY = [0] * 7 + [0.2, 0.8, 1.5, 2.2, 2.6, 2.7, 2.4, 1.8, 1.0, 0.3] + [0] * 7


def counter(start=5000.0, rises=RISES):
    return np.round(start + np.cumsum([0, *rises]), 3)


def total(folder, readings, heading="kWh", **options):
    return only(read(folder, series(heading, list(readings)), **options)).kwh


@pytest.mark.parametrize("start", [0, 3, 5000, 9e6])
def test_a_counter_is_told_from_interval_energy(tmp_path, start):
    assert total(tmp_path, counter(start)) == pytest.approx(sum(RISES))


@pytest.mark.parametrize(
    "values",
    [
        RISES,
        SUNNY_DAY * 2,
        [0.5] * 30,
        [0.75, 0.77, 0.78, 0.79],
        [0.1 + hour % 24 / 100 for hour in range(96)],
        [hour % 7 / 10 for hour in range(96)],
        [900 + 100 * kwh for kwh in RISES],
    ],
)
def test_interval_energy_is_not_taken_for_a_counter(tmp_path, values):
    assert total(tmp_path, values) == pytest.approx(sum(values))


@pytest.mark.parametrize("start", [40, 5000])
@pytest.mark.parametrize("length", [1, 2, 9])
@pytest.mark.parametrize(
    "glitch", [lambda v: 0, lambda v: v - 30, lambda v: v * 1000, lambda v: v + 500]
)
def test_readings_that_stray_and_return_are_not_energy(tmp_path, glitch, length, start):
    readings = counter(start)
    readings[20 : 20 + length] = glitch(readings[20])
    summary = read(tmp_path, series("kWh", list(readings)))
    assert only(summary).kwh == pytest.approx(sum(RISES))
    assert f"{length} stray reading" in " ".join(summary.notes)


@pytest.mark.parametrize(("index", "value"), [(0, 0), (0, 9e5), (-1, 0), (-1, 9e5)])
def test_a_glitch_at_either_end_costs_only_its_own_interval(tmp_path, index, value):
    readings = counter()
    readings[index] = value
    assert total(tmp_path, readings) == pytest.approx(sum(RISES) - RISES[index])


@pytest.mark.parametrize("start", [0, 5000])
def test_counting_goes_on_after_a_reset(tmp_path, start):
    readings = [*counter(start, RISES[:16]), *counter(0, RISES[16:])[1:]]
    assert total(tmp_path, readings) == pytest.approx(sum(RISES))


def test_a_dial_that_rolls_over_loses_nothing(tmp_path):
    assert total(tmp_path, np.round(counter(99_990) % 100_000, 3)) == pytest.approx(sum(RISES))


@pytest.mark.parametrize("new", [800, 4000, 70_000])
def test_a_new_meter_leaves_a_gap_not_energy(tmp_path, new):
    channel = only(read(tmp_path, series("kWh", [*counter(), *counter(new)])))
    assert (channel.kwh, channel.gap_count) == (pytest.approx(2 * sum(RISES)), 1)


def test_a_counter_that_starts_again_each_day(tmp_path):
    days = [np.cumsum(SUNNY_DAY) * sun for sun in (1, 0.02, 0.6, 1.1, 0.3)]
    assert total(tmp_path, np.round(np.concatenate(days), 4)) == pytest.approx(
        3.02 * sum(SUNNY_DAY)
    )


def test_an_inverter_that_reports_zero_all_night(tmp_path):
    readings = counter(5000, SUNNY_DAY * 4)[1:] * (np.array(SUNNY_DAY * 4) > 0)
    assert total(tmp_path, readings) == pytest.approx(4 * sum(SUNNY_DAY) - 0.2)


def test_a_stuck_counter_may_catch_up(tmp_path):
    readings = counter(5000, RISES * 20)
    readings[100:900] = readings[100]
    assert total(tmp_path, readings) == pytest.approx(20 * sum(RISES))


def test_a_net_meter_may_run_backwards(tmp_path):
    net = [use - sun for use, sun in zip(RISES, SUNNY_DAY * 2, strict=True)]
    assert total(tmp_path, counter(5000, net)) == pytest.approx(sum(net))


def test_an_idle_register_beside_running_ones_is_a_counter_too(tmp_path):
    summary = read(tmp_path, series("in kWh,out kWh", [f"{kwh},12.5" for kwh in counter()]))
    assert [channel.kwh for channel in summary.channels] == [pytest.approx(sum(RISES)), 0]


@pytest.mark.parametrize(
    ("readings", "kwh"),
    [([100, 101, 102, 0, 1, 2], 4), ([1000, 1001, 858, 1002, 1003], 3), ([5000, 5001.5], 1.5)],
)
def test_a_short_run_of_large_readings_is_a_counter(tmp_path, readings, kwh):
    assert total(tmp_path, readings) == kwh


def test_a_few_rising_values_could_be_either(tmp_path):
    readings = counter(0, USE)
    assert "--values counter or --values interval" in refusal(
        tmp_path, series("kWh", list(readings))
    )
    assert total(tmp_path, readings, values="counter") == pytest.approx(3.7)
    assert total(tmp_path, readings, values="interval") == pytest.approx(readings.sum())
    assert total(tmp_path, readings, "Meter reading (kWh)") == pytest.approx(3.7)


@given(
    st.lists(st.floats(0.05, 3), min_size=30, max_size=80),
    st.dictionaries(
        st.integers(1, 9).map(lambda n: 3 * n), st.floats(0, 4000) | st.floats(6000, 1e9)
    ),
)
def test_lone_glitches_never_change_the_total(rises, glitches):
    readings = counter(5000, rises)
    expected = readings[-1] - readings[0]
    readings[list(glitches)] = list(glitches.values())
    assert mend(np.arange(len(readings)) * 3600.0, readings).rises.sum() == pytest.approx(expected)
