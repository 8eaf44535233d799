"""When a search is worth its cost."""

_CLEAR_EVERY_S = 300.0
_SHADED_EVERY_S = 40.0
_PEEK_EVERY_S = 4.0
_SOONEST_S = 1.0
_SHADE_MEMORY_S = 600.0
# Searches may spend these shares of the energy, and save up this many seconds of full output.
_CLEAR_SHARE = 0.001
_SHADED_SHARE = 0.012
_SAVINGS_S = 0.6


class SearchSchedule:
    def __init__(self) -> None:
        self.shaded = False
        self.on_lower_peak = False
        self.found_w = 0.0
        self.since_s = 0.0
        self._since_full_s = self._wary_s = 0.0
        self._credit_s = _SAVINGS_S
        self._highest_w = 0.0

    def advance(self, step_s: float) -> None:
        self.since_s += step_s
        self._since_full_s += step_s
        share = _CLEAR_SHARE
        if self._wary_s > 0:
            self._wary_s -= step_s
            share = _SHADED_SHARE
        if self._credit_s < _SAVINGS_S:
            self._credit_s += share * step_s

    def wants_search(self, panel_w: float) -> bool:
        """On a timer, or after a change that may have moved the global peak."""
        if panel_w > self._highest_w:
            self._highest_w = panel_w
        if self.since_s < _SOONEST_S:
            return False
        if self._since_full_s > _CLEAR_EVERY_S:
            return True
        if self._credit_s <= 0:
            return False
        if self._wary_s > 0 and self._since_full_s > _SHADED_EVERY_S:
            return True
        drop, rise = (0.9, 1.2) if self.shaded else (0.72, 1.6)
        return panel_w < drop * self._highest_w or panel_w > rise * self.found_w

    def wants_peek(self) -> bool:
        """A bypassed substring that comes back into the sun changes nothing at a lower peak."""
        return self.on_lower_peak and self.since_s > _PEEK_EVERY_S and self._credit_s > 0

    def spend(self, cost_s: float) -> None:
        self._credit_s = max(self._credit_s - cost_s, -2 * _SAVINGS_S)

    def record(self, found_w: float, shaded: bool, on_lower_peak: bool, full: bool) -> None:
        self.shaded, self.on_lower_peak = shaded, on_lower_peak
        self.since_s = 0.0
        if full or not on_lower_peak:
            self.found_w = self._highest_w = found_w
        if full:
            self._since_full_s = 0.0
        if shaded:
            self._wary_s = _SHADE_MEMORY_S
