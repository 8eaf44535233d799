"""How many rounds a bare price rule needs to reach the optimum (rate control, section 6.4.5).

Sensing is exact and instant, and the rule runs without the coordinator's margin, ceiling and
dead-time compensation. `rates_daemons` runs the same cases with them. A rate is an array's power.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct

from firmware.grid.central import CentralSolver
from firmware.grid.coordinator.history import History
from firmware.grid.coordinator.rules import LOWEST_LEVEL, NO_LIMIT, make_rule
from firmware.grid.coordinator.settings import RuleName
from firmware.grid.response import STOP_PRICE, rate_w
from firmware.grid.tree import Floats
from hal_sim.plots import figure
from hal_sim.studies.grid.case import Case

TOLERANCE = 0.01
_NEGLIGIBLE_KW = 0.01  # below this, an error counts against ten watts and not against the rate
_COARSE_GAINS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4, 3e4, 1e5)
_FINE_RATIOS = (0.5, 0.7, 1.4, 2.0)  # tried around the best coarse gain


class Outcome(NamedTuple):
    """What became of one step of a case."""

    rates_kw: Floats  # after the last round
    errors: list[float]  # the worst array's, before the first round and after each
    optimum_kw: float
    mean_export_kw: float = math.nan  # these two are over the step's time, so not of a bare rule
    mean_over_kw: float = math.nan  # summed over the constraints

    @property
    def rounds_needed(self) -> int | None:
        """The round from which every array stays within the tolerance, if there is one."""
        outside = [round_ for round_, error in enumerate(self.errors) if error > TOLERANCE]
        needed = outside[-1] + 1 if outside else 0
        return needed if needed < len(self.errors) else None


class Convergence(Struct):
    """The rounds that a case's steps needed. A figure is None if an unsettled step hides it."""

    steps_needing_no_round: int
    median_rounds_when_needed: float | None  # over the other steps
    mean_rounds: float | None  # over all steps
    worst_rounds: int | None
    unsettled_steps: int
    worst_error_pct: float  # after the last round


def run_case(
    case: Case, rule_name: RuleName | Literal["central"], rounds: int, step_gain: float = 1.0
) -> Iterator[Outcome]:
    """Yield each step's outcome. Prices carry over from one step to the next."""
    tree, nodes, weights = case.tree, case.nodes, weights_kw(case)
    solver = CentralSolver(tree, nodes, weights)
    if rule_name == "central":
        for step in case.steps:
            best_kw = solver.rates(*step)
            yield Outcome(best_kw, [0.0], float(best_kw.sum()))
        return
    new_rule = partial(
        make_rule,
        rule_name,
        tree,
        full_output_level=full_output_level(case),
        step_gain=step_gain,
    )
    rule = new_rule()
    installed, no_ceiling = tree.totals(nodes, weights), np.full(len(tree), NO_LIMIT)
    history, lag, no_noise = History(rule.levels), np.ones(len(tree), np.intp), np.zeros(len(tree))
    for step in case.steps:
        best_kw = solver.rates(*step)
        errors = []
        if rule_name == "adagrad":  # each step is a new problem, so eq. 19's sum starts afresh
            rule = new_rule(start=rule.levels)
        for done in range(rounds + 1):
            levels = np.where(rule.levels < NO_LIMIT, rule.levels, np.inf)
            allowed_kw = weights * np.where(levels * STOP_PRICE < 1, 0.0, levels)[nodes]
            rates_kw = np.minimum(step.available_kw, allowed_kw)
            errors.append(worst_error(rates_kw, best_kw))
            if done < rounds:
                headroom_kw = step.capacity_kw - tree.totals(nodes, rates_kw)
                history.headroom.add(headroom_kw)
                rule.update(headroom_kw, installed, no_ceiling, history.feedback(lag, no_noise))
                history.levels.add(rule.levels)
        # The rates reported come from published prices, through each array's own response.
        prices = tree.summed(tree.prices(np.maximum(levels, LOWEST_LEVEL)))[nodes]
        responses = map(rate_w, weights.tolist(), prices.tolist(), step.available_kw.tolist())
        yield Outcome(np.array(list(responses)), errors, float(best_kw.sum()))


def worst_error(rates_kw: Floats, best_kw: Floats) -> float:
    """Return the largest relative error of any array."""
    return float((np.abs(rates_kw - best_kw) / np.maximum(best_kw, _NEGLIGIBLE_KW)).max())


def weights_kw(case: Case) -> Floats:
    """Return the weights in a unit near the kW: only ratios count, but prices have a range."""
    peak_kw = max(float(step.available_kw.sum()) for step in case.steps)
    decades = round(math.log10(peak_kw / case.weights.sum())) if peak_kw else 0
    return case.weights * 10.0**decades


def full_output_level(case: Case) -> float:
    """Return a level, of 1 at least, at which no array is ever limited."""
    weights = weights_kw(case)
    return max(1.0, *(float((step.available_kw / weights).max()) for step in case.steps))


def convergence(outcomes: list[Outcome]) -> Convergence:
    needed = [math.inf if each.rounds_needed is None else each.rounds_needed for each in outcomes]
    unsettled = needed.count(math.inf)
    median = float(np.median([rounds for rounds in needed if rounds] or [math.inf]))
    return Convergence(
        steps_needing_no_round=needed.count(0),
        median_rounds_when_needed=median if math.isfinite(median) else None,
        mean_rounds=None if unsettled else float(np.mean(needed)),
        worst_rounds=None if unsettled else int(max(needed)),
        unsettled_steps=unsettled,
        worst_error_pct=100 * max(each.errors[-1] for each in outcomes),
    )


def tune_step_gain(run: Callable[[float], Iterable[Outcome]]) -> float:
    """Return the gain that leaves the fewest steps unsettled, and then needs the fewest rounds.

    It is chosen with hindsight on the very case that it is judged on, which favours the rule.
    """

    @cache
    def cost(gain: float) -> tuple[int, int, float]:
        outcomes = list(run(gain))
        found = convergence(outcomes)
        rounds = sum(each.rounds_needed or 0 for each in outcomes)
        return found.unsettled_steps, rounds, found.worst_error_pct

    coarse = min(_COARSE_GAINS, key=cost)
    return min([coarse, *(round(coarse * ratio, 3) for ratio in _FINE_RATIOS)], key=cost)


def plot_rates(case: Case, outcomes: list[Outcome], rule: str, folder: Path) -> None:
    with figure(folder / "rates.png", columns=2) as (power, error):
        power.plot([step.available_kw.sum() for step in case.steps], label="available")
        power.plot([each.optimum_kw for each in outcomes], label="optimum")
        power.plot([each.rates_kw.sum() for each in outcomes], "k.", label=rule)
        power.set(title="Total export", xlabel="step", ylabel="kW", ylim=(0, None))
        power.legend()
        for each in outcomes:
            error.semilogy(np.maximum(100 * np.array(each.errors), 1e-3), "C0.-", alpha=0.5)
        error.yaxis.set_major_formatter("{x:g}")
        error.axhline(100 * TOLERANCE, color="k", linestyle=":")
        error.set(title="The worst array's error, a line a step", xlabel="round", ylabel="%")
