"""Each limit's flow and capacity in watts, from meters and reports. NaN is unknown."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from drivers.hal import Finding, Meter
from firmware.grid.coordinator.caps import Caps
from firmware.grid.coordinator.layout import ALL_PHASES, Layout
from firmware.grid.coordinator.meters import ConstraintMeters
from firmware.grid.coordinator.reports import Reported
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.coordinator.voltage import Voltmeters
from firmware.grid.tree import Flags, Floats

# Volts become watts as if a phase's sites, all at their ratings, raised it by this part of `max_v`.
# That sets the size of the margin and the bands: 1 % is 0.4 V.
VOLTAGE_RISE = 0.16
# What a limit's sites share while it is blind, unless `fallback_w` says: this part of its capacity,
# or for a voltage this part of their ratings.
_FALLBACK, _VOLTAGE_FALLBACK = 0.5, 0.25


class Readings(NamedTuple):
    flow_w: Floats  # in the direction that is limited
    capacity_w: Floats
    age_s: Floats
    is_new: Flags  # the reading is not the last round's
    fallback_w: Floats  # what its sites may share while it is blind, with no fresh reading
    value: Floats  # `flow_w` in the limit's own unit
    metered_w: Floats  # `flow_w`, also where the meter is doubted
    has_paused: Flags


class Gauges:
    """Reads every limit once a round (rate control, Algorithm 1)."""

    def __init__(
        self,
        settings: GridSettings,
        layout: Layout,
        sensors: Mapping[str, Sequence[Meter]],
        references: Mapping[str, Meter],
    ) -> None:
        self._settings, self._layout = settings, layout
        self.meters = meters = ConstraintMeters(settings, layout, sensors)
        self._caps = Caps(settings, layout, references, meters.is_sensed)
        self._voltmeters = Voltmeters(settings, layout) if layout.is_voltage.any() else None
        self.needs_reports = self._caps.needs_reports
        self.fixed = np.array([each.value for each in layout.limits], dtype=np.float64)
        self._read_s = np.full(len(self.fixed), -np.inf)
        self._is_cap = np.isnan(self.fixed)
        self._is_apparent = np.array([each.unit == "VA" for each in layout.limits], dtype=bool)
        self.is_metered = meters.is_metered[layout.nodes] & ~layout.is_voltage & ~self._is_cap
        self.is_sensed = self.is_metered | layout.is_voltage | self._is_cap
        self.is_sensed |= meters.is_sensed[layout.nodes] & layout.is_total
        given_w = np.array([each.fallback_w for each in settings.constraint], dtype=np.float64)
        given_w = given_w[layout.nodes]
        self._given_fallback_w = np.where(layout.is_import, np.nan, given_w)
        self._given_fallback_w[layout.phases != ALL_PHASES] /= 3

    def read(self, now_s: float, reported: Reported, doubted: Collection[int]) -> Readings:
        """`doubted` are the constraints whose meters are not to be believed."""
        layout, nodes, capacity_w = self._layout, self._layout.nodes, self.fixed.copy()
        blind_w = np.full(len(layout.tree), np.nan)
        blind_w[nodes[layout.is_total]] = self._fallback_w(capacity_w)[layout.is_total]
        flows = self.meters.read(now_s, np.fmin(blind_w, layout.rated_w), doubted)
        flow_w = flows.export_w[nodes, layout.phases] * np.where(layout.is_import, -1, 1)
        is_detail = self._is_apparent | (layout.phases != ALL_PHASES)
        age_s = np.where(is_detail, flows.details_age_s[nodes], flows.age_s[nodes])
        age_s[~self.is_sensed] = np.inf
        value = flow_w.copy()
        if (rows := self._is_apparent).any():
            apparent_va = flows.apparent_va[nodes[rows]]
            value[rows] = np.copysign(apparent_va, flow_w[rows])
            flow_w[rows] += _reactive_share_w(flow_w[rows], apparent_va, capacity_w[rows])
        for row in np.flatnonzero(self._is_cap).tolist():
            sensed = (float(flow_w[row]), float(age_s[row]))
            flow_w[row], capacity_w[row], age_s[row] = self._caps.read(
                int(nodes[row]), sensed, reported, now_s
            )
            value[row] = flow_w[row]
        if self._voltmeters:
            rows = layout.is_voltage
            value[rows], age_s[rows] = self._voltmeters.read(reported)
            capacity_w[rows] = layout.limit_rated_w[rows]
            over = (value[rows] / self.fixed[rows] - 1) / VOLTAGE_RISE
            flow_w[rows] = capacity_w[rows] * (1 + over)
        fresh = (age_s <= self._settings.sensor_timeout_s) & np.isfinite(flow_w + capacity_w)
        believed = fresh & ~(self.is_metered & np.isin(nodes, list(doubted)))
        last_read_s, self._read_s = self._read_s, now_s - age_s
        return Readings(
            flow_w=np.where(believed, flow_w, np.nan),
            capacity_w=capacity_w,
            age_s=age_s,
            is_new=self._read_s > last_read_s + 1e-6,
            fallback_w=self._fallback_w(np.nan_to_num(capacity_w)),
            value=np.where(believed, value, np.nan),
            metered_w=np.where(fresh, flow_w, np.nan),
            has_paused=flows.has_paused[nodes],
        )

    def findings(self) -> Iterator[Finding]:
        signals = [*self.meters.signals, *self._caps.signals]
        yield from filter(None, (each.finding("Check it, and restart it.") for each in signals))
        if self._voltmeters:
            yield from self._voltmeters.findings()

    def _fallback_w(self, capacity_w: Floats) -> Floats:
        default_w = capacity_w * np.where(self._layout.is_voltage, _VOLTAGE_FALLBACK, _FALLBACK)
        return np.where(np.isnan(self._given_fallback_w), default_w, self._given_fallback_w)


def _reactive_share_w(power_w: Floats, apparent_va: Floats, capacity_va: Floats) -> Floats:
    """Return the watts of a rating that the present reactive power leaves unusable."""
    # Noise may put the apparent power below the active. Dropping only that would bias the mean.
    return capacity_va - np.sqrt(np.maximum(capacity_va**2 - apparent_va**2 + power_w**2, 0.0))
