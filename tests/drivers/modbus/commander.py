"""A process that commands the devices of several site files until it is killed.

It opens them as the daemon does, on a virtual clock, as a flash battery waits for a steady command.
"""

import sys
from pathlib import Path

from drivers.devices import ModbusDevices
from drivers.modbus import link
from firmware.config.site import load_site
from firmware.hardware.parts import open_controlled

MODES_W = {"charge": -2048, "discharge": 1500, "hold": 0}
LIMIT_W = 4000


class Controller:
    def __init__(self, site):
        self.now_s = 0.0
        config = load_site(site)
        self.devices = ModbusDevices(site.parent, clock=lambda: self.now_s)
        self.batteries, self.inverters = open_controlled(config, self.devices)

    def command(self):
        """Each battery's name begins with its mode."""
        for battery in self.batteries:
            battery.command(MODES_W[battery.name.split("-")[0]])
        for inverter in self.inverters.values():
            inverter.set_limit(LIMIT_W)

    def serve(self):
        for bus in self.devices.buses.values():
            while bus.serve_next():
                pass
        self.now_s += 9


if __name__ == "__main__":
    link.pause = lambda _: None
    controllers = [Controller(Path(each)) for each in sys.argv[1:]]
    for controller in controllers * 5:
        controller.command()
        controller.serve()
    print("commanded", flush=True)
    sys.stdin.read()
