"""A grid in closed loop: the real coordinator and followers, over a poor network, on virtual time.

Sites answer late, carry their own loads and may import. Readings are noisy, and reach the
coordinator over the same lossy network as the prices.
"""

import random
from collections.abc import Mapping, Sequence
from datetime import UTC
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from drivers.hal import Finding, Message, MeterReading
from firmware.grid.coordinator.coordinator import Coordinator
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.follower.follower import GridFollower
from firmware.grid.settings import FollowerSettings, GossipSettings
from firmware.grid.tree import Floats
from firmware.values.limits import LimitSource
from hal_sim.devices.bus import MemoryBroker
from hal_sim.devices.faults import PartFault
from hal_sim.physics.delay import Delayed

_START_UTC_S = 1_750_000_000.0
_decode_reading = msgspec.json.Decoder(MeterReading).decode


class Impairments(NamedTuple):
    noise: float = 0.0  # of each reading, as a standard deviation
    loss: float = 0.0
    max_delay_s: float = 0.0
    site_delays_s: Sequence[float] = (1.0, 2.0, 3.0)  # dealt to the sites in turn


class RemoteMeter:
    """A meter at the far end of the network. Like a real one's, its readings carry no time."""

    def __init__(self, name: str, feeder: "Feeder") -> None:
        self.name = name
        self.working = True
        self.fault: PartFault | None = None
        self._sent: MeterReading | None = None
        self._reading: MeterReading | None = None
        self._bus = feeder.broker.connect()
        self._bus.subscribe(f"meter/{id(self)}", partial(self._receive, feeder))

    def measure(self, reading: MeterReading) -> None:
        self._sent = self.fault.distort(reading, self._sent) if self.fault else reading
        if self.working:
            self._bus.publish(f"meter/{id(self)}", msgspec.json.encode(self._sent))

    def read(self) -> MeterReading | None:
        return self._reading

    def health(self) -> Finding:
        return self._bus.health()

    def _receive(self, feeder: "Feeder", message: Message) -> None:
        self._reading = replace(_decode_reading(message.payload), at_s=feeder.now_s)


class Feeder:
    """Steps are one second. With `gossip` the sites share that limit, and nobody coordinates."""

    def __init__(
        self,
        grid: GridSettings,
        impairments: Impairments,
        *,
        seed: int = 0,
        fallback_w: float = 0.0,
        gossip: GossipSettings | None = None,
    ) -> None:
        self.grid, self.now_s, self.utc_s = grid, 0.0, _START_UTC_S
        self.tree = Layout(grid).tree
        self.nodes = np.array([self.tree.index(site.constraint) for site in grid.site])
        self.broker = MemoryBroker(
            self.clock, loss=impairments.loss, max_delay_s=impairments.max_delay_s, seed=seed
        )
        self.meters = {name: RemoteMeter(name, self) for name in self.tree.ids}
        self.site_buses = [self.broker.connect() for _ in grid.site]
        self.followers = [
            GridFollower(
                FollowerSettings(
                    constraint=None if gossip else site.constraint,
                    gossip=gossip,
                    weight=site.weight,
                    phase=site.phase,
                ),
                site_name=site.name,
                rated_w=site.rated_w,
                fallback_w=fallback_w,
                zone=UTC,
                bus=bus,
                clock=self.clock,
            )
            for site, bus in zip(grid.site, self.site_buses, strict=True)
        ]
        self.coordinators = [] if gossip else [self.new_coordinator()]
        self.export_w = np.zeros(len(grid.site))
        self.flow_w = np.zeros(len(self.tree))
        delays_s = impairments.site_delays_s
        dealt_s = [delays_s[index % len(delays_s)] for index in range(len(grid.site))]
        self._limits = [Delayed(fallback_w, delay_s) for delay_s in dealt_s]
        self._import_limits = [Delayed(0.0, delay_s) for delay_s in dealt_s]
        self._noise, self._random = impairments.noise, random.Random(seed)

    def clock(self) -> float:
        return self.now_s

    def new_coordinator(self) -> Coordinator:
        sensors = {name: [meter] for name, meter in self.meters.items()}
        return Coordinator(self.grid, sensors, self.broker.connect(), self.clock)

    def step(self, offered_w: Floats, other_load_w: Floats | float = 0.0) -> None:
        """Run a second. An offer is a site's solar less its load; other load is by constraint."""
        self.finish_step(offered_w, np.minimum(offered_w, self.limits_w(offered_w)), other_load_w)

    def limits_w(self, offered_w: Floats) -> Floats:
        """Begin a second: ask each follower, and return the limits in force after the delays."""
        return self._in_force_w(self.followers, self._limits, offered_w)

    def import_limits_w(self, wanted_w: Floats) -> Floats:
        sources = [each.imports for each in self.followers if each.imports]
        return self._in_force_w(sources, self._import_limits, wanted_w)

    def finish_step(
        self,
        offered_w: Floats,
        export_w: Floats,
        other_load_w: Floats | float = 0.0,
        *,
        metered: Mapping[str, MeterReading] | None = None,
    ) -> None:
        """End the second: record the exports, meter them, and run the coordinator's round.

        `metered` has true readings from a power flow, in place of sums without loss.
        """
        second = round(self.now_s)
        self.export_w = export_w
        self._record(1.0, offered_w, export_w)
        loads_w = self.tree.totals(
            np.arange(len(self.tree)), np.zeros(len(self.tree)) + other_load_w
        )
        self.flow_w = self.tree.totals(self.nodes, self.export_w) - loads_w
        for name, meter in self.meters.items():
            summed = MeterReading(self.now_s, -float(self.flow_w[self.tree.index(name)]))
            meter.measure(self._with_noise((metered or {}).get(name, summed)))
        self._advance_to(second + 0.5)
        if second % round(self.grid.round_s) == 0:
            for coordinator in self.coordinators:
                coordinator.step()
        self._advance_to(second + 1.0)

    def skip(self, seconds: float, offered_w: Floats) -> None:
        """Book a time in which nothing is curtailed, with the daemons' clock stopped."""
        self._record(seconds, offered_w, offered_w)

    def _record(self, step_s: float, offered_w: Floats, export_w: Floats) -> None:
        for follower, offer_w, site_w in zip(
            self.followers, offered_w.tolist(), export_w.tolist(), strict=True
        ):
            follower.record(self.utc_s, step_s, offer_w, site_w)
            if follower.imports:
                follower.imports.record(self.utc_s, step_s, -offer_w, -site_w)
        self.utc_s += step_s

    def _in_force_w(
        self, sources: Sequence[LimitSource], delays: list[Delayed[float]], offered_w: Floats
    ) -> Floats:
        in_force_w = []
        for source, delayed, offer_w in zip(sources, delays, offered_w.tolist(), strict=True):
            limit = source.allowance(self.now_s, self.utc_s, offer_w)
            delayed.set(limit.power_w if limit else np.inf)
            in_force_w.append(delayed.step(1.0))
        return np.array(in_force_w)

    def _with_noise(self, true: MeterReading) -> MeterReading:
        def noisy(value: float) -> float:
            return value * self._random.gauss(1, self._noise)

        return replace(
            true,
            power_w=noisy(true.power_w),
            phase_powers_w=tuple(map(noisy, true.phase_powers_w)),
            apparent_va=true.apparent_va and noisy(true.apparent_va),
        )

    def _advance_to(self, now_s: float) -> None:
        self.now_s = now_s
        self.broker.deliver()
