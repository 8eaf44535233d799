"""A bought inverter: it tracks perfectly, and obeys a limit after a delay and a short lag."""

import math

from hal_sim.physics.delay import Delayed


class InverterModel:
    def __init__(
        self,
        *,
        rated_w: float,
        delay_s: float = 0.0,
        lag_s: float = 0.3,
        limit_w: float | None = None,
    ) -> None:
        self.rated_w = rated_w
        self.limit_w = self._clipped_w(limit_w)  # as last commanded; it may not be in force yet
        self.power_w = 0.0
        self.energy_wh = 0.0
        self._lag_s = lag_s
        self._delayed_limit_w = Delayed(self.limit_w, delay_s)

    def set_limit(self, limit_w: float | None) -> None:
        self.limit_w = self._clipped_w(limit_w)
        self._delayed_limit_w.set(self.limit_w)

    def step(self, step_s: float, available_w: float) -> None:
        target_w = min(available_w, self._delayed_limit_w.step(step_s))
        remaining = math.exp(-step_s / self._lag_s) if self._lag_s else 0.0
        self.power_w = min(target_w + (self.power_w - target_w) * remaining, available_w)
        self.energy_wh += self.power_w * step_s / 3600

    def _clipped_w(self, limit_w: float | None) -> float:
        return self.rated_w if limit_w is None else min(max(limit_w, 0.0), self.rated_w)
