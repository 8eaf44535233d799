import json
from datetime import UTC

import numpy as np

from firmware.grid.coordinator.settings import ConstraintSettings, GridSettings, SiteEntry
from firmware.grid.follower.follower import GridFollower
from firmware.grid.settings import FollowerSettings
from hal_sim.world.feeder import Feeder, Impairments

UTC_S = 1_750_000_000
RATINGS_W = (4000, 8000, 12000)
SUNNY_W = (3600, 7200, 10800)
CLEAN = Impairments()
POOR = Impairments(noise=0.01, loss=0.2, max_delay_s=2)


def street(impairments=CLEAN, *, cap=None, weights=(1, 1, 1), gossip=None, **settings):
    """Three sites behind transformer T1, which takes 9 kW unless `cap` says otherwise."""
    constraint = ConstraintSettings(id="T1", **(cap or {"capacity_w": 9000}))
    sites = [
        SiteEntry(name=name, constraint="T1", rated_w=rated_w, weight=weight)
        for name, rated_w, weight in zip("abc", RATINGS_W, weights, strict=True)
    ]
    grid = GridSettings(constraint=(constraint,), site=tuple(sites), **settings)
    return Feeder(grid, impairments, fallback_w=500, gossip=gossip)


def run(feeder, seconds, offered_w=SUNNY_W, load_w=0.0):
    """The first constraint's flow in each second."""
    flows_w = []
    for _ in range(seconds):
        feeder.step(np.array(offered_w, dtype=float), load_w)
        flows_w.append(feeder.flow_w[0])
    return np.array(flows_w)


def follower(bus, clock, name="a", zone=UTC, **settings):
    return GridFollower(
        FollowerSettings(**(settings or {"constraint": "T1"})),
        site_name=name,
        rated_w=4000,
        fallback_w=500,
        zone=zone,
        bus=bus,
        clock=clock,
    )


def price(number, prices=(2.0,), **changes):
    """A price as sent `number` seconds into a run, with room to start at once."""
    message = {
        "v": 1,
        "run": "r1",
        "seq": number,
        "sent_s": number,
        "lifetime_s": 9,
        "constraint": "T1",
        "path": ["feeder F1", "transformer T1"][-len(prices) :],
        "prices": prices,
        "ramp": 1000,
    }
    return json.dumps(message | changes).encode()
