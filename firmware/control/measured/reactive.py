"""Each phase's reactive power, estimated from a meter that gives only the site's apparent power."""

import math
from collections.abc import Sequence

from firmware.checks.debounce import Debounce
from firmware.config.site import SiteConfig
from firmware.config.site_tables import InverterSettings
from firmware.control.snapshot import Snapshot, plausible_volts

# Cycles in which a meter must show that it adds vectors. Fewer could be a load that switched
# between two of its registers.
_VECTOR_CYCLES = 5
_BELOW, _BELOW_W = 0.98, 50.0  # what is less than the phases' watts, beyond the meter's rounding
# The most vars a watt that homes are taken to draw, a power factor of 0.9. More lays an inverter's
# volt-var on them; less misses a motor.
_HOMES_VAR_PER_W = 0.5
_BISECTIONS = 12


def other_side(apparent_va: float, side: float) -> float:
    """Return the reactive power that goes with an active power, or the reverse; 0 if none can."""
    return math.sqrt(max(apparent_va * apparent_va - side * side, 0.0))


class ReactiveEstimate:
    """It may be the homes' or the inverters', so each phase is given the greater of the two.

    A meter's apparent power is its phases' vector sum, or the sum of their magnitudes. Only the
    first can be less than the sum of their watts, which gives it away.
    """

    def __init__(self, config: SiteConfig) -> None:
        self._arrays = config.array
        self._adds_vectors = Debounce(_VECTOR_CYCLES)

    def update(
        self, snapshot: Snapshot, imports_w: Sequence[float], apparent_va: float | None
    ) -> list[float]:
        """Return the magnitude on each phase."""
        if not apparent_va:
            return [0.0] * len(imports_w)
        if not self._adds_vectors.is_on:
            active_w = sum(map(abs, imports_w))
            self._adds_vectors.update(apparent_va < _BELOW * active_w - _BELOW_W, 1.0)
        homes_var = self._divide(apparent_va, imports_w, [abs(each) for each in imports_w])
        if not any(ratings_w := self._inverters_w(snapshot, imports_w)):
            return homes_var
        inverters_var = self._divide(apparent_va, imports_w, ratings_w)
        return [
            max(inverters, min(homes, _HOMES_VAR_PER_W * import_w))
            for inverters, homes, import_w in zip(inverters_var, homes_var, imports_w, strict=True)
        ]

    def _divide(
        self, apparent_va: float, imports_w: Sequence[float], weights: Sequence[float]
    ) -> list[float]:
        """Return the vars, in these proportions, that would make the meter read as it does."""
        shares = [each / (sum(weights) or 1.0) for each in weights]
        total_var = other_side(apparent_va, sum(imports_w))
        if not self._adds_vectors.is_on:
            least_var = 0.0
            for _ in range(_BISECTIONS):
                var = (least_var + total_var) / 2
                sum_va = sum(map(math.hypot, imports_w, [var * each for each in shares]))
                least_var, total_var = (
                    (var, total_var) if sum_va < apparent_va else (least_var, var)
                )
        return [total_var * each for each in shares]

    def _inverters_w(self, snapshot: Snapshot, imports_w: Sequence[float]) -> list[float]:
        """Return the rating of the running inverters on each phase.

        One with no `phase` that does not give three voltages is taken to be where the export is.
        """
        count = len(imports_w)
        ratings_w = [0.0] * count
        for array, reading in zip(self._arrays, snapshot.arrays, strict=False):
            if not (reading and reading.power_w > 0):
                continue
            phase = array.phase if isinstance(array, InverterSettings) else None
            weights = [max(-each, 0.0) for each in imports_w]
            if isinstance(phase, int):
                weights = [float(index + 1 == phase) for index in range(count)]
            elif phase == "all" or len(plausible_volts(reading.phase_voltages_v)) == 3:
                weights = [1.0] * count
            weights = weights if any(weights) else [1.0] * count
            for index, weight in enumerate(weights):
                ratings_w[index] += array.rated_w * weight / sum(weights)
        return ratings_w
