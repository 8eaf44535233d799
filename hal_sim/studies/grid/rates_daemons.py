"""Runs a rate-control case through the daemons' own `Coordinator` and `GridFollower`s.

Rounds are a second apart and sites act 1 to 3 s late. Meters are exact and no message is lost. Each
step's sun and capacities arrive at once and unannounced, and the first step is a cold start.
"""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct, structs

from firmware.grid.central import CentralSolver
from firmware.grid.coordinator.inputs import scale_w
from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings, SiteEntry
from firmware.grid.tree import Floats, Indices, Tree
from hal_sim.studies.grid.case import Case
from hal_sim.studies.grid.rates import Outcome, full_output_level, weights_kw, worst_error
from hal_sim.world.feeder import Feeder, Impairments


class Energy(Struct):
    """Energy over all rounds. Overloads add over constraints, and do not count as delivered."""

    over_pct: float  # of the energy exported
    delivered_pct: float  # of the optimum
    static_delivered_pct: float  # the same, under fixed export limits that are safe in full sun


def run_daemons(case: Case, settings: GridSettings, rounds: int) -> Iterator[Outcome]:
    """Yield each step's outcome, with errors from the optimum less the coordinator's margin.

    One follower serves all the arrays on a constraint, which divide its limit by weight. That is
    the limit which a follower of their own would give each, in a fraction of the time.
    """
    tree, ratings_kw = case.tree, _ratings_kw(case)
    served, sites = np.unique(case.nodes, return_inverse=True)

    def by_site_w(arrays_kw: Floats) -> Floats:
        return 1000 * np.bincount(sites, arrays_kw).astype(np.float64)

    site_ratings_w = by_site_w(ratings_kw)
    shares = 1000 * ratings_kw / site_ratings_w[sites]
    feeder = Feeder(_grid(settings, tree, served, site_ratings_w), Impairments())
    solver = CentralSolver(tree, case.nodes, ratings_kw)
    rated_w = tree.totals(served, site_ratings_w)
    for capacity_kw, available_kw in case.steps:
        for node, capacity_w in enumerate((1000 * capacity_kw).tolist()):
            feeder.coordinators[0].set_capacity(str(node), capacity_w)
        margin_kw = settings.margin * scale_w(1000 * capacity_kw, rated_w) / 1000
        aim_kw = solver.rates(np.maximum(capacity_kw - margin_kw, 0.0), available_kw)
        offered_w, errors, powers_kw = by_site_w(available_kw), [], []
        for _ in range(rounds + 1):
            rates_kw = np.minimum(available_kw, shares * feeder.limits_w(offered_w)[sites] / 1000)
            feeder.finish_step(offered_w, by_site_w(rates_kw))
            errors.append(worst_error(rates_kw, aim_kw))
            over_kw = np.maximum(feeder.flow_w / 1000 - capacity_kw, 0.0)
            powers_kw.append((rates_kw.sum(), over_kw.sum()))
        optimum_kw = float(solver.rates(capacity_kw, available_kw).sum())
        yield Outcome(rates_kw, errors, optimum_kw, *np.mean(powers_kw, axis=0).tolist())


def score_energy(case: Case, outcomes: list[Outcome]) -> Energy:
    optimum_kw = sum(each.optimum_kw for each in outcomes) or np.inf
    export_kw = sum(each.mean_export_kw for each in outcomes)
    over_kw = sum(each.mean_over_kw for each in outcomes)
    ratings_kw = _ratings_kw(case)
    least_capacity_kw = np.min([step.capacity_kw for step in case.steps], axis=0)
    limits_kw = CentralSolver(case.tree, case.nodes, ratings_kw).rates(
        least_capacity_kw, ratings_kw
    )
    static_kw = sum(float(np.minimum(step.available_kw, limits_kw).sum()) for step in case.steps)
    return Energy(
        over_pct=100 * over_kw / (export_kw or np.inf),
        delivered_pct=100 * (export_kw - over_kw) / optimum_kw,
        static_delivered_pct=100 * static_kw / optimum_kw,
    )


def _ratings_kw(case: Case) -> Floats:
    """Return ratings in proportion to the weights, and no less than any array makes."""
    return weights_kw(case) * full_output_level(case)


def _grid(settings: GridSettings, tree: Tree, served: Indices, ratings_w: Floats) -> GridSettings:
    """Name each constraint by its position, and hang one site from each that has arrays."""
    constraints = tuple(
        ConstraintSettings(id=str(node), parent=str(parent) if parent >= 0 else None, capacity_w=0)
        for node, parent in enumerate(tree.parent.tolist())
    )
    sites = tuple(
        SiteEntry(name=f"site-{node}", constraint=str(node), rated_w=rating_w)
        for node, rating_w in zip(served.tolist(), ratings_w.tolist(), strict=True)
    )
    return structs.replace(settings, constraint=constraints, site=sites)
