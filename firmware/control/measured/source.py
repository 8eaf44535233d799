"""What the measured limits share: recent flow, an integral trim, expiry and health."""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import Literal, NamedTuple

from drivers.hal import Finding
from firmware.checks.debounce import Debounce
from firmware.config.site import SiteConfig
from firmware.control.balance import delay_s
from firmware.control.export_loop import SKEW_S
from firmware.control.snapshot import DETAILS_MAX_AGE_S, MAX_AGE_S, Snapshot
from firmware.control.trim import Trim
from firmware.values.limits import Lease, Limit

Direction = Literal["export", "import"]

# The part of a limit on phases or kVA to aim at. More lets the error of a class 1 meter, and the
# noise of several registers, carry the flow over; less wastes the connection.
AIM = 0.99
# Seconds for which a limit outlives its readings. Less falls back for one failed request; more
# runs blind for longer.
_LIFETIME_S = 3.0
# Seconds for which something must be amiss before a warning. Less warns at every start.
_WARN_AFTER_S = 20.0


class Room(NamedTuple):
    """The flow at the moment of a measurement, and the flow that would just meet the limit."""

    flow_w: float
    limit: Limit


class MeasuredLimit(ABC):
    """A `LimitSource` that must `observe` each snapshot before it is asked.

    Its allowance is the flow at the moment of a measurement, plus the headroom that the
    measurement shows. So a late reading or a slow device causes no wind-up.
    """

    lowest_w = -math.inf  # below zero, it asks for flow the other way

    def __init__(self, config: SiteConfig, kind: Direction, part: str, reading: str) -> None:
        """`part` names it in the status, and `reading` names what it cannot do without."""
        self.kind: Direction = kind
        self.part = part
        self.settings = config.export if kind == "export" else config.imports
        self._reading = reading
        self._fallback_w = self.settings.safe_w or 0.0
        self._lease = Lease(Limit(self._fallback_w, f"the fallback limit, with no {reading}"))
        slowest_s = max(map(delay_s, config.array)) + (config.meter.held_s if config.meter else 0)
        # The import loop has a trim of its own.
        self._trim = Trim(config.rated_w if kind == "export" else 0.0, slowest_s)
        self._flows: deque[tuple[float, float]] = deque()  # when measured, and the watts
        self._asked: deque[tuple[float, float]] = deque()  # when, and the limit before its trim
        self._settle_s = SKEW_S + slowest_s
        self._is_blind = Debounce(_WARN_AFTER_S, recovery=4.0)
        self._is_helpless = Debounce(_WARN_AFTER_S + slowest_s)
        self._trouble: Finding | None = None
        self._observed_s: float | None = None

    @abstractmethod
    def room(self, snapshot: Snapshot) -> Room | None:
        """Return what the snapshot allows, or None if it lacks the reading."""

    @abstractmethod
    def remedy(self) -> str:
        """Return what to do about a missing reading."""

    def trouble(self, snapshot: Snapshot) -> Finding | None:
        """Return a warning, if the limit is passed in a way that the site cannot mend."""
        return None

    def observe(self, snapshot: Snapshot) -> None:
        now_s = snapshot.now_s
        step_s = now_s - (now_s if self._observed_s is None else self._observed_s)
        self._observed_s = now_s
        self._remember_flow(snapshot)
        if room := self.room(snapshot):
            power_w = max(room.limit.power_w, self.lowest_w)
            power_w -= self._trim.update(now_s, room.flow_w - self._mean_asked_w(now_s, power_w))
            limit = Limit(max(power_w, self.lowest_w), room.limit.source)
            self._lease.renew(limit, now_s + _LIFETIME_S)
        self._is_blind.update(room is None, step_s)
        trouble = self.trouble(snapshot) if room else None
        self._is_helpless.update(trouble is not None, step_s)
        self._trouble = trouble or self._trouble

    def allowance(self, now_s: float, utc_s: float, offered_w: float) -> Limit | None:
        return self._lease.limit(now_s, offered_w)

    def record(self, *_: object, **__: object) -> None:  # noqa: B027
        """It learns from snapshots instead."""

    def health(self) -> Finding:
        if self._is_blind.is_on:
            return self._blindness()
        if self._is_helpless.is_on and self._trouble:
            return self._trouble
        return Finding(self.part, "ok", f"Following the {self._reading}.")

    def probe(self, snapshot: Snapshot) -> Finding:
        """Return its health on one snapshot alone, with no patience for a missing reading."""
        self._remember_flow(snapshot)
        return self.health() if self.room(snapshot) else self._blindness()

    def _blindness(self) -> Finding:
        held = f"{self.kind} is held to {self._fallback_w / 1000:.1f} kW"
        message = f"There is no {self._reading}, so {held}."
        return Finding(self.part, "warning", message, self.remedy())

    def flows_w(self, from_s: float, until_s: float) -> list[float]:
        """Return the flows measured in a span, or else the one that is nearest to its end."""
        within_w = [power_w for at_s, power_w in self._flows if from_s <= at_s <= until_s]
        return within_w or [min(self._flows, key=lambda each: abs(each[0] - until_s))[1]]

    def _mean_asked_w(self, now_s: float, power_w: float) -> float:
        """Return what the flow should be by now, if the limit binds and the devices are exact."""
        asked = self._asked
        asked.append((now_s, power_w))
        while asked[0][0] < now_s - 2 * self._settle_s:
            asked.popleft()
        return sum(each_w for _, each_w in asked) / len(asked)

    def _remember_flow(self, snapshot: Snapshot) -> None:
        """Between a slow meter's readings the snapshot has an estimate, which is left out."""
        flows, at_s = self._flows, snapshot.grid.at_s if snapshot.grid else snapshot.now_s
        if not flows or at_s != flows[-1][0]:
            flows.append((at_s, snapshot.delivered_w(self.kind)))
        while flows[0][0] < at_s - DETAILS_MAX_AGE_S - 2 * MAX_AGE_S:
            flows.popleft()
