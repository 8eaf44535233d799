"""The likeliest flows in each quarter-hour of an outage, given what the counters added up to.

Each meter follows its usual profile, and the battery its own mode. All energy is in watt-hours.
"""

import math
from datetime import datetime, tzinfo

import numpy as np
from msgspec import Struct

from firmware.config.site import SiteConfig
from firmware.config.site_tables import BatteryRatings
from firmware.forecast.history import Floats
from firmware.ledger.counts import GRID_IN, GRID_OUT, array_register, registers_of
from firmware.ledger.outages import COMMON, DAY_S, SOLAR, Outage
from firmware.ledger.plausibility import METER_ERROR
from firmware.owners.flats import meter_name
from firmware.values.flows import UWH_PER_WH
from firmware.values.slots import SLOT_S, slot_overlaps

# The part of a day that the books must have seen, for a profile of theirs to be used.
_ENOUGH_OF_A_DAY = 0.9
# The most by which demand is moved between day and night, as a natural logarithm of their ratio.
_MOST_TILT = 2.0
_BISECTIONS = 14
# By how much the counters may fail to balance, in watt-hours, beyond the meters' error.
_ROUNDING_WH = 1100.0
# How far the stored energy may be from a state of charge in whole percents, as a part of capacity.
_SOC_ERROR = 0.015
_TINY_WH = 1e-9


class Flows(Struct):
    """By step. Signs are in `hal.py`."""

    start_s: list[float]
    length_s: list[float]
    solar_wh: Floats
    flats_wh: dict[str, Floats]  # by `FlatMeter.key`
    common_wh: Floats
    battery_wh: Floats
    stored_wh: Floats  # at the step's end, and negative below the reserve
    refused: set[str]  # registers whose counts the site's balance rules out

    @property
    def grid_wh(self) -> Floats:
        return sum(self.flats_wh.values(), self.common_wh) - self.solar_wh - self.battery_wh


def estimate_flows(config: SiteConfig, outage: Outage) -> Flows:
    """A smooth profile misses the grid's import and export alike, so it is fitted to the counter.

    For less import, demand moves into the sun. For more, the battery does less, down to nothing
    as in a power cut; then demand moves out of the sun.
    """
    model = _Model(config, outage)
    flows = model.flows(1.0, 0.0)
    if (import_wh := model.counted_wh.get(GRID_IN)) is None:
        return flows
    low, high = -1.0, 2.0
    if abs(np.maximum(flows.grid_wh, 0).sum() - import_wh) <= 1:
        return flows
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        activity = min(max(middle, 0.0), 1.0)
        flows = model.flows(activity, _MOST_TILT * (middle - activity))
        is_too_much = np.maximum(flows.grid_wh, 0).sum() > import_wh
        low, high = (middle, high) if is_too_much else (low, middle)
    return flows


