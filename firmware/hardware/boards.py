"""Starting and stopping the arrays that run Fairsun's own power loop."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing

from drivers.hal import Array, Finding
from drivers.pico.array import PicoArray
from drivers.pico.settings import PicoSettings
from drivers.stage.stage import Stage, open_stage
from drivers.system.service import Worker
from firmware.config.site import SiteConfig
from firmware.hardware.backend import Backend, with_operators_limits
from firmware.hardware.converter import STEP_S, ConverterArray, ConverterSettings

# The heartbeat circuit has long since cut the gate by then; this opens the relays.
_POWER_HANG_S = 2.0


class Boards:
    """Runs from construction until `stack` closes, which leaves every output safe."""

    def __init__(self, backend: Backend, stack: ExitStack) -> None:
        self.arrays: dict[str, Array] = {}
        self.workers: list[Worker] = []
        self.stages: list[Stage] = []
        self._picos: list[PicoArray] = []
        config, _ = with_operators_limits(backend)  # the daemon names a fault in a moment
        for settings in config.array:
            fallback_w = config.fallback_w(settings)
            if isinstance(settings, ConverterSettings):
                buses = backend.stage_buses(settings.name)
                limits = settings.stage_limits()
                stage = open_stage(settings.wiring, limits, buses, dry_run=config.dry_run)
                self.stages.append(stack.enter_context(closing(stage)))
                array = ConverterArray(settings, stage, time.monotonic, fallback_w)
                self.arrays[settings.name] = stack.enter_context(closing(array))
                name = f"power loop of {settings.name}"
                worker = Worker(name, array.tick, period_s=STEP_S, hang_s=_POWER_HANG_S)
                self.workers.append(stack.enter_context(worker))
            elif isinstance(settings, PicoSettings):
                pico = PicoArray(settings, time.monotonic, fallback_w, dry_run=config.dry_run)
                pico.start()
                self._picos.append(stack.enter_context(closing(pico)))
                self.arrays[settings.name] = pico

    def stalled(self) -> list[str]:
        return [pico.name for pico in self._picos if not pico.alive()]


def check_charging(config: SiteConfig) -> Iterator[Finding]:
    for array in config.array:
        if isinstance(array, ConverterSettings):
            yield from array.charging_findings()


def clearable(arrays: Iterable[Array]) -> dict[str, ConverterArray | PicoArray]:
    """The arrays that have protections of their own, by name."""
    return {each.name: each for each in arrays if isinstance(each, ConverterArray | PicoArray)}
