"""How often the operator's records may grow or be written."""

import math

_DAY_S = 86_400.0


class TokenBucket:
    def __init__(self, burst: float, per_day: float) -> None:
        self._burst = self._tokens = burst
        self._per_s = per_day / _DAY_S
        self._at_s = -math.inf

    def has_token(self, now_s: float) -> bool:
        self._tokens = min(self._tokens + max(now_s - self._at_s, 0) * self._per_s, self._burst)
        self._at_s = max(self._at_s, now_s)
        return self._tokens >= 1

    def take(self, now_s: float, *, or_borrow: bool = False) -> bool:
        """Return whether there was a token. What is borrowed delays the next one."""
        has_token = self.has_token(now_s)
        if has_token or or_borrow:
            self._tokens -= 1
        return has_token
