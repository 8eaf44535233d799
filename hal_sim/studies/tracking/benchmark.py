"""Every measure of the benchmark, for one module."""

from collections.abc import Callable, Iterable
from functools import partial
from statistics import fmean

from msgspec import Struct

from hal_sim.physics.panel import Module
from hal_sim.studies.tracking import scenarios
from hal_sim.studies.tracking.limits import HELD_FRACTIONS, STEPPED_FRACTIONS, LimitRun
from hal_sim.studies.tracking.rig import Race
from hal_sim.studies.tracking.weather import Weather, generated_weather

_HOUR_S = 3600.0
_LEAST_BINDING_STEPS = scenarios.steps(120)


class Effort(Struct, frozen=True):
    static_s: float
    ramps: list[scenarios.Ramp]
    wait_s: float
    shadows: int
    trace_s: float
    held_fractions: tuple[float, ...]


FULL = Effort(600, scenarios.RAMPS, 300, 40, 24 * _HOUR_S, HELD_FRACTIONS)
QUICK = Effort(300, scenarios.QUICK_RAMPS, scenarios.WARM_UP_S, 5, _HOUR_S, ())


class TrackerScore(Struct, frozen=True):
    static_pct: float
    dynamic_pct: float
    shaded_pct: float
    trace_pct: float


class LimitScore(Struct, frozen=True):
    trace: str
    error_pct: float
    settle_s: float | None  # the slowest step
    available_error_pct: float


class Report(Struct, frozen=True):
    module: str
    trace: str
    trackers: dict[str, TrackerScore]
    limit: LimitScore
    step_us: float


class Benchmark:
    """Do each of `jobs`, then ask for the `report`. The runs are kept for plotting."""

    shaded: Race

    def __init__(self, module: Module, weather: Weather, effort: Effort, seed: int) -> None:
        self.static: dict[float, dict[str, float]] = {}
        self.dynamic: dict[scenarios.Ramp, dict[str, float]] = {}
        self.limit_runs: list[LimitRun] = []
        self._trace: dict[str, float] = {}
        self._module, self._effort, self._seed = module, effort, seed
        self._weather = self._limit_weather = weather

    def jobs(self) -> list[Callable[[], None]]:
        return [
            *(partial(self._run_static, suns) for suns in scenarios.EU_WEIGHTS),
            *(partial(self._run_ramp, ramp) for ramp in self._effort.ramps),
            self._run_shade,
            self._run_trace,
            self._run_stepped_limit,
            *(partial(self._run_limit, [fraction]) for fraction in self._effort.held_fractions),
        ]

    def _race(self, moments: Iterable[scenarios.Moment]) -> Race:
        return Race(self._module, moments, self._seed)

    def _run_static(self, suns: float) -> None:
        moments = scenarios.static(suns, self._effort.static_s)
        self.static[suns] = self._race(moments).efficiency_pct()

    def _run_ramp(self, ramp: scenarios.Ramp) -> None:
        self.dynamic[ramp] = self._race(scenarios.ramps(ramp, self._effort.wait_s)).efficiency_pct()

    def _run_shade(self) -> None:
        self.shaded = self._race(scenarios.moving_shade(self._effort.shadows, self._seed))

    def _run_trace(self) -> None:
        self._trace = self._race(self._weather.moments(self._effort.trace_s)).efficiency_pct()

    def _run_stepped_limit(self) -> None:
        self._run_limit(list(STEPPED_FRACTIONS))
        run = self.limit_runs[0]
        if run.binding.sum() < _LEAST_BINDING_STEPS or not run.settling_s():  # too dull to tell
            self._limit_weather, self.limit_runs = generated_weather(), []
            self._run_limit(list(STEPPED_FRACTIONS))

    def _run_limit(self, fractions: list[float]) -> None:
        moments = self._limit_weather.moments(_HOUR_S)
        self.limit_runs.append(LimitRun(self._module, moments, fractions, self._seed))

    def report(self) -> Report:
        shaded, runs = self.shaded.efficiency_pct(), self.limit_runs
        weights = list(scenarios.EU_WEIGHTS.values())
        trackers = {
            name: TrackerScore(
                static_pct=round(fmean([row[name] for row in self.static.values()], weights), 3),
                dynamic_pct=round(fmean(row[name] for row in self.dynamic.values()), 3),
                shaded_pct=round(shaded[name], 3),
                trace_pct=round(self._trace[name], 3),
            )
            for name in shaded
        }
        limit = LimitScore(
            trace=self._limit_weather.name,
            error_pct=round(fmean(e for run in runs for e in run.errors_pct()), 3),
            settle_s=max(runs[0].settling_s(), default=None),
            available_error_pct=round(fmean(e for r in runs for e in r.available_errors_pct()), 3),
        )
        step_us = round(runs[0].step_us(), 1)
        return Report(self._module.name, self._weather.name, trackers, limit, step_us)
