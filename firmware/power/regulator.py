"""Chooses the duty cycle: the global peak, or exactly the limit on the open-circuit side.

The tracker and the limit each propose a move of the panel voltage, and the higher one wins.
Neither keeps a sum of its own, so nothing winds up while a cloud keeps the limit out of reach.
"""

from firmware.power.config import PowerConfig
from firmware.power.drive import Drive
from firmware.power.scout import Scout
from firmware.power.search import AT_LIMIT, STEEPEST, Hop
from firmware.power.slope import Slope
from firmware.power.tracker import Tracker

_LIMIT_GAIN = 0.6
_GENTLEST = 1.5  # ratings per unit of ln V; near the peak the slope is too flat to divide by
_LARGEST_BACKOFF = 0.08
_LIMITED_FOR_S = 0.5
_DIP_EVERY_S = 15.0
_DIPS = (0.04, 0.15)  # of the voltage
_DIP_STEPS = 3
_STILL_STEPS = 20


class Regulator:
    """`headroom_w` is how much more the stage may deliver; it is negative above the limit."""

    def __init__(self, config: PowerConfig) -> None:
        self.drive = Drive(config)
        self.slope = Slope()
        self.scout = Scout(config, self.drive, self.slope)
        self._config = config
        self._tracker = Tracker(self.slope)
        self._limited_s = self._since_dip_s = self._last_a = self._slope_w = 0.0
        self._dips = self._dipping = self._still = 0

    @property
    def limited(self) -> bool:
        return self._limited_s > 0

    @property
    def at_peak(self) -> bool:
        return self._tracker.side < 1

    def step(
        self, volts: float, amps: float, headroom_w: float, limit_w: float, step_s: float
    ) -> float:
        """The next duty. The headroom may be less than `limit_w` leaves, near a current trip."""
        drive, scout, search = self.drive, self.scout, self.scout.search
        self.slope.observe(volts, amps, drive.resolution)
        scout.advance(amps, step_s)
        jumping = search is not None and (drive.calibrated or isinstance(search, Hop))
        if amps > self._config.trickle_a and not (jumping or self.slope.is_settling):
            drive.learn_bus(volts)
        if search:
            scout.step(search, volts, amps, headroom_w, limit_w, step_s)
            self._limited_s = _LIMITED_FOR_S if search.met_limit else 0.0
            return drive.duty()
        if self._limited_s > 0:
            self._limited_s -= step_s
            scout.note_limited(volts * amps)
        elif self.at_peak and scout.start_if_due(volts, amps, limit_w):
            return drive.duty()
        return drive.duty(self._regulate(volts, amps, headroom_w, step_s))

    def _regulate(self, volts: float, amps: float, headroom_w: float, step_s: float) -> float:
        """Move the aim, and give an offset from it for this one step."""
        tracker, drive, rated_w = self._tracker, self.drive, self._config.rated_w
        move = tracker.move(volts, amps)
        if headroom_w < -AT_LIMIT * rated_w and self._is_behind_a_peak(volts * amps + headroom_w):
            self.scout.sweep()
            return 0.0
        slope_w = self._steepness_w(volts, amps, headroom_w)
        if self._dipping:  # these samples are low on purpose
            self._dipping -= 1
            return 0.0
        backoff = -_LIMIT_GAIN * headroom_w / max(slope_w, _GENTLEST * rated_w)
        if amps < self._config.trickle_a and headroom_w > 0:  # the aim may be past open circuit
            backoff = min(backoff, (volts / drive.volts - 1) / 3)
            move = backoff if self.limited else move
        drive.aim(drive.volts * (1 + max(move, min(backoff, _LARGEST_BACKOFF))))
        amplitude = tracker.amplitude(drive.resolution)
        if headroom_w > AT_LIMIT * rated_w + min(2 * amplitude * slope_w, 0.2 * rated_w):
            self._since_dip_s = 0.0
            return tracker.dither(amplitude)
        self._limited_s = _LIMITED_FOR_S
        self._still, self._last_a = self._still + 1 if amps == self._last_a else 0, amps
        if self._still > _STILL_STEPS:  # stir a quiet plant, so that a frozen sensor shows
            return amplitude + tracker.dither(amplitude)
        return self._dip(headroom_w, step_s)

    def _steepness_w(self, volts: float, amps: float, headroom_w: float) -> float:
        """-dP/dlnV, or the worst case where it cannot be measured."""
        config = self._config
        # A tiny limit alternates with open circuit, and keeps one gain on both sides.
        if self.slope.is_known and amps > config.trickle_a:
            self._slope_w = max(volts * (self.slope.siemens * volts - amps), 0.0)
        elif not (self.slope.is_known and abs(headroom_w) < 2 * AT_LIMIT * config.rated_w):
            self._slope_w = STEEPEST * config.rated_w
        return self._slope_w

    def _is_behind_a_peak(self, limit_w: float) -> bool:
        """Whether less duty would first mean more power."""
        return self._tracker.side < 0 or limit_w < self.scout.higher_peak_w

    def _dip(self, headroom_w: float, step_s: float) -> float:
        """Now and then, one step of less power shows the panel model how the curve bends."""
        self._since_dip_s += step_s
        if headroom_w < -0.1 * self._config.rated_w:  # a large cut shows as much
            self._since_dip_s = 0.0
        if self._since_dip_s < _DIP_EVERY_S or self.scout.shaded:
            return 0.0
        self._since_dip_s, self._dipping = 0.0, _DIP_STEPS
        self._dips = (self._dips + 1) % len(_DIPS)
        return _DIPS[self._dips]
