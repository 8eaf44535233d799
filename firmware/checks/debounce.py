"""A condition that counts only once it has lasted."""


class Debounce:
    """Turns on when a condition has held for `needed_s`, and off when it has failed as long.

    Time counts up while the condition holds and down while it fails, so one that holds most of
    the time also gets there.
    """

    def __init__(self, needed_s: float, recovery: float = 1.0) -> None:
        """`recovery` is how fast time counts down, beside how fast it counts up."""
        self._recovery = recovery
        self.is_on = False
        self._needed_s = needed_s
        self._held_s = 0.0

    @property
    def has_begun(self) -> bool:
        return self._held_s > 0

    def update(self, holds: bool | None, step_s: float) -> bool:
        """None is no evidence either way."""
        if holds:
            self._held_s = min(self._held_s + step_s, self._needed_s)
            self.is_on = self.is_on or self._held_s >= self._needed_s
        elif holds is not None and self._held_s:
            self._held_s = max(self._held_s - self._recovery * step_s, 0.0)
            self.is_on = self.is_on and self._held_s > 0
        return self.is_on

    def reset(self) -> None:
        self.is_on, self._held_s = False, 0.0
