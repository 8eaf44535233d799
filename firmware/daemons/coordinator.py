"""The coordinator wired to its broker, meters and dashboard."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from msgspec import structs

from drivers.devices import ModbusDevices, open_meter
from drivers.errors import FairsunError
from drivers.hal import Finding, Meter
from drivers.meters.settings import MeterSettings
from drivers.mqtt.bus import MqttBus
from drivers.system.service import Service, Worker
from firmware.config.grid import GridConfig, load_grid
from firmware.daemons.checkpoint import load_checkpoint, save_checkpoint
from firmware.daemons.links import stalled_links
from firmware.grid.coordinator.coordinator import Coordinator
from firmware.grid.status import CoordinatorStatus

log = logging.getLogger(__name__)

_CHECKPOINT_S = 120.0
_LOG_HEALTH_S = 5.0
_HANG_S = 20.0


class Wiring:
    """Everything that one version of the grid file calls for. Building it contacts nothing."""

    def __init__(self, config: GridConfig) -> None:
        self.config = config
        self.bus = MqttBus(config.mqtt, config.name)
        self.devices = ModbusDevices(config.state_dir)
        sensors = {
            each.id: [
                self._open(f"{each.id} meter", meter, each.needs_phases) for meter in each.meter
            ]
            for each in config.constraint
        }
        references = {
            each.id: self._open(f"{each.id} reference", each.reference)
            for each in config.constraint
            if each.reference
        }
        self.coordinator = Coordinator(config, sensors, self.bus, time.monotonic, references)

    def start(self) -> None:
        load_checkpoint(self.coordinator, self.config.state_dir)
        self.devices.start()
        self.bus.start()

    def close(self) -> None:
        save_checkpoint(self.coordinator, self.config.state_dir)
        self.bus.close()
        self.devices.close()

    def _open(self, name: str, meter: MeterSettings, reads_phases: bool = False) -> Meter:
        return open_meter(
            name, meter, self.devices, self.bus, urgent=True, reads_phases=reads_phases
        )


class Daemon:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._wiring = Wiring(load_grid(path))
        self._lock = threading.Lock()  # no round runs while the wiring is replaced
        self._logged: set[Finding] = set()

    def run(self, service: Service) -> None:
        round_s = self._wiring.config.round_s
        workers = [
            Worker("round", self._step, period_s=round_s, hang_s=round_s + _HANG_S),
            Worker("checkpoint", self._save, period_s=_CHECKPOINT_S, hang_s=5, vital=False),
            Worker("health log", self._log_health, period_s=_LOG_HEALTH_S, hang_s=5, vital=False),
        ]
        with ExitStack() as stack:
            stack.enter_context(self._dashboard())
            self._wiring.start()
            stack.callback(lambda: self._wiring.close())
            for worker in workers:
                stack.enter_context(worker)
            service.watch(workers, other_vitals=self._stalled_buses, reload=self.reload)

    def reload(self) -> None:
        """Take up the file as it is now. New capacities apply without a pause."""
        old, new = self._wiring.config, load_grid(self._path)
        if (old.round_s, old.web, old.state_dir) != (new.round_s, new.web, new.state_dir):
            raise FairsunError("To change `round_s`, `state_dir` or [web], restart instead.")
        if _without_capacities(old) == _without_capacities(new):
            for each in new.constraint:
                if each.capacity_w is not None:
                    self._wiring.coordinator.set_capacity(each.id, each.capacity_w)
            self._wiring.config = new
        else:
            wiring = Wiring(new)
            with self._lock:
                self._wiring.close()
                self._wiring = wiring
                wiring.start()
        log.info("Read %s again.", self._path)

    def _step(self) -> None:
        with self._lock:
            self._wiring.coordinator.step()

    def _save(self) -> None:
        save_checkpoint(self._wiring.coordinator, self._wiring.config.state_dir)

    def _status(self) -> CoordinatorStatus:
        return self._wiring.coordinator.status()

    def _log_health(self) -> None:
        # The bus logs its own troubles.
        findings = {each for each in self._wiring.coordinator.health() if each.part != MqttBus.name}
        for finding in findings - self._logged:
            log.warning("%s %s", finding.message, finding.remedy)
        for part in {each.part for each in self._logged} - {each.part for each in findings}:
            log.info("%s: all is well again.", part)
        self._logged = findings

    def _stalled_buses(self) -> list[Finding]:
        return stalled_links(self._wiring.devices, self._wiring.bus)

    @contextmanager
    def _dashboard(self) -> Iterator[None]:
        config = self._wiring.config
        if config.web is None or not config.web.enabled:
            yield
            return
        from firmware.web.server import WebServer

        server = WebServer(config.web, config.state_dir, sites=[], coordinator=self._status)
        server.start()
        log.info("The dashboard is at %s", server.url)
        try:
            yield
        finally:
            server.close()


def _without_capacities(config: GridConfig) -> GridConfig:
    constraints = [
        each if each.capacity_w is None else structs.replace(each, capacity_w=0.0)
        for each in config.constraint
    ]
    return structs.replace(config, constraint=tuple(constraints))
