"""The gateway's commands over MQTT. The broker's ACL keeps their topic to the gateway's login."""

import math
from collections import deque

import msgspec

from drivers.hal import Clock, Message, MessageBus
from firmware.access.rate import LIMIT_COST, RateLimit
from firmware.operator.gateway import Gateway
from firmware.operator.limits import OperatorLimits
from firmware.operator.messages import Acknowledgement
from firmware.remote import topics

_MOST_WAITING = 100  # answers; more than a burst that the rate limit allows
_STATE_EVERY_S = 5.0


class GatewayLink:
    """A command acts at once, on the bus's thread. Only its answer waits for the disk."""

    def __init__(
        self, site: str, limits: OperatorLimits, gateway: Gateway, bus: MessageBus, clock: Clock
    ) -> None:
        self._site = site
        self._limits = limits
        self._gateway = gateway
        self._bus = bus
        self._clock = clock
        self._rate = RateLimit(clock)
        self._answers: deque[Acknowledgement] = deque(maxlen=_MOST_WAITING)
        self._shown: object = None
        self._due_s = -math.inf
        bus.subscribe(topics.operator_topic(site, "command"), self._receive)

    def answer(self) -> None:
        """Call from one thread, which may wait for the disk."""
        while self._answers:
            answer = self._limits.confirm(self._answers.popleft())
            topic = topics.operator_topic(self._site, "reply")
            self._bus.publish(topic, msgspec.json.encode(answer))

    def publish_state(self) -> None:
        """Call after each cycle. It is sent when a limit or its verdict changes, and every 5 s."""
        if (status := self._limits.status) is None:
            return
        shown = [(each.source, each.kind, each.limit_w, each.is_within) for each in status.limits]
        if shown != self._shown or self._clock() >= self._due_s:
            self._shown, self._due_s = shown, self._clock() + _STATE_EVERY_S - 0.5  # cycles jitter
            topic = topics.operator_topic(self._site, "state")
            self._bus.publish(topic, msgspec.json.encode(status))

    def _receive(self, message: Message) -> None:
        if not message.payload:  # it only clears a retained one
            return
        if self._rate.allows("commands", LIMIT_COST):
            answer = self._gateway.accept(self._clock(), message.payload, retained=message.retained)
            self._answers.append(answer)
            return
        answer = self._gateway.refuse("too_many", "Too many commands. Wait a moment.")
        if self._rate.allows("refusals", 40 * LIMIT_COST):  # a flood is not answered in kind
            self._answers.append(answer)
