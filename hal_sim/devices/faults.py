"""The ways in which a meter, an inverter, a battery or a power stage goes wrong."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, get_args

from msgspec.structs import replace

from drivers.hal import BatteryReading, MeterReading
from firmware.checks.signal import Reading
from hal_sim.physics.converter import ConverterPlant, PlantFault

MeterFault = Literal["silent", "stuck", "zero", "reversed", "scaled", "spike"]
CounterFault = Literal["dead", "counter_zero"]  # a meter's alone
DetailFault = Literal[
    "no_phases"
]  # the grid meter's: it gives its power, but no volts, phases or kVA
InverterFault = Literal[MeterFault, "ignores"]
BatteryFault = Literal[InverterFault, "soc_stuck", "soc_spike"]
StageFault = Literal["silent", "stuck", "ignores", PlantFault, "relay_welded", "overheated"]

SILENT_FAULTS = ("silent", "dead")

# A stage is its own meter and its own inverter, so it has their faults under other names.
_STAGE_NAMES = {"silent": "sensor_lost", "stuck": "sensor_frozen", "ignores": "pwm_stuck"}
_ROOM_C, _OVERHEATED_C = 25.0, 150.0

# What a corrupt register has been seen to give.
_SPIKE_W = 8.5e6


@dataclass
class PartFault:
    kind: BatteryFault | CounterFault | DetailFault
    power_w: float | None = None  # of a spike, or what a device that ignores commands keeps to
    soc: float | None = None  # what a stuck or spiking state of charge shows
    factor: float = 0.5  # of a scaled reading
    every_s: float = 60.0  # between spikes
    _spiked_s: float = -math.inf

    @property
    def gain(self) -> float:
        """What multiplies all that the device measures, as a wrong clamp or scale does."""
        gains = {"zero": 0.0, "dead": 0.0, "reversed": -1.0, "scaled": self.factor}
        return gains.get(self.kind, 1.0)

    def distort(self, honest: Reading, last: Reading | None) -> Reading:
        """Return what a device shows in place of `honest`, having shown `last` before."""
        if self.kind == "stuck":
            return replace(last or honest, at_s=honest.at_s)
        if self.kind == "spike" and self._is_spike_due(honest.at_s):
            return replace(honest, power_w=_SPIKE_W if self.power_w is None else self.power_w)
        if self.kind == "counter_zero" and isinstance(honest, MeterReading):
            return replace(honest, import_wh=0.0, export_wh=0.0)
        if isinstance(honest, MeterReading):
            if self.kind == "no_phases":
                return replace(
                    honest, voltage_v=None, phase_voltages_v=(), phase_powers_w=(), apparent_va=None
                )
            honest = replace(
                honest,
                phase_powers_w=tuple(self.gain * each + 0.0 for each in honest.phase_powers_w),
                apparent_va=honest.apparent_va and abs(self.gain) * honest.apparent_va,
            )
        if isinstance(honest, BatteryReading):
            if self.kind == "soc_stuck":
                before = last if isinstance(last, BatteryReading) else honest
                return replace(honest, soc=before.soc if self.soc is None else self.soc)
            if self.kind == "soc_spike" and self._is_spike_due(honest.at_s):
                return replace(honest, soc=self.soc or 0.0)
        return replace(honest, power_w=self.gain * honest.power_w + 0.0)

    def _is_spike_due(self, now_s: float) -> bool:
        if now_s >= self._spiked_s + self.every_s:
            self._spiked_s = now_s
        return now_s == self._spiked_s


def set_stage_faults(plant: ConverterPlant, faults: Collection[str], *, has_relays: bool) -> None:
    """Give a power stage just these faults, which are `StageFault`s."""
    names = {_STAGE_NAMES.get(name, name) for name in faults}
    plant.faults = {name for name in get_args(PlantFault) if name in names}
    plant.welded = (1 << plant.panels) - 1 if "relay_welded" in names or not has_relays else 0
    air_c = _OVERHEATED_C if "overheated" in names else _ROOM_C
    if air_c != plant.air_c:
        plant.air_c = plant.heatsink_c = air_c
