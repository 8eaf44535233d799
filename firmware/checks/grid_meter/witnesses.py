"""What the rest of the site says of the grid meter in one cycle, and what a test asks in return."""

from typing import Literal, NamedTuple

# The least change of power that any meter can show, in watts.
LEAST_STEP_W = 40.0


class Flows(NamedTuple):
    grid_w: float
    solar_w: float
    battery_w: float

    @property
    def output_w(self) -> float:
        return self.solar_w + self.battery_w


class Caps(NamedTuple):
    """The most that the arrays and the battery may deliver; None leaves one alone."""

    solar_w: float | None
    battery_w: float | None


class Cuttable(NamedTuple):
    """The present power of what a test may lower, and None for what it may not."""

    solar_w: float | None
    battery_w: float | None
    battery_floor_w: float = 0.0  # below zero while it is charging, and could charge faster

    @property
    def battery_room_w(self) -> float:
        return 0.0 if self.battery_w is None else max(self.battery_w - self.battery_floor_w, 0.0)

    @property
    def total_w(self) -> float:
        return (self.solar_w or 0.0) + self.battery_room_w


class BoundedResidual(NamedTuple):
    """The power balance's residual, and the range that true readings would keep it in."""

    power_w: float
    lowest_w: float
    highest_w: float

    def misfit_w(self, shift_w: float = 0.0) -> float:
        shifted_w = self.power_w + shift_w
        return max(self.lowest_w - shifted_w, shifted_w - self.highest_w, 0.0)


class Witnesses(NamedTuple):
    flows: Flows
    sources: int  # how many arrays and batteries are in `flows`
    cuttable: Cuttable
    export_limit_w: float | None
    # In its own mode a battery keeps the true flow near zero, whatever the arrays do.
    battery: Literal["steered", "own mode", "silent"]
    battery_vouches: bool  # for a flow of zero, which it is keeping so by a meter of its own
    array_has_paused: bool
    array_spares_flash: bool  # so a step of the solar may last until it has earned a write
    residual: BoundedResidual | None  # None while a misfit could be another part's fault
