"""The highest voltage under each voltage limit, from the sites' reports."""

from collections.abc import Iterator

import numpy as np

from drivers.hal import Finding
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.reports import Reported
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.tree import Flags, Floats

# A site that reads this far above its neighbours while nobody exports has a false voltmeter. Less
# drops the home next to the transformer at the evening peak; more lets one cost everyone export.
_OUTLIER_V = 6.0
_COMPARE_S = 30.0  # time constant of that comparison; less judges by one kettle
_IDLE_EXPORT = 0.1  # part of each site's rating; more is enough to raise the far end by itself
_MIN_NEIGHBOURS = 3  # with fewer, a true reading cannot be told from a false one


class Voltmeters:
    def __init__(self, settings: GridSettings, layout: Layout) -> None:
        self._settings, self._layout = settings, layout
        self._rows = np.flatnonzero(layout.is_voltage)
        nodes = np.unique(layout.nodes[self._rows]).tolist()
        self._subtrees = {node: layout.tree.subtree(node) for node in nodes}
        self._excess_v: dict[str, float] = {}  # by site, over its neighbours while all is idle
        self._false: set[str] = set()

    def read(self, reported: Reported) -> tuple[Floats, Floats]:
        """Return the volts and their age, for the voltage limits in order. NaN is unknown."""
        layout, highest = self._layout, {}
        fresh = reported.age_s <= self._settings.sensor_timeout_s
        fresh &= ~np.isnan(reported.volts).all(axis=1)
        self._compare(reported, fresh)
        fresh &= np.array([name not in self._false for name in reported.names], dtype=bool)
        for node, subtree in self._subtrees.items():
            below = fresh & subtree[reported.nodes]
            volts = reported.volts[below]
            ages_s = np.where(np.isnan(volts), np.inf, reported.age_s[below, None])
            highest[node] = (
                np.fmax.reduce(volts, axis=0, initial=np.nan),
                ages_s.min(axis=0, initial=np.inf),
            )
        found = [
            [column[layout.phases[row] - 1] for column in highest[layout.nodes[row]]]
            for row in self._rows
        ]
        volts, ages_s = np.array(found).reshape(-1, 2).T
        return volts, ages_s

    def findings(self) -> Iterator[Finding]:
        for name in sorted(self._false):
            message = (
                f"Reads over {_OUTLIER_V:.0f} V above its neighbours while nobody exports, "
                "so its voltage is ignored."
            )
            yield Finding(f"{name} voltmeter", "warning", message, "Check its meter and neutral.")

    def _compare(self, reported: Reported, fresh: Flags) -> None:
        gain = self._settings.round_s / _COMPARE_S
        excess_v = {name: self._excess_v[name] for name in reported.names if name in self._excess_v}
        for subtree in self._subtrees.values():
            rows = np.flatnonzero(fresh & subtree[reported.nodes])
            is_idle = (reported.export_w[rows] < _IDLE_EXPORT * reported.rated_w[rows]).all()
            if len(rows) < _MIN_NEIGHBOURS or not is_idle:
                continue
            volts = np.fmax.reduce(reported.volts[rows], axis=1)
            # Load only lowers a voltage, so the upper quartile is close to the transformer's.
            usual_v = np.quantile(volts, 0.75, method="lower")
            for row, over_v in zip(rows.tolist(), (volts - usual_v).tolist(), strict=True):
                before_v = self._excess_v.get(reported.names[row], 0.0)
                excess_v[reported.names[row]] = before_v + gain * (over_v - before_v)
        self._excess_v = excess_v
        self._false = {name for name, over_v in excess_v.items() if over_v > _OUTLIER_V}
