"""A limit on apparent power."""

from firmware.config.site import SiteConfig
from firmware.control.measured.reactive import other_side
from firmware.control.measured.source import AIM, Direction, MeasuredLimit, Room
from firmware.control.snapshot import Snapshot
from firmware.values.limits import Limit


class ApparentLimit(MeasuredLimit):
    """Allows the active power that the reactive power leaves room for.

    Some meters add their phases as vectors and some as magnitudes. Either way it is the meter's
    own figure that is held.
    """

    lowest_w = 0.0

    def __init__(self, config: SiteConfig, kind: Direction) -> None:
        super().__init__(config, kind, f"{kind} kVA limit", "reading of apparent power")
        self._limit_va = self.settings.limit_va or 0.0
        self._source = f"the site's {self._limit_va / 1000:g} kVA limit"

    def remedy(self) -> str:
        return "Use a grid meter that gives apparent power, or set `limit_w` instead."

    def room(self, snapshot: Snapshot) -> Room | None:
        grid = snapshot.grid_details
        if grid is None or grid.apparent_va is None:
            return None
        at_s = grid.at_s - grid.details_age_s
        flow_w = self.flows_w(at_s, at_s)[-1]
        if grid.apparent_va < abs(flow_w) / 2:  # as from a register that the meter never fills
            return None
        most_w = other_side(AIM * self._limit_va, other_side(grid.apparent_va, flow_w))
        return Room(flow_w, Limit(most_w, self._source))
