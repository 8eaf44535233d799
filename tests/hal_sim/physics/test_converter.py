from statistics import fmean, stdev

import pytest

from drivers.stage_values import StageCommand
from hal_sim.physics.converter import ConverterPlant


def settled(duty, relays=1, gate=True, **options):
    plant = ConverterPlant(**options)
    plant.set_sun(1000)
    plant.apply(StageCommand(gate, duty, relays))
    plant.step(1.0)
    return plant


def test_the_duty_sets_the_panel_voltage_in_a_thousand_steps():
    assert settled(0.6).panel_v == pytest.approx(48 * 0.4 / 0.6, rel=0.01)
    assert settled(0.6004).panel_v == settled(0.6).panel_v > settled(0.6006).panel_v


def test_the_voltage_lags_the_duty():
    plant = settled(0.6)
    before_v = plant.panel_v
    plant.apply(StageCommand(True, 0.7, 1))
    plant.step(0.05)
    assert 0.7 < (before_v - plant.panel_v) / (before_v - settled(0.7).panel_v) < 0.9


def test_some_power_is_lost_and_none_flows_backwards():
    plant = settled(0.6)
    assert 0.95 < plant.bus_power_w / (plant.panel_v * plant.panel_a) < 0.97
    assert plant.bus_power_w <= plant.available_w < 1.01 * plant.bus_power_w
    for idle in (settled(0.3), settled(0.6, gate=False), settled(0.6, relays=0)):
        assert (idle.panel_a, idle.bus_power_w) == pytest.approx((0, 0), abs=1e-6)


def test_each_relay_adds_one_panel():
    assert settled(0.6, 0b1011, panels=4).panel_a == pytest.approx(3 * settled(0.6).panel_a)


def test_readings_are_noisy_quantised_and_repeatable():
    plant, twin = settled(0.6), settled(0.6)
    amps = [plant.sample().panel_a for _ in range(2000)]
    assert stdev(amps) == pytest.approx(0.002, rel=0.1)
    assert fmean(amps) == pytest.approx(plant.panel_a, abs=2e-4)
    assert len(set(amps)) < 40
    assert twin.sample().panel_a == amps[0]
