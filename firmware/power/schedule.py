"""When a search is worth its cost."""

QUICK, THOROUGH = 1, 2

_SOONEST_S = 1.0
_DEEPEST_DEBT_S = 200.0  # of earnings, so that no debt puts off a search for long
_SHADE_MEMORY_S = 600.0
_CURRENT_MEMORY_S = 900.0
_MOST_PATIENCE_S = 20.0


class _Habit:
    """Searches may spend `share` of the energy, and save up `savings_s` of full output."""

    def __init__(self, quick_s: float, thorough_s: float, share: float, savings_s: float) -> None:
        self.quick_s = quick_s
        self.thorough_s = thorough_s
        self.share = share
        self.savings_s = savings_s


_CLEAR = _Habit(quick_s=300.0, thorough_s=300.0, share=0.0006, savings_s=0.05)
# A substring that comes back into the sun may change nothing at the present peak, so keep looking.
_WARY = _Habit(quick_s=3.0, thorough_s=150.0, share=0.012, savings_s=0.6)


class SearchSchedule:
    def __init__(self) -> None:
        self.since_s = 0.0
        self.mean_a = self.highest_a = 0.0
        self._habit = _CLEAR
        self._since_thorough_s = self._since_shade_s = self._since_move_s = 0.0
        self._credit_s = _CLEAR.savings_s
        self._highest_w = self._lowest_v = self._peak_v = 0.0

    @property
    def wary(self) -> bool:
        return self._habit is _WARY

    def note_peak(self, peak_v: float) -> None:
        """Where a search has left the tracker."""
        if abs(peak_v - self._peak_v) > 0.15 * peak_v:
            self._since_move_s = 0.0
        self._peak_v = peak_v

    def note_limited(self, panel_w: float, most_a: float) -> None:
        """A limit hides the peak's voltage and current, so any fall from it is suspect."""
        self._highest_w = max(panel_w, self._highest_w)
        self._lowest_v, self.highest_a = 0.0, most_a

    def advance(self, amps: float, step_s: float) -> None:
        self.since_s += step_s
        self._since_thorough_s += step_s
        self._since_shade_s += step_s
        self._since_move_s += step_s
        if self._since_shade_s > _SHADE_MEMORY_S:
            self._habit = _CLEAR
        self._credit_s = min(self._credit_s + self._habit.share * step_s, self._habit.savings_s)
        self.mean_a += 0.25 * (amps - self.mean_a)
        self.highest_a = max(amps, self.highest_a * (1 - step_s / _CURRENT_MEMORY_S))

    def due(self, peak_v: float) -> int:
        """The kind of search to make now, or 0."""
        panel_w, habit = peak_v * self.mean_a, self._habit
        if self.since_s < _SOONEST_S:
            self._highest_w = panel_w
            if self._since_thorough_s < _SOONEST_S:
                self._lowest_v = peak_v
            return 0
        self._highest_w = max(panel_w, self._highest_w)
        self._lowest_v = min(peak_v, self._lowest_v)
        if self._since_thorough_s > (habit if self._credit_s > 0 else _CLEAR).thorough_s:
            return THOROUGH
        # A cloud leaves the peak's voltage alone; shade on one substring raises it.
        suspect = habit is _WARY or peak_v > 1.04 * self._lowest_v
        dropped = panel_w < (0.8 if suspect else 0.5) * self._highest_w
        # Shade that has stood still for long is unlikely to move in the next few seconds.
        waited = self.since_s > habit.quick_s + min(0.04 * self._since_move_s, _MOST_PATIENCE_S)
        return QUICK if self._credit_s > 0 and (dropped or waited) else 0

    def spend(self, cost_s: float) -> None:
        self._credit_s = max(self._credit_s - cost_s, -_DEEPEST_DEBT_S * self._habit.share)

    def record(self, shaded: bool, thorough: bool) -> None:
        self.since_s = 0.0
        if thorough:
            self._since_thorough_s = 0.0
        if shaded:
            if self._habit is _CLEAR:
                self._habit, self._credit_s = _WARY, _WARY.savings_s
            self._since_shade_s = 0.0
