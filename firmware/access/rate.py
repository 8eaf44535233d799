"""How often one caller may ask, over HTTP or MQTT."""

from collections.abc import Hashable

from drivers.hal import Clock

BURST = 400.0
POINTS_PER_S = 40.0
CHANGE_COST = 20.0  # so a burst of twenty changes, then two a second
LIMIT_COST = 5.0  # of an operator's command: a gateway may renew each kind twice a second
MAX_CALLERS = 1024


class RateLimit:
    """A leaky bucket for each caller. A request costs points; reading the status costs one."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._spent: dict[Hashable, tuple[float, float]] = {}

    def allows(self, caller: Hashable, cost: float) -> bool:
        now_s = self._clock()
        spent, at_s = self._spent.pop(caller, (0.0, now_s))
        spent = max(0.0, spent - (now_s - at_s) * POINTS_PER_S)
        allowed = spent + cost <= BURST
        self._spent[caller] = (spent + cost if allowed else spent, now_s)
        if len(self._spent) > MAX_CALLERS:
            del self._spent[next(iter(self._spent))]  # the one that has been quiet longest
        return allowed
