"""A site that hears its operator, on a virtual clock, with its files in a real folder."""

import json
from itertools import count

from msgspec import structs

from firmware.operator.export import read_log
from hal_sim.world.surroundings import Surroundings
from hal_sim.world.virtual_site import VirtualSite
from tests.firmware.site.sites import LIVELY, METER, Steady, config_of, inverter

RIPPLE = """
[[operator.receiver]]
name = "ripple receiver"
contacts = { K1 = 5, K2 = 6, K3 = 16, K4 = 26 }
fallback = { export_pct = 10 }
table = [
  { closed = ["K1"] },
  { closed = ["K2"], export_pct = 60 },
  { closed = ["K3"], export_pct = 30 },
  { closed = ["K4"], generation_w = 0 },
]
"""
CONTROL_BOX = """
[[operator.receiver]]
name = "control box"
contacts = { S1 = 5, S2 = 6, W3 = 16 }
fallback = { export_pct = 0 }
table = [
  { closed = [] },
  { closed = ["S1"], export_pct = 60 },
  { closed = ["S2"], either = ["S1"], export_pct = 30 },
  { closed = ["W3"], either = ["S1", "S2"], export_pct = 0 },
]
"""


def gateway(fallback="export_w = 1500", more=""):
    return f"[operator.gateway]\nfallback = {{ {fallback} }}\n{more}\n"


_ids = count()


def command(utc_s, duration_s=60, **keys):
    return {
        "version": 1,
        "id": str(next(_ids)),
        "issued_utc_s": utc_s,
        "duration_s": duration_s,
        **keys,
    }


class Rig:
    """A 10 kW inverter that could make about 8 kW, and a home that uses 1 kW."""

    def __init__(self, folder, *pieces, closed=(), meter=METER, **sky):
        self.steady = Steady(**sky)
        self.config = structs.replace(config_of(inverter(), meter, *pieces), state_dir=folder)
        around = Surroundings(self.steady, start_s=12 * 3600, seed=0, measured_homes=[self.steady])
        self.virtual = VirtualSite(self.config, around, metering=LIVELY, hears_operator=True)
        self.closed = frozenset(closed)
        self._poll()

    @property
    def site(self):
        return self.virtual.site

    @property
    def limits(self):
        return self.site.operator

    @property
    def utc_s(self):
        return self.virtual._utc_s()

    def run(self, seconds):
        """Return the true export in each second."""
        exports_w = []
        for _ in range(seconds):
            self._poll()
            self.virtual.run(1)
            self.limits.write()
            exports_w.append(-self.virtual.grid_w)
        return exports_w

    def send(self, message, **options):
        payload = message if isinstance(message, bytes) else json.dumps(message).encode()
        answer = self.limits.gateway.accept(self.virtual.clock(), payload, **options)
        return self.limits.confirm(answer)

    def order(self, duration_s=60, **keys):
        answer = self.send(command(self.utc_s, duration_s, **keys))
        assert answer.ok, answer
        return answer

    def restart(self, down_s, *, cleanly):
        """Return the true export in each second without a daemon."""
        if cleanly:
            self.limits.close()
        self.virtual.shut_down(cleanly=cleanly)
        exports_w = []
        for _ in range(down_s):
            self.virtual.advance(1)
            exports_w.append(-self.virtual.grid_w)
        self.virtual.boot(None)
        return exports_w

    def log(self, event=None):
        entries, unreadable = read_log(self.config, None)
        assert not unreadable
        return [each for each in entries if event in (None, each.event)]

    def finding(self, part):
        return next(each for each in self.site.status.health if each.part == part)

    def _poll(self):
        for receiver in self.limits.receivers:
            receiver.take(
                self.virtual.clock(), self.closed.intersection(receiver.settings.contacts)
            )
