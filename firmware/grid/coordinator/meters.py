"""What each constraint's meters read together. NaN is unknown."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from drivers.hal import Meter, MeterReading
from firmware.checks.signal import RAISE_MAX_W, Rating, Signal
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.tree import Flags, Floats

# A meter with no `max_w` is taken to carry this many times its constraint's capacity or the solar
# below it, and at least these watts out and in: a capacity for export says little about the load.
_OVERLOAD, _LEAST_EXPORT_W, _LEAST_IMPORT_W = 3.0, 1e5, 1e6
_NO_PHASES = (math.nan,) * 3


class Flows(NamedTuple):
    export_w: Floats  # by constraint, and then the total, L1, L2 and L3
    apparent_va: Floats
    age_s: Floats
    details_age_s: Floats  # of the phases and the apparent power
    has_paused: Flags  # a meter has stood still for far longer than is usual for it


class ConstraintMeters:
    def __init__(
        self, settings: GridSettings, layout: Layout, sensors: Mapping[str, Sequence[Meter]]
    ) -> None:
        self._settings, self._tree = settings, layout.tree
        tree = layout.tree
        placed = [
            (tree.index(name), place, meter)
            for name, meters in sensors.items()
            for place, meter in enumerate(meters)
        ]
        self._nodes = np.array([node for node, _, _ in placed], dtype=np.intp)
        self._meters = [meter for _, _, meter in placed]
        self.signals = [
            meter_signal(settings, node, layout, meter, place) for node, place, meter in placed
        ]
        self._detailed = [
            (index, node)
            for index, node in enumerate(self._nodes.tolist())
            if settings.constraint[node].needs_phases
        ]
        self.is_metered = np.bincount(self._nodes, minlength=len(tree)) > 0
        # Children's meters stand in for a constraint's own only if they see all that lies below.
        self._summed = ~self.is_metered & (tree.children_sum(np.ones(len(tree))) > 0)
        self._summed[layout.served] = False
        best_age_s = np.where(self.is_metered, 0.0, np.inf)
        self._sum_children(np.zeros(len(tree)), best_age_s, layout.rated_w, ())
        self.is_sensed = np.isfinite(best_age_s)

    def names(self, node: int) -> list[str]:
        return [self._meters[index].name for index in np.flatnonzero(self._nodes == node)]

    def read(self, now_s: float, blind_w: Floats, doubted: Collection[int]) -> Flows:
        """`blind_w` is what each constraint may export while it has no reading to believe."""
        size = len(self._tree)
        for meter, signal in zip(self._meters, self.signals, strict=True):
            signal.update(now_s, self._settings.round_s, meter.read())
        readings = [signal.believed for signal in self.signals]
        power_w = np.array([each.power_w if each else math.nan for each in readings])
        ages_s = now_s - np.array([each.at_s if each else -math.inf for each in readings])
        age_s = np.where(self.is_metered, 0.0, np.inf)
        np.maximum.at(age_s, self._nodes, ages_s)
        export_w, apparent_va, details_age_s = np.zeros((size, 4)), np.zeros(size), age_s.copy()
        export_w[:, 0] = -np.bincount(self._nodes, power_w, size)
        for index, node in self._detailed:
            if reading := readings[index]:
                phases_w = reading.phase_powers_w
                export_w[node, 1:] -= phases_w if len(phases_w) == 3 else _NO_PHASES
                apparent_va[node] += (
                    math.nan if reading.apparent_va is None else reading.apparent_va
                )
                details_age_s[node] = max(
                    details_age_s[node], ages_s[index] + reading.details_age_s
                )
        self._sum_children(export_w[:, 0], age_s, blind_w, doubted)
        paused = np.bincount(self._nodes, [signal.has_paused for signal in self.signals], size) > 0
        return Flows(export_w, apparent_va, age_s, details_age_s, paused)

    def _sum_children(
        self, export_w: Floats, age_s: Floats, blind_w: Floats, doubted: Collection[int]
    ) -> None:
        """Fill in constraints without a meter. A blind child counts as exporting all it may."""
        export_w[self._summed] = 0.0
        for layer in reversed(self._tree.layers[1:]):
            children = layer[self._summed[self._tree.parent[layer]]]
            parents = self._tree.parent[children]
            fresh = age_s[children] <= self._settings.sensor_timeout_s
            fresh &= ~np.isin(children, list(doubted))
            np.add.at(export_w, parents, np.where(fresh, export_w[children], blind_w[children]))
            age_s[parents[fresh]] = 0.0
            np.maximum.at(age_s, parents[fresh], age_s[children[fresh]])


def meter_signal(
    settings: GridSettings, node: int, layout: Layout, meter: Meter, place: int | None
) -> Signal[MeterReading]:
    """`place` is the meter's among its constraint's, or None for a cap's reference."""
    constraint = settings.constraint[node]
    size_w = _OVERLOAD * max(
        constraint.capacity_w or 0.0, constraint.import_w or 0.0, float(layout.rated_w[node])
    )
    guess = Rating(-max(size_w, _LEAST_EXPORT_W), max(size_w, _LEAST_IMPORT_W), is_guess=True)
    given = constraint.reference if place is None else dict(enumerate(constraint.meter)).get(place)
    max_w = given.max_w if given else None
    return Signal(meter.name, guess.unless_given(max_w), settings.sensor_timeout_s, RAISE_MAX_W)
