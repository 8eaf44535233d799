"""`kill -9` of a process that commands every controllable profile, on its usual write budget."""

import signal
import subprocess
import sys
from itertools import product

import pytest

from hal_sim.physics.battery import BatteryModel
from hal_sim.physics.inverter import InverterModel
from tests.drivers.modbus import commander
from tests.drivers.modbus.commander import LIMIT_W, MODES_W, Controller
from tests.drivers.modbus.rig import profile_for, settings
from tests.drivers.modbus.test_conformance import (
    BATTERIES,
    FALLBACK_W,
    INVERTERS,
    SUN_W,
    set_by_an_owner,
)
from tests.support import ROOT, fairsun

LOAD_W = 3000
RATINGS = "capacity_wh = 1e6\nmax_charge_w = 3500\nmax_discharge_w = 4500"


class Site:
    """An inverter of each kind and, if the site has a limit, a battery of each in each mode."""

    def __init__(self, rig, name, has_limit):
        self.rig, self.has_limit = rig, has_limit
        self.devices, self.cells, self.panels = {}, {}, {}
        lines = [f'name = "{name}"\nhal = "real"\nstate_dir = "."']
        if has_limit:
            lines.append(f"export.limit_w = {FALLBACK_W * len(INVERTERS)}")
        for kind in INVERTERS:
            self.panels[kind] = InverterModel(rated_w=8000, lag_s=0)
            address = self._serve(kind, kind, inverter=self.panels[kind])
            lines.append(f'[[array]]\nkind = "inverter"\nrated_w = 8000\n{address}')
        for mode, kind in product(MODES_W, BATTERIES if has_limit else ()):
            cells = BatteryModel(capacity_wh=1e6, max_charge_w=4000, max_discharge_w=5000)
            self.cells[part := f"{mode}-{kind}"] = cells
            address = self._serve(part, kind, battery=cells, meter_w=_grid_w(cells))
            set_by_an_owner(kind, self.devices[part])
            lines.append(f"[[battery]]\n{RATINGS}\n{address}")
        self.found = self.settings()
        self.path = rig.folder / name / "site.toml"
        self.path.parent.mkdir()
        self.path.write_text("\n".join(lines))

    def powers_w(self):
        """Each device's true power, once it has settled."""
        for _ in range(3):
            for device in self.devices.values():
                device.act()
            for panels in self.panels.values():
                panels.step(1, SUN_W)
            for cells in self.cells.values():
                cells.step(1, LOAD_W)
        return {name: each.power_w for name, each in (self.panels | self.cells).items()}

    def settings(self):
        """Those that must end as they were found."""
        names = self.cells if self.has_limit else self.panels
        return {name: settings(self.devices[name]) for name in names}

    def _serve(self, name, kind, **parts):
        unit = len(self.rig.sim.devices) + 1
        self.devices[name] = self.rig.serve(unit, kind, **parts)
        where = f'host = "127.0.0.1", port = {self.rig.sim.port}, unit = {unit}, timeout_s = 5'
        return f'name = "{name}"\nmodbus = {{ {where}, profile = "{profile_for(kind)}" }}'


def _grid_w(cells):
    return lambda: LOAD_W - cells.power_w


def command_and_kill(sites):
    command = [sys.executable, "-m", commander.__name__, *(site.path for site in sites)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        assert process.stdout.readline() == "commanded\n"
        process.send_signal(signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL


def run_safe(site):
    result = fairsun("safe", site.path)
    assert result.exit_code == 0, result.output


def restart(site):
    controller = Controller(site.path)
    for _ in range(3):
        controller.serve()
    for bus in controller.devices.buses.values():
        bus.link.close()  # closing the devices would make them safe


def test_every_device_ends_safe_and_as_found_after_fairsun_safe_or_a_restart(rig):
    endings = {
        Site(rig, f"{ending.__name__}-{has_limit}", has_limit): ending
        for ending, has_limit in product([run_safe, restart], [True, False])
    }
    command_and_kill(endings)
    for site, ending in endings.items():
        commanded_w = dict.fromkeys(site.panels, LIMIT_W)
        commanded_w |= {name: MODES_W[name.split("-")[0]] for name in site.cells}
        if not site.has_limit:
            commanded_w["sma"] = SUN_W  # left alone, as its limit could not be put back
        assert site.powers_w() == pytest.approx(commanded_w, abs=3)

        ending(site)
        safe_w = dict.fromkeys(site.panels, FALLBACK_W if site.has_limit else SUN_W)
        safe_w |= dict.fromkeys(site.cells, LOAD_W)  # in its own mode
        assert site.powers_w() == pytest.approx(safe_w, abs=3), ending
        assert site.settings() == site.found, ending
