"""The per-array daemon: its threads, the order they start in, and the order they stop in."""

import gc
import logging
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from msgspec import structs

from drivers.devices import ModbusDevices
from drivers.errors import FairsunError
from drivers.feeds.weather import OpenMeteo
from drivers.hal import Finding, Meter
from drivers.mqtt.bus import MqttBus
from drivers.system.service import Service, Worker
from drivers.system.time_sync import is_synchronised
from firmware.config.site import SiteConfig, load_site
from firmware.control.cycle import CYCLE_S
from firmware.daemons.links import stalled_links
from firmware.hardware.backend import Backend
from firmware.hardware.boards import Boards
from firmware.hardware.parts import open_flat_meter, open_parts
from firmware.ledger.ledger import Ledger, ledger_path
from firmware.remote.site_remote import SiteRemote
from firmware.remote.topics import last_will
from firmware.site.site import Site
from firmware.site.wall_clock import WallClock
from firmware.tariffs.tariff import load_tariff
from firmware.web.server import WebServer

_log = logging.getLogger(__name__)

_CYCLE_HANG_S = 10.0
_DISK_PERIOD_S = 2.0
_DISK_HANG_S = 30.0
_CHORES_PERIOD_S = 60.0
_COMMANDS_PERIOD_S = 0.25  # the most that it adds to the wait for a reply
_SWITCH_INTERVAL_S = 0.001  # how long the power loop may wait for another thread to yield


class Daemon:
    """Everything but the boards, which start first and stop first.

    Closing `control` releases the battery and the inverters; `services` closes after it.
    """

    def __init__(
        self,
        config: SiteConfig,
        backend: Backend,
        boards: Boards,
        *,
        control: ExitStack,
        services: ExitStack,
    ) -> None:
        self._file_config = config
        self._backend = backend
        self._boards = boards
        self._jobs: deque[Callable[[], None]] = deque()  # for the cycle's thread
        config = backend.config
        self._tariff = load_tariff(config.tariff, config.zone)
        self._weather = None
        if config.forecast.weather:
            self._weather = OpenMeteo(config.forecast.weather, time.monotonic)
        self._bus = None
        if config.mqtt:
            self._bus = MqttBus(config.mqtt, config.name, will=last_will(config.name))
            services.callback(self._bus.close)
        self._devices = ModbusDevices(config.state_dir, config.dry_run)
        parts = open_parts(config, self._devices, self._bus, boards.arrays)
        self._flat_meters = parts.owner_meters  # the site's own follow a reload a cycle later
        ledger = Ledger(ledger_path(config.state_dir), self._tariff, config.zone)
        trusted = config.clock == "trusted" or config.hal == "sim"
        wall_clock = WallClock(time.monotonic, time.time, lambda: trusted or is_synchronised())
        self._operator = None
        if config.operator:
            from firmware.daemons.operator import OperatorService

            self._operator = OperatorService(backend, self._bus, wall_clock, services)
        self.site = Site(
            config,
            parts,
            tariff=self._tariff,
            ledger=services.enter_context(closing(ledger)),
            bus=self._bus,
            clock=time.monotonic,
            wall_clock=wall_clock,
            operator=self._operator.limits if self._operator else None,
        )
        self._remote = None
        if self._bus and config.remote.enabled:
            self._remote = SiteRemote(config.remote, self.site, self._bus)
        self._cycle = Worker("site cycle", self._step, period_s=CYCLE_S, hang_s=_CYCLE_HANG_S)
        self._ledger_checked = False
        self.server: WebServer | None = None
        self._start_services(services)
        control.callback(self._devices.close)
        self._devices.start()
        control.enter_context(self._cycle)
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        gc.freeze()  # what start-up made lives for ever, so collections need not pause to scan it

    def watch(self, service: Service, site_file: Path) -> None:
        _log.info("Running %s on the %s HAL.", self.site.config.name, self.site.config.hal)
        service.watch(
            [*self._boards.workers, self._cycle],
            other_vitals=self._dead_links,
            reload=lambda: self._reload(site_file),
        )

    def _reload(self, site_file: Path) -> None:
        """Take up changed owners and prices, or on an error neither. The rest needs a restart."""
        config = load_site(site_file)
        try:
            running = structs.replace(
                self._file_config, owner=config.owner, sharing=config.sharing, tariff=config.tariff
            )
        except ValueError as error:  # the new owners rely on another new setting
            raise FairsunError(f"As started, {error} Then restart.") from None
        if running != config:
            _log.warning(
                "Only [[owner]], [sharing] and [tariff] are read again. Restart for the rest."
            )
        with ExitStack() as undo:
            undo.callback(self._backend.adopt, self._file_config)
            before = self._backend.config.flat_meters
            self._backend.adopt(running)
            adopted = self._backend.config
            meters: dict[str, Meter] = {}
            for key, flat in adopted.flat_meters.items():
                if key in before and before[key].settings == flat.settings:
                    meters[key] = self._flat_meters[key]
                else:
                    meters[key] = open_flat_meter(flat, self._devices, self._bus)
                    undo.callback(self._devices.remove, meters[key])
            self._tariff.reconfigure(adopted.tariff)  # last, as it cannot be undone
            undo.pop_all()
        self._jobs.append(lambda: self.site.change_owners(adopted, meters))
        for key, meter in self._flat_meters.items():
            if meters.get(key) is not meter:
                self._devices.remove(meter)
        self._file_config, self._flat_meters = running, meters
        _log.info("Now sharing between %d owners, at the tariff in the file.", len(adopted.owner))

    def _start_services(self, services: ExitStack) -> None:
        site, config = self.site, self.site.config
        if config.web.enabled:
            server = self.server = WebServer(config.web, config.state_dir, sites=[site])
            server.start()
            services.callback(server.close)
            site.health_sources.append(server.health)
            _log.info("Dashboard: %s", server.url)
        workers = [
            Worker(
                "disk writer",
                site.ledger.flush,
                period_s=_DISK_PERIOD_S,
                hang_s=_DISK_HANG_S,
                vital=False,
            ),
            Worker("chores", self._chores, period_s=_CHORES_PERIOD_S, hang_s=600, vital=False),
        ]
        if self._remote and (inbox := self._remote.inbox):
            workers.append(
                Worker(
                    "MQTT commands",
                    inbox.answer,
                    period_s=_COMMANDS_PERIOD_S,
                    hang_s=_DISK_HANG_S,
                    vital=False,
                )
            )
        for worker in workers:
            site.health_sources.append(services.enter_context(worker).health)
        site.health_sources += [stage.health for stage in self._boards.stages]
        if self._operator:
            site.health_sources += [worker.health for worker in self._operator.workers]
        if self._weather:
            site.health_sources.append(self._weather.health)
        services.callback(self._seal_if_whole)
        if self._bus:
            self._bus.start()

    def _step(self) -> None:
        while self._jobs:
            self._jobs.popleft()()
        self.site.step()
        if self._remote:
            self._remote.publish()
        if self._operator and self._operator.link:
            self._operator.link.publish_state()

    def _chores(self) -> None:
        """Whatever may block for seconds."""
        self._tariff.refresh()
        if self._weather and (hours := self._weather.poll()) is not None:
            self.site.forecaster.set_weather(hours)
        if not self._ledger_checked:
            self._ledger_checked = self.site.ledger.check()

    def _seal_if_whole(self) -> None:
        """A cycle that died or hung may have stopped half-way through its books."""
        if self._cycle.stopped_cleanly:
            self.site.seal()

    def _dead_links(self) -> list[Finding]:
        return stalled_links(self._devices, self._bus, self._boards.stalled())