class _Model:
    def __init__(self, config: SiteConfig, outage: Outage) -> None:
        self._config, self._outage = config, outage
        length_s = outage.end_s - outage.start_s
        self._slots_s, parts = zip(*slot_overlaps(outage.start_s, length_s), strict=True)
        self._hours = np.array(parts) * length_s / 3600
        self.counted_wh = {name: uwh / UWH_PER_WH for name, uwh in outage.counted_uwh.items()}
        if self._has_seen_a_day(GRID_OUT) and not any(outage.usual_w[GRID_OUT].values()):
            self.counted_wh.setdefault(GRID_OUT, 0.0)  # SunSpec cannot show a counter at zero
        self._sun = self._sun_profile()
        self._sunniness = self._sun / self._hours / (self._sun / self._hours).max()
        self._flats = {key: registers_of(meter_name(key)) for key in config.flat_meters}
        self._usual_wh = {
            name: self._usual(name) for name in (COMMON, *(i for i, _ in self._flats.values()))
        }
        self._arrays = [array_register(array.name) for array in config.array]
        self._stored_wh = sum(outage.stored_uwh.values()) / UWH_PER_WH - outage.below_reserve_wh[0]
        self._reported_at_end_wh = (
            outage.stored_at_end_uwh / UWH_PER_WH - outage.below_reserve_wh[1]
        )
        self._stored_at_end_wh = self._reported_at_end_wh
        self._battery_wh = self._stored_wh - self._stored_at_end_wh  # its sum; losses come later
        self._refused = self._refuse_the_impossible()

    def flows(self, activity: float, tilt: float) -> Flows:
        """`activity` scales the battery's power, and `tilt` favours demand in the sun."""
        for _ in range(2):  # the battery's loss is part of the balance, and follows from it
            self._refine_final_charge()
            solar_wh, flats_wh, common_wh = self._totals_wh()
            solar = _scaled(self._sun, solar_wh)
            favour = np.exp(tilt * self._sunniness)
            flats = {
                key: _scaled(self._usual_wh[inward] * favour, flats_wh[key])
                - _scaled(self._sun, self.counted_wh.get(outward, 0.0))
                for key, (inward, outward) in self._flats.items()
            }
            common = _scaled(self._usual_wh[COMMON] * favour, common_wh)
            battery, stored = self._own_mode(sum(flats.values(), common) - solar, activity)
            self._battery_wh = float(battery.sum())
        starts_s = [max(slot_s, self._outage.start_s) for slot_s in self._slots_s]
        lengths_s = (self._hours * 3600).tolist()
        return Flows(starts_s, lengths_s, solar, flats, common, battery, stored, self._refused)

    def _refine_final_charge(self) -> None:
        """Where every meter counted, they show the battery's part more finely than it does."""
        battery, inward = self._config.battery, [inward for inward, _ in self._flats.values()]
        is_all_counted = {GRID_IN, GRID_OUT, *self._arrays, *inward} <= self.counted_wh.keys()
        if battery and is_all_counted and (inward or COMMON in self._outage.usual_w):
            spare_wh = self._totals_wh()[2] - float(self._usual_wh[COMMON].sum())
            reported_wh, error_wh = self._reported_at_end_wh, _SOC_ERROR * battery.capacity_wh
            bounds_wh = (
                max(reported_wh - error_wh, -battery.capacity_wh * battery.reserve),
                min(reported_wh + error_wh, _usable_wh(battery)),
            )
            final_wh = float(np.clip(self._stored_at_end_wh + spare_wh, *bounds_wh))
            self._battery_wh -= final_wh - self._stored_at_end_wh
            self._stored_at_end_wh = final_wh

    def _totals_wh(self) -> tuple[float, dict[str, float], float]:
        """Return solar, each flat's import and common use. The grid's balance fills one gap."""
        counted, usual = self.counted_wh, self._usual_wh
        solar_wh = sum(counted.get(register, 0.0) for register in self._arrays)
        flats_wh = {
            key: counted.get(i, float(usual[i].sum())) for key, (i, _) in self._flats.items()
        }
        common_wh = float(usual[COMMON].sum())
        if not {GRID_IN, GRID_OUT} <= counted.keys():
            return solar_wh, flats_wh, common_wh
        left_wh = self._inflow_wh() - sum(flats_wh.values()) - common_wh
        if left_wh < 0 and self._sun.max() > _TINY_WH and not counted.keys() >= set(self._arrays):
            return solar_wh - left_wh, flats_wh, common_wh
        unknown = [key for key, (inward, _) in self._flats.items() if inward not in counted]
        if unknown_wh := sum(flats_wh[key] for key in unknown):
            taken_wh = max(left_wh, -unknown_wh)
            flats_wh |= {key: flats_wh[key] * (1 + taken_wh / unknown_wh) for key in unknown}
            left_wh -= taken_wh
        return solar_wh, flats_wh, common_wh + left_wh

    def _inflow_wh(self) -> float:
        """Return what the counters show to have reached the flats' meters and common use."""
        outward = [outward for _, outward in self._flats.values()]
        sources_wh = sum(
            self.counted_wh.get(name, 0.0) for name in (*self._arrays, *outward, GRID_IN)
        )
        return sources_wh - self.counted_wh.get(GRID_OUT, 0.0) + self._battery_wh

    def _refuse_the_impossible(self) -> set[str]:
        """If more left than came in, drop the counters that most exceed their habit."""
        counted, refused, battery = self.counted_wh, set(), self._config.battery
        # A battery that has not answered yet may have given all of its reserve.
        reserve_wh = battery.capacity_wh * battery.reserve if battery else 0.0
        while {GRID_IN, GRID_OUT, *self._arrays} <= counted.keys():
            uses = [inward for inward, _ in self._flats.values() if inward in counted]
            error_wh = _ROUNDING_WH + reserve_wh + METER_ERROR * sum(counted.values())
            if sum(counted[name] for name in uses) <= self._inflow_wh() + error_wh:
                break
            worst = max([*uses, GRID_OUT], key=lambda name: counted[name] - self._usual(name).sum())
            refused.add(worst)
            del counted[worst]
        return refused

    def _own_mode(self, deficit_wh: Floats, activity: float) -> tuple[Floats, Floats]:
        """Return self-consumption and the energy it leaves stored, which must end as it did."""
        if (battery := self._config.battery) is None:
            return np.zeros_like(deficit_wh), np.zeros_like(deficit_wh)
        efficiency, hours = battery.efficiency, self._hours
        most_in_wh, most_out_wh = battery.max_charge_w * hours, battery.max_discharge_w * hours
        wanted_wh = np.clip(deficit_wh, -most_in_wh, most_out_wh)
        rises_wh = np.where(
            wanted_wh > 0, -wanted_wh / efficiency, -wanted_wh * efficiency
        ).tolist()
        least_wh, most_wh = min(self._stored_wh, self._stored_at_end_wh, 0.0), _usable_wh(battery)
        bounds_wh = [(self._stored_at_end_wh, self._stored_at_end_wh)]
        for rise_wh in reversed(rises_wh):
            low_wh, high_wh = bounds_wh[-1]
            bounds_wh.append(
                (max(low_wh - max(rise_wh, 0), least_wh), min(high_wh - min(rise_wh, 0), most_wh))
            )
        low_wh, high_wh = bounds_wh.pop()
        levels_wh = [min(max(self._stored_wh, low_wh), high_wh)]
        for rise_wh, (low_wh, high_wh) in zip(rises_wh, reversed(bounds_wh), strict=True):
            levels_wh.append(min(max(levels_wh[-1] + activity * rise_wh, low_wh), high_wh))
        # What its own mode cannot explain, such as charging from the grid, goes evenly.
        changes_wh = np.diff(levels_wh) + _scaled(hours, levels_wh[0] - self._stored_wh)
        flows_wh = np.where(changes_wh < 0, -changes_wh * efficiency, -changes_wh / efficiency)
        return np.clip(flows_wh, -most_in_wh, most_out_wh), self._stored_wh + np.cumsum(changes_wh)

    def _usual(self, name: str) -> Floats:
        """Return a register's usual energy in each step; its mean, until a day has been seen."""
        usual_w = self._outage.usual_w.get(name, {})
        powers_w = np.full(len(self._slots_s), sum(usual_w.values()) / max(len(usual_w), 1))
        if self._has_seen_a_day(name):
            powers_w = np.interp(self._slots_s, list(usual_w), list(usual_w.values()), period=DAY_S)
        return np.asarray(np.maximum(powers_w, _TINY_WH) * self._hours)

    def _has_seen_a_day(self, name: str) -> bool:
        return len(self._outage.usual_w.get(name, ())) >= _ENOUGH_OF_A_DAY * DAY_S / SLOT_S

    def _sun_profile(self) -> Floats:
        if self._has_seen_a_day(SOLAR):
            return self._usual(SOLAR)
        heights = [_generic_sun(slot_s + SLOT_S / 2, self._config.zone) for slot_s in self._slots_s]
        return np.asarray(np.maximum(heights, _TINY_WH) * self._hours)


def _usable_wh(battery: BatteryRatings) -> float:
    return battery.capacity_wh * (1 - battery.reserve)


def _generic_sun(utc_s: float, zone: tzinfo) -> float:
    """Return the sun's height at an equinox, with noon at 12:00 standard time."""
    local = datetime.fromtimestamp(utc_s, zone)
    hour = local.hour + local.minute / 60 - bool(local.dst())
    return math.cos((hour - 12) * math.pi / 12)


def _scaled(profile: Floats, total: float) -> Floats:
    return np.asarray(profile * (total / profile.sum()))
