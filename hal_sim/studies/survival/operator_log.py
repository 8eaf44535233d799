"""What the log of an operator's limits writes in a day, with a gateway that sends each second."""

from pathlib import Path
from random import Random

import msgspec
from msgspec import Struct

from drivers.settings import parse_settings
from firmware.config.operator import KINDS
from firmware.config.site import SiteConfig
from firmware.operator.limits import OperatorLimits
from firmware.operator.messages import LimitCommand
from firmware.site.wall_clock import WallClock
from firmware.traces.clock import DAY_S
from hal_sim.devices.direct import VirtualClock
from hal_sim.studies.processes import bytes_written
from hal_sim.world.virtual_site import MIDNIGHT_UTC_S

# With no safe limit, every command is one that a restart must not lift.
_SITE = """
array = [{ kind = "converter", name = "roof", rated_w = 10000 }]
operator.gateway.fallback = {}
"""
PACES_S = {"never": DAY_S, "every 5 minutes": 300.0, "every second": 1.0}


class LogDay(Struct):
    written_mb: float
    log_mb: float


def measure_log_day(folder: Path, change_every_s: float) -> LogDay:
    """Each kind of limit takes a new random value at that pace. The flows are random too."""
    config = parse_settings(_SITE, SiteConfig, source="the study's site")
    config = msgspec.structs.replace(config, state_dir=folder)
    clock, dice = VirtualClock(0.0), Random(0)
    dates = WallClock(clock, lambda: MIDNIGHT_UTC_S + clock(), lambda: True)
    limits, before = OperatorLimits(config, clock, dates), bytes_written()
    assert limits.gateway
    for second in range(round(DAY_S)):
        if second % change_every_s == 0:
            export_w, generation_w, import_w = (dice.randrange(10_000) for _ in KINDS)
        command = LimitCommand(str(second), 1, dates.utc_s(), 60, export_w, generation_w, import_w)
        limits.confirm(limits.gateway.accept(clock(), msgspec.json.encode(command)))
        limits.observe(clock(), dates.utc_s(), {kind: dice.uniform(0, 5000) for kind in KINDS})
        limits.write()
        clock.now_s += 1
    limits.close()
    size = sum(path.stat().st_size for path in folder.iterdir())
    return LogDay((bytes_written() - before) / 1e6, size / 1e6)
