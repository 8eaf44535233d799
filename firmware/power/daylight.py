"""When to sleep and when to wake."""

from firmware.power.config import PowerConfig

_SLEEP_FRACTION = 0.0015  # of the rating
_WAKE_FRACTION = 0.003
_SLEEP_AFTER_S = 30.0
_TRIAL_S = 5.0
_BRIGHTER = 1.03  # the open-circuit voltage rises this much when the light doubles
_BRIGHT_FOR_S = 2.0
_RETRY_S = 300.0
_NIGHT_S = 3600.0


class Daylight:
    """Panels show a voltage long before they give power, so each waking is a short trial."""

    def __init__(self, config: PowerConfig) -> None:
        self.awake = True
        self._rated_w = config.rated_w
        self._wake_v = 1.2 * config.min_panel_v
        self._mean_w = self._dim_s = self._night_s = 0.0
        self._on_trial = True
        self._asleep_s = self._bright_s = self._dark_v = 0.0

    def watch_power(self, panel_w: float, limited: bool, step_s: float) -> None:
        self._mean_w += 0.03 * (panel_w - self._mean_w)
        needed_w = self._rated_w * (_WAKE_FRACTION if self._on_trial else _SLEEP_FRACTION)
        if limited or self._mean_w > needed_w:
            self._dim_s, self._on_trial = 0.0, False
            return
        self._dim_s += step_s
        if self._dim_s > (_TRIAL_S if self._on_trial else _SLEEP_AFTER_S):
            self.awake = False
            self._asleep_s = self._bright_s = 0.0
            self._dark_v = 1e9

    def watch_voltage(self, open_circuit_v: float, step_s: float) -> None:
        self._asleep_s += step_s
        if self._dark_v == 1e9 and self._asleep_s > 1:  # the input capacitor has filled
            self._dark_v = open_circuit_v
        brighter = open_circuit_v > _BRIGHTER * self._dark_v or self._asleep_s > _RETRY_S
        promising = brighter and open_circuit_v > self._wake_v
        self._bright_s = self._bright_s + step_s if promising else 0.0
        if self._bright_s > _BRIGHT_FOR_S:
            self.awake = self._on_trial = True
            self._mean_w = self._dim_s = 0.0

    def is_morning(self, panel_w: float, step_s: float) -> bool:
        """True once, when there is real power again after a long time without."""
        if panel_w < 0.1 * self._rated_w:
            self._night_s += step_s
            return False
        night_s, self._night_s = self._night_s, 0.0
        return night_s > _NIGHT_S
