"""A grid's settings, checked and laid out as a tree of constraints and a table of their limits."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drivers.errors import FairsunError
from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings
from firmware.grid.messages import FLAT_WEIGHT_W, Weighting
from firmware.grid.status import Quantity, Unit
from firmware.grid.tree import Floats, Indices, Tree

_MAX_FACTORS = 120  # with the longest names, that still fits in one price message

PHASES = (1, 2, 3)
ALL_PHASES = 0  # a three-phase site, or a limit on the three together


class ConstraintLimit(NamedTuple):
    """One number that a constraint holds. Each has a level and a price of its own."""

    node: int
    quantity: Quantity
    unit: Unit
    phase: int
    value: float | None  # None for a cap that follows demand or sun

    @property
    def is_total_export(self) -> bool:
        return (self.quantity, self.unit, self.phase) == ("export", "W", ALL_PHASES)


class Layout:
    """Arrays by *group* have the axes constraint, direction (out, in) and phase."""

    def __init__(self, settings: GridSettings) -> None:
        constraints, sites = settings.constraint, settings.site
        if not constraints:
            raise FairsunError("The grid has no constraint. Add a [[constraint]].")
        self.tree = tree = Tree([(each.id, each.parent) for each in constraints])
        for name, count in Counter(site.name for site in sites).items():
            if count > 1:
                raise FairsunError(f"Two sites have the name `{name}`. Rename one.")
        # A row for each listed site, and one for the nameless arrays on any other constraint.
        rows = [
            (
                tree.index(site.constraint, f"Site `{site.name}`"),
                site.phase or ALL_PHASES,
                site.rated_w,
                site.weight,
                1,
            )
            for site in sites
        ]
        listed = {row[0] for row in rows}
        rows += [
            (node, ALL_PHASES, each.installed_w, 1.0, max(each.arrays, 1))
            for node, each in enumerate(constraints)
            if each.installed_w and node not in listed
        ]
        if not rows:
            raise FairsunError(
                "The grid has no arrays. Add a [[site]], or `installed_w` to a constraint."
            )
        table = np.array(rows).T
        (nodes, phases), (rated_w, weight, arrays) = table[:2].astype(np.intp), table[2:]
        self.weighting = _weighting(settings)
        utility_weight_w = weight * (
            arrays * FLAT_WEIGHT_W if self.weighting == "flat" else rated_w
        )
        self.rated_w = tree.totals(nodes, rated_w)  # by constraint
        self.arrays = int(arrays.sum())
        self.full_output_level = float((rated_w / utility_weight_w).max())  # frees every array
        self.least_weight_w = float((utility_weight_w / arrays).min())
        self.served: list[int] = np.unique(nodes).tolist()  # constraints that sites hang from
        counts = np.bincount(nodes, arrays)
        if settings.fairness in ("fast", "slow") and counts.max() > _MAX_FACTORS:
            raise FairsunError(
                f"`{settings.fairness}` fairness serves at most {_MAX_FACTORS} sites on one "
                f'constraint, and `{tree.ids[counts.argmax()]}` has more. Use fairness = "price".'
            )
        self._occupied = np.zeros((len(tree), 2, 4), dtype=bool)
        self._occupied[nodes, :, phases] = True
        on_phase = self._by_phase(nodes, phases, rated_w)
        self.limits = [
            limit
            for node, each in enumerate(constraints)
            for limit in _limits(node, each)
            if limit.quantity != "voltage" or on_phase[node, limit.phase]
        ]
        self._constraints = constraints
        self.nodes = np.array([each.node for each in self.limits], dtype=np.intp)
        self.phases = np.array([each.phase for each in self.limits], dtype=np.intp)
        self.is_import = np.array([each.quantity == "import" for each in self.limits], dtype=bool)
        self.is_voltage = np.array([each.quantity == "voltage" for each in self.limits], dtype=bool)
        self.is_total = np.array([each.is_total_export for each in self.limits], dtype=bool)
        self.is_watts = np.array([each.unit == "W" for each in self.limits], dtype=bool)
        self.limit_tree = self._limit_tree()
        self.limit_weight_w = self.below(nodes, phases, utility_weight_w)  # the installed weight
        self.limit_rated_w = self.below(nodes, phases, rated_w)
        self.limit_arrays = self.below(nodes, phases, arrays)
        everywhere = np.arange(len(tree))
        uncontrolled_w = np.array([each.uncontrolled_w for each in constraints], dtype=np.float64)
        self.uncontrolled_w = self.below(everywhere, 0 * everywhere, uncontrolled_w)

    def label(self, row: int) -> str:
        """Return words that complete "held by ...", such as "phase L2 of transformer T1"."""
        limit = self.limits[row]
        constraint = self._constraints[limit.node]
        name = f"{constraint.kind} {constraint.id}"
        if limit.quantity == "voltage":
            return f"the voltage on phase L{limit.phase} of {name}"
        if limit.unit == "VA":
            return f"the kVA rating of {name}"
        return f"phase L{limit.phase} of {name}" if limit.phase else name

    def below(self, nodes: Indices, phases: Indices, amounts: Floats) -> Floats:
        """Sum the sites' amounts under each limit. A three-phase site puts a third on a phase."""
        if not amounts.any():
            return np.zeros(len(self.limits))
        return self._by_phase(nodes, phases, amounts)[self.nodes, self.phases]

    def shares(self, row: int, nodes: Indices, phases: Indices) -> Floats:
        """Return the part of each site's power that counts towards one limit."""
        return self.tree.subtree(self.nodes[row])[nodes] * _phase_shares(phases, self.phases[row])

    def group_levels(self, levels: Floats) -> Floats:
        """Return the lowest level that each group answers to. Three phases answer to all."""
        own = np.full(self._occupied.shape, np.inf)
        np.minimum.at(own, (self.nodes, self.is_import.astype(np.intp), self.phases), levels)
        lowest = np.minimum(own, own[..., :1])
        lowest[..., ALL_PHASES] = own.min(axis=-1)
        return self.tree.lowest_above(lowest)

    def acting_levels(self, levels: Floats) -> Floats:
        """Return each level, held down to the highest that any site under its limit is given."""
        given = self.tree.highest_below(np.where(self._occupied, self.group_levels(levels), 0.0))
        highest = np.maximum(given, given[..., :1])
        highest[..., ALL_PHASES] = given.max(axis=-1)
        acting = highest[self.nodes, self.is_import.astype(np.intp), self.phases]
        return np.where(self.limit_rated_w > 0, acting, levels)

    def _by_phase(self, nodes: Indices, phases: Indices, amounts: Floats) -> Floats:
        parts = [amounts * _phase_shares(phases, phase) for phase in (ALL_PHASES, *PHASES)]
        return np.stack([self.tree.totals(nodes, each) for each in parts], axis=1)

    def _limit_tree(self) -> Tree:
        """Totals of export nest as their constraints do. Every other limit stands alone."""
        ids, totals = self.tree.ids, set(self.nodes[self.is_total].tolist())
        links: list[tuple[str, str | None]] = []
        for (node, quantity, unit, phase, _), is_total in zip(
            self.limits, self.is_total, strict=True
        ):
            if is_total:
                above = [ids[each] for each in self.tree.paths[node][:-1] if each in totals]
                links.append((ids[node], above[-1] if above else None))
            else:
                links.append((f"{ids[node]}\n{quantity} {unit} {phase}", None))
        return Tree(links)


