"""Runs trackers side by side, each on its own plant, under the same light."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol

from drivers.stage_values import StageCommand, StageSample
from firmware.power.config import STEP_S, PowerConfig
from firmware.power.loop import PowerLoop
from hal_sim.physics.converter import ConverterPlant
from hal_sim.physics.diode import Curve
from hal_sim.physics.panel import Module
from hal_sim.studies.tracking.baselines import BASELINES
from hal_sim.studies.tracking.scenarios import Moment

FAIRSUN = "fairsun"


class Controller(Protocol):
    def step(self, sample: StageSample, step_s: float) -> StageCommand: ...


def config_for(module: Module) -> PowerConfig:
    """The ratings that an installer would take from the nameplate, and nothing else."""
    open_circuit_v = module.curve(1000.0).open_circuit_v
    return PowerConfig(
        rated_w=module.rated_w,
        bus_v=48.0 if open_circuit_v > 24 else 12.0,
        min_panel_v=0.12 * open_circuit_v,
        max_panel_v=1.4 * open_circuit_v,
        max_panel_a=1.8 * module.photo_a,
    )


def plant_of(module: Module, config: PowerConfig, seed: int) -> ConverterPlant:
    return ConverterPlant(module, bus_v=config.bus_v, relays=False, seed=seed)


def lit_curves(module: Module, moments: Iterable[Moment]) -> Iterator[tuple[Moment, list[Curve]]]:
    """Each moment with the panel's curve, which is solved again only when the light changes."""
    last: Moment | None = None
    curves: list[Curve] = []
    for moment in moments:
        if moment != last:
            last = moment
            curves = [module.curve(moment.irradiance_w_m2, moment.cell_c, moment.shade)]
        yield moment, curves


class Race:
    """Panel power at each scored step: the best possible, and each tracker's."""

    def __init__(self, module: Module, moments: Iterable[Moment], seed: int = 0) -> None:
        config = config_for(module)
        controllers: Mapping[str, Controller] = {
            FAIRSUN: PowerLoop(config),
            **{name: baseline(config) for name, baseline in BASELINES.items()},
        }
        self.peak_w: list[float] = []
        self.drawn_w: dict[str, list[float]] = {name: [] for name in controllers}
        lanes = [
            (controller, plant_of(module, config, seed), self.drawn_w[name])
            for name, controller in controllers.items()
        ]
        for moment, curves in lit_curves(module, moments):
            for controller, plant, drawn_w in lanes:
                plant.set_curves(curves)
                plant.step(STEP_S)
                plant.apply(controller.step(plant.sample(), STEP_S))
                if moment.scored:
                    drawn_w.append(plant.panel_v * plant.panel_a)
            if moment.scored:
                self.peak_w.append(curves[0].peak[0])

    def efficiency_pct(self) -> dict[str, float]:
        peak_w = sum(self.peak_w)
        return {name: 100 * sum(drawn_w) / peak_w for name, drawn_w in self.drawn_w.items()}
