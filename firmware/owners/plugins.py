"""Running someone else's policy so that nothing it does can stall the cycle."""

import math
import threading
import time
from collections.abc import Callable
from numbers import Real

from msgspec import structs

from firmware.owners.policies import Solo
from firmware.owners.policy import Home, Policy, Request

_WAIT_FRACTION = 0.02  # of a step, for all plug-ins together
_LONGEST_WAIT_S = 5.0
_ANSWER_LASTS_S = 10.0


class Patience:
    """How much longer this cycle will wait. It is real time, even when the steps are simulated."""

    def __init__(self) -> None:
        self._left_s = 0.0
        self._last_s = -math.inf

    def renew(self, now_s: float, step_s: float) -> None:
        """A long step that books a past outage takes no time, and so earns no long wait."""
        passed_s, self._last_s = min(now_s - self._last_s, step_s), now_s
        self._left_s = min(passed_s * _WAIT_FRACTION, _LONGEST_WAIT_S)

    def wait_for(self, event: threading.Event) -> None:
        began_s = time.monotonic()
        event.wait(max(self._left_s, 0.0))
        self._left_s -= time.monotonic() - began_s


class Guarded:
    """A plug-in on a thread of its own. A late answer serves briefly, then `solo` stands in."""

    def __init__(self, load: Callable[[], Callable[[], Policy]], patience: Patience) -> None:
        self.fault: str | None = None
        self._load = load
        self._patience = patience
        self._policy: Policy | None = None
        self._idle = threading.Event()
        self._idle.set()
        self._clock_s = 0.0
        # When the question was put, and the request or what went wrong.
        self._answer: tuple[float, Request | str] | None = None

    def decide(self, home: Home) -> Request:
        if self._idle.is_set():
            self._idle.clear()
            arguments = home, self._clock_s
            threading.Thread(target=self._ask, args=arguments, name="policy", daemon=True).start()
            self._patience.wait_for(self._idle)
        asked_s, answer = self._answer or (0.0, None)
        if self._clock_s - asked_s > _ANSWER_LASTS_S:
            answer = "it takes too long to decide"
        self._clock_s += home.step_s
        self.fault = answer if isinstance(answer, str) else None
        return answer if isinstance(answer, Request) else Solo().decide(home)

    def _ask(self, home: Home, asked_s: float) -> None:
        answer: Request | str
        try:
            if self._policy is None:
                self._policy = self._load()()
            answer = _checked(self._policy.decide(home))
        except BaseException as error:  # a plug-in may even call sys.exit
            answer = _describe(error)
        self._answer = asked_s, answer
        self._idle.set()


def _checked(answer: object) -> Request | str:
    """A copy made of plain floats, so that none of the plug-in's code runs on the cycle."""
    if not isinstance(answer, Request):
        return f"it returned {type(answer).__name__}, not a Request"
    powers_w = {}
    for field in structs.fields(Request):
        if field.name.endswith("_w"):
            power_w = getattr(answer, field.name)
            if not isinstance(power_w, Real) or power_w != power_w:
                return f"its `{field.name}` is not a number"
            powers_w[field.name] = float(power_w)
    return Request(**powers_w, curtail=bool(answer.curtail))


def _describe(error: BaseException) -> str:
    try:
        return f"it raised {type(error).__name__}: {error}"[:200]
    except Exception:
        return f"it raised {type(error).__name__}"
