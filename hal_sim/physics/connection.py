"""A site's connection to the grid: its phases, and the voltage that their flows make.

The drop is linear in active and reactive power, and phases do not couple through the neutral.
"""

import math
from collections.abc import Iterable

_NOMINAL_V = 230.0
_LEAST_V = 1.0  # where a load far too large for its line would take the linear drop below zero
_X_OVER_R = 0.4  # a low-voltage cable's reactance beside its resistance
# Volt-var, as IEEE 1547's default for category B: from nothing at 1.02 per unit to 44 % of the
# rating at 1.08, and 90 % of a step in 5 s.
_VAR_FROM_PU, _VAR_FULL_PU, _VAR_OF_RATING, _VAR_LAG_S = 1.02, 1.08, 0.44, 5 / math.log(10)

OnPhase = tuple[int | str | None, float]
"""Watts, and their phase from 1 to 3. Anything else spreads them over all."""


class Connection:
    """Flows are positive towards the homes. The lists have one value a phase."""

    def __init__(self, phases: int, supply_v: float, volts_per_kw: float) -> None:
        self.supply_v = supply_v
        self.volts_per_kw = volts_per_kw
        self.powers_w = [0.0] * phases
        self.reactive_var = [0.0] * phases

    @property
    def voltages_v(self) -> list[float]:
        return [
            max(self.supply_v - self.volts_per_kw * (power_w + _X_OVER_R * var) / 1000, _LEAST_V)
            for power_w, var in zip(self.powers_w, self.reactive_var, strict=True)
        ]

    @property
    def apparent_va(self) -> float:
        """The phases' vector sum."""
        return math.hypot(sum(self.powers_w), sum(self.reactive_var))

    @property
    def currents_a(self) -> list[float]:
        flows = zip(self.powers_w, self.reactive_var, self.voltages_v, strict=True)
        return [math.hypot(power_w, var) / volts for power_w, var, volts in flows]

    def step(self, step_s: float, flows: Iterable[OnPhase], volt_var: Iterable[OnPhase]) -> None:
        """`volt_var` has the rating of each inverter that is running with volt-var on."""
        self.powers_w = self._by_phase(flows)
        if not any(ratings_w := self._by_phase(volt_var)) and not any(self.reactive_var):
            return
        # Short steps, or the curve's gain on a weak line would swing where an inverter does not.
        steps = min(math.ceil(step_s / 0.25), 40)
        moved = 1 - math.exp(-min(step_s / steps, 0.25) / _VAR_LAG_S)
        for _ in range(steps):
            self.reactive_var = [
                var + moved * (rated_w * _absorbed(volts) - var)
                for var, rated_w, volts in zip(
                    self.reactive_var, ratings_w, self.voltages_v, strict=True
                )
            ]

    def _by_phase(self, flows: Iterable[OnPhase]) -> list[float]:
        count = len(self.powers_w)
        phases_w, spread_w = [0.0] * count, 0.0
        for phase, power_w in flows:
            if isinstance(phase, int):
                phases_w[(phase - 1) % count] += power_w
            else:
                spread_w += power_w / count
        return [each + spread_w for each in phases_w]


def _absorbed(volts: float) -> float:
    along = (volts / _NOMINAL_V - _VAR_FROM_PU) / (_VAR_FULL_PU - _VAR_FROM_PU)
    return _VAR_OF_RATING * min(max(along, 0.0), 1.0)
