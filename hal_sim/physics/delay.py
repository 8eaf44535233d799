"""The time a device takes to act on a command."""

from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")


class Delayed(Generic[T]):
    """A value that takes effect `delay_s` after it is set."""

    def __init__(self, value: T, delay_s: float) -> None:
        self._value = value
        self._delay_s = delay_s
        self._now_s = 0.0
        self._pending: deque[tuple[float, T]] = deque()

    def set(self, value: T) -> None:
        self._pending.append((self._now_s + self._delay_s, value))

    def step(self, step_s: float) -> T:
        """The value in force over the coming step, taken at the step's middle."""
        while self._pending and self._pending[0][0] <= self._now_s + step_s / 2:
            self._value = self._pending.popleft()[1]
        self._now_s += step_s
        return self._value
