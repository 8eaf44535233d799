"""What the daemon costs in memory, processor time and disk writes. Linux only: it reads /proc."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec import Struct

from drivers.errors import FairsunError
from firmware.ledger.ledger import ledger_path
from firmware.traces.clock import DAY_S
from hal_sim.studies.processes import bytes_written, running_mosquitto, usage
from hal_sim.studies.survival.site_file import flats, flats_config
from hal_sim.world.backend import open_backend
from hal_sim.world.virtual_site import VirtualSite

OWNERS = 20
_LONG_STEP_S = 55.0  # the period of the ledger's writes, so a day writes what a real one does
_SETTLE_S = 10.0
_BOARD = '[[array]]\nkind = "converter"\nname = "board"\nrated_w = 300\n'


class Running(Struct):
    first_cycle_s: float  # from starting the process, with every thread running
    resident_mib: float
    cpu_pct: float


class Day(Struct):
    resident_mib: float
    written_mb: float


def measure_modbus_site(folder: Path, seconds: float, more: str = "") -> Running:
    """The real HAL, with its devices served by this process, so only the daemon is counted."""
    with open_backend(flats_config(OWNERS, folder)) as backend, running_mosquitto() as (mqtt, _):
        text = flats(OWNERS, modbus_port=backend.modbus.port, more=_services(mqtt.port))
        return _measure(folder, text + more, seconds)


def measure_gateway_site(folder: Path, seconds: float) -> Running:
    return measure_modbus_site(folder, seconds, "[operator.gateway]\nfallback = {}\nmqtt = true\n")


def measure_board_site(folder: Path, seconds: float) -> Running:
    """The same with a power loop too. That needs the simulated HAL, whose cost is included."""
    with running_mosquitto() as (mqtt, _):
        return _measure(
            folder, flats(OWNERS, hal="sim", more=_services(mqtt.port)) + _BOARD, seconds
        )


def _services(broker_port: int | None) -> str:
    return f'web.port = 0\nmqtt = {{ host = "127.0.0.1", port = {broker_port} }}'


def _measure(folder: Path, site_text: str, seconds: float) -> Running:
    site_file = folder / "site.toml"
    site_file.write_text(site_text)
    started_s = time.monotonic()
    with _ready_daemon(site_file) as pid:
        first_cycle_s = time.monotonic() - started_s
        time.sleep(_SETTLE_S)
        before_s, _ = _usage(pid)
        time.sleep(seconds)
        after_s, resident_mib = _usage(pid)
    return Running(first_cycle_s, resident_mib, 100 * (after_s - before_s) / seconds)


@contextmanager
def _ready_daemon(site_file: Path) -> Iterator[int]:
    """Listens for READY as systemd does."""
    address = str(site_file.with_suffix(".notify"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(address)
        listener.settimeout(60)
        with subprocess.Popen(
            [sys.executable, "-m", "firmware", "run", site_file],
            env=os.environ | {"NOTIFY_SOCKET": address},
            stderr=subprocess.DEVNULL,
        ) as daemon:
            try:
                listener.recv(64)
                yield daemon.pid
            finally:
                daemon.terminate()


def measure_days(folder: Path, days: int) -> Iterator[Day]:
    """The same site on a virtual clock, with its ledger on the folder's disk."""
    config = flats_config(OWNERS, folder)
    virtual = VirtualSite(config, ledger=ledger_path(config.state_dir))
    for _ in range(days):
        before = bytes_written()
        for _ in range(round(DAY_S / _LONG_STEP_S)):
            virtual.run(_LONG_STEP_S, _LONG_STEP_S)
            virtual.site.ledger.flush()
        yield Day(_usage(os.getpid())[1], (bytes_written() - before) / 1e6)
    virtual.site.ledger.close()


def _usage(pid: int) -> tuple[float, float]:
    if (found := usage(pid)) is None:
        raise FairsunError("This study reads /proc, so it needs Linux.")
    return found