def _phase_shares(phases: Indices, phase: int) -> Floats:
    if phase == ALL_PHASES:
        return np.ones(len(phases))
    return np.where(phases == ALL_PHASES, 1 / 3, phases == phase)


def _limits(node: int, constraint: ConstraintSettings) -> Iterator[ConstraintLimit]:
    if constraint.capacity_w is not None or constraint.is_cap:
        yield ConstraintLimit(node, "export", "W", ALL_PHASES, constraint.capacity_w)
    others: list[tuple[float | None, Quantity, Unit, tuple[int, ...]]] = [
        (constraint.capacity_va, "export", "VA", (ALL_PHASES,)),
        (constraint.phase_capacity_w, "export", "W", PHASES),
        (constraint.max_v, "voltage", "V", PHASES),
        (constraint.import_w, "import", "W", (ALL_PHASES,)),
        (constraint.import_va, "import", "VA", (ALL_PHASES,)),
        (constraint.phase_import_w, "import", "W", PHASES),
    ]
    for value, quantity, unit, phases in others:
        if value is not None:
            yield from (ConstraintLimit(node, quantity, unit, phase, value) for phase in phases)


def _weighting(settings: GridSettings) -> Weighting:
    if settings.fairness != "instant":
        return "offer"
    return "rating" if settings.utility == "weighted" else "flat"
