"""Caps on export that follow demand or expected solar."""

import math
from collections.abc import Mapping

from drivers.errors import FairsunError
from drivers.hal import Meter
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.meters import meter_signal
from firmware.grid.coordinator.reports import Reported
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.tree import Flags


class ExpectedSolar:
    """A running mean of the solar on offer, which stands in for a forecast.

    A cap that follows it is smoother than the sun (energy fairness, section 4.2).
    """

    def __init__(self, average_s: float) -> None:
        self._average_s = average_s
        self._mean_w = self._span_s = 0.0

    def update(self, offered_w: float, step_s: float) -> float:
        self._span_s = max(min(self._span_s + step_s, self._average_s), step_s)
        self._mean_w += (offered_w - self._mean_w) * step_s / self._span_s
        return self._mean_w


class Caps:
    def __init__(
        self, settings: GridSettings, layout: Layout, references: Mapping[str, Meter], sensed: Flags
    ) -> None:
        """`sensed` says which constraints' flows are metered."""
        self._settings, self._tree = settings, layout.tree
        nodes = {layout.tree.index(name): meter for name, meter in references.items()}
        self._references = {
            node: (meter, meter_signal(settings, node, layout, meter, None))
            for node, meter in nodes.items()
        }
        self.signals = [signal for _, signal in self._references.values()]
        self._expected: dict[int, ExpectedSolar] = {}
        self.needs_reports = False
        for node, constraint in enumerate(settings.constraint):
            demand = constraint.demand_fraction is not None
            if demand and not sensed[node]:
                raise FairsunError(
                    f"Constraint `{constraint.id}` has `demand_fraction`, so it needs a `meter`."
                )
            if constraint.is_cap:
                self._expected[node] = ExpectedSolar(settings.expected_solar_s)
                self.needs_reports |= not (demand and node in self._references)

    def read(
        self, node: int, sensed: tuple[float, float], reported: Reported, now_s: float
    ) -> tuple[float, float, float]:
        """Return the sites' total export, the cap on it, and the age of the oldest input.

        The cap is a fraction of demand (energy fairness, Algorithm 4; rate control, eq. 3) or of
        expected solar (energy fairness, Algorithm 5).
        """
        constraint = self._settings.constraint[node]
        flow_w, flow_age_s = sensed
        export_w, offered_w, report_age_s = self._sites_below(node, reported)
        reference_w, reference_age_s = None, 0.0
        if node in self._references:
            meter, signal = self._references[node]
            signal.is_pause_expected = constraint.demand_fraction is None  # as a forecast may
            signal.update(now_s, self._settings.round_s, meter.read())
            reading = signal.believed
            reference_w = reading.power_w if reading else math.nan
            reference_age_s = now_s - reading.at_s if reading else math.inf
        if constraint.demand_fraction is None:
            if reference_w is None and report_age_s <= self._settings.sensor_timeout_s:
                reference_w = self._expected[node].update(offered_w, self._settings.round_s)
            fraction, age_s = constraint.solar_fraction, max(report_age_s, reference_age_s)
        elif reference_w is None:
            reference_w = export_w - flow_w
            fraction, age_s = constraint.demand_fraction, max(report_age_s, flow_age_s)
        else:
            export_w = flow_w + reference_w
            fraction, age_s = constraint.demand_fraction, max(reference_age_s, flow_age_s)
        if fraction is None or reference_w is None:
            return export_w, math.nan, age_s
        return export_w, fraction * max(reference_w, 0.0), age_s

    def _sites_below(self, node: int, reported: Reported) -> tuple[float, float, float]:
        """Return the export and offers of the sites below, and the newest report's age.

        A site that falls silent is taken to export as before, and to offer nothing.
        """
        below = self._tree.subtree(node)[reported.nodes]
        fresh = below & (reported.age_s <= self._settings.sensor_timeout_s)
        newest_s = reported.age_s[below].min(initial=math.inf)
        return reported.export_w[below].sum(), reported.offered_w[fresh].sum(), newest_s
