"""Generated weather: a summer sun with passing clouds."""

import math

from hal_sim.physics.noise import drift

_SUNRISE_H = 5.5
_DAYLIGHT_H = 14.0
_NOON_W_M2 = 980.0
_CLOUD_TRANSMITS = 0.3
_CLOUD_EDGE = 0.06  # of the thickness range: an edge passes in some tens of seconds


class GeneratedSky:
    """`local_s` counts from any local midnight. `cloudiness` is 0 (clear) to 1 (overcast)."""

    def __init__(self, seed: int, cloudiness: float = 0.3) -> None:
        self._seed = seed
        self._cloudiness = cloudiness

    def irradiance_w_m2(self, local_s: float) -> float:
        daylight = (local_s / 3600 % 24 - _SUNRISE_H) / _DAYLIGHT_H
        if not 0 < daylight < 1:
            return 0.0
        clear_w_m2 = _NOON_W_M2 * math.pow(math.sin(math.pi * daylight), 1.3)
        gap = 0.7 * drift(self._seed, local_s / 420) + 0.3 * drift(self._seed + 1, local_s / 70)
        cover = min(max((self._cloudiness - gap) / _CLOUD_EDGE, 0.0), 1.0)
        return clear_w_m2 * (1 - cover * (1 - _CLOUD_TRANSMITS))

    def air_c(self, local_s: float) -> float:
        warmest_h = 15
        return 18 + 5 * math.cos((local_s / 3600 - warmest_h) * math.tau / 24)
