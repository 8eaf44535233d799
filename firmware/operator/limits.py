"""All of a site's limits from its grid operator, as the site cycle and the gateway meet them."""

import logging
import math
from collections.abc import Sequence

from msgspec import Struct, structs

from drivers.hal import Clock, Finding
from firmware.config.operator import GATEWAY, KINDS, OUTPUT_KINDS, Limits, narrowest
from firmware.config.site import SiteConfig
from firmware.operator.compliance import Flows
from firmware.operator.gateway import Dates, Gateway
from firmware.operator.holds import Hold
from firmware.operator.messages import Acknowledgement
from firmware.operator.receiver import Receiver
from firmware.operator.recorder import Recorder
from firmware.operator.status import OperatorStatus, Order, OrderStatus
from firmware.values.limits import Limit, LimitKind, LimitSource

log = logging.getLogger(__name__)

# A flow this far above its limit counts as within it: a part of the rating, and at least so many
# watts. Less counts a meter's noise against the site; more hides a real excess.
_TOLERANCE, _LEAST_TOLERANCE_W = 0.01, 20.0
# Seconds for which a flow may stay above a limit before the status says so. Less is raised by
# every step of a slow inverter.
_OVER_S = 60.0
_REMEDY = "See the other findings, and look for a source that the site file lacks."


class _Source(Struct, frozen=True):
    """One kind of limit from one receiver or gateway, as a `LimitSource`."""

    kind: LimitKind
    origin: Receiver | Gateway

    def allowance(self, now_s: float, utc_s: float, offered_w: float) -> Limit | None:
        return self.origin.allowance(self.kind, now_s, offered_w)

    def record(self, *_: object, **__: object) -> None:
        """`OperatorLimits.observe` hears of every step, also one that was not measured."""


class OperatorLimits:
    """The cycle asks the `sources`, then calls `observe`. Only `write` and its users wait."""

    def __init__(self, config: SiteConfig, clock: Clock, dates: Dates) -> None:
        settings = config.operator
        assert settings
        rated_w = config.operator_rated_w
        self._clock = clock
        tolerance_w = max(_TOLERANCE * rated_w, _LEAST_TOLERANCE_W)
        self._recorder = recorder = Recorder(config.state_dir, tolerance_w, dates)
        self.unwritten = recorder.unwritten
        self.receivers = [Receiver(each, rated_w) for each in settings.receiver]
        self.gateway = None
        if gateway := settings.gateway:
            holds = recorder.saved_holds
            if recorder.damage:  # any limit may have been in force
                holds = [_unknown_hold(kind, gateway.longest_s) for kind in gateway.kinds]
            self.gateway = Gateway(
                gateway, rated_w, holds, clock(), dates, was_heard=recorder.ended_well(GATEWAY)
            )
        self._origins: Sequence[Receiver | Gateway] = [
            *self.receivers,
            *filter(None, [self.gateway]),
        ]
        self.sources: list[LimitSource] = [
            _Source(kind, each) for each in self._origins for kind in KINDS if kind in each.kinds
        ]
        self.status: OperatorStatus | None = None
        self._at_fault: set[str] = set()
        self._over_since_s: dict[LimitKind, float] = {}

    def standing_w(self) -> Limits:
        """Return the limits for a time with no daemon: the safe ones, or lower ones in force."""
        return narrowest(*(each.standing_w(self._clock()) for each in self._origins))

    def arrays_fallback_w(self) -> float:
        """Return the same as a limit on the arrays, which then cannot count on any load."""
        standing_w = self.standing_w()
        return min(standing_w.get(kind, math.inf) for kind in OUTPUT_KINDS)

    def orders(self, now_s: float) -> list[Order]:
        return [order for each in self._origins for order in each.orders(now_s)]

    def observe(self, now_s: float, utc_s: float, flows_w: Flows) -> OperatorStatus:
        orders = self.orders(now_s)
        self._recorder.record(now_s, utc_s, orders, flows_w)
        limits = [self._judged(order, flows_w[order.kind]) for order in orders]
        self._over_since_s = {
            each.kind: self._over_since_s.get(each.kind, now_s)
            for each in limits
            if each.is_within is False and each.kind in OUTPUT_KINDS  # import has its own finding
        }
        self._log_faults(now_s)
        refused = dict(self.gateway.refused) if self.gateway else {}
        self.status = OperatorStatus(utc_s=utc_s, limits=limits, refused=refused)
        return self.status

    def health(self) -> list[Finding]:
        now_s = self._clock()
        findings = [*(each.health(now_s) for each in self._origins), self._recorder.health()]
        for kind, since_s in self._over_since_s.items():
            if now_s - since_s >= _OVER_S:
                message = f"{kind.capitalize()} has been above it for over a minute."
                findings.append(Finding("operator's limit", "fault", message, _REMEDY))
        return findings

    def write(self) -> bool:
        """Write what is due, and return whether a restart would now lift no commanded limit."""
        return self._recorder.write(self._clock(), self._holds)

    def confirm(self, answer: Acknowledgement) -> Acknowledgement:
        """Return the answer to a command, once the command is on disk."""
        return structs.replace(answer, saved=self.write()) if answer.ok else answer

    def close(self) -> None:
        """Call it once no more commands can come."""
        now_s, gateway = self._clock(), self.gateway
        self._recorder.write(
            now_s, lambda: gateway.exact_holds(now_s) if gateway else [], is_last=True
        )

    def _log_faults(self, now_s: float) -> None:
        findings = (each.health(now_s) for each in self._origins)
        faults = {each.part: each for each in findings if each.level == "fault"}
        for part in faults.keys() - self._at_fault:
            log.warning("%s: %s %s", part, faults[part].message, faults[part].remedy)
        for part in self._at_fault - faults.keys():
            log.info("%s: is heard again.", part)
        self._at_fault = set(faults)

    def _holds(self) -> list[Hold]:
        return self.gateway.holds(self._clock()) if self.gateway else []

    def _judged(self, order: Order, flow_w: float | None) -> OrderStatus:
        is_within = None
        if flow_w is not None:
            is_within = self._recorder.compliance.is_within(flow_w, order.limit_w)
        return OrderStatus(**structs.asdict(order), flow_w=flow_w, is_within=is_within)


def _unknown_hold(kind: LimitKind, longest_s: float) -> Hold:
    return Hold(
        kind=kind,
        limit_w=0.0,
        duration_s=longest_s,
        until_utc_s=None,
        issued_utc_s=0.0,
        reference="the last command could not be read",
    )
