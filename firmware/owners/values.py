"""What the site cycle and the community tell each other. Signs are in `hal.py`; None is unknown."""

import math
from collections.abc import Mapping

from msgspec import Struct

from drivers.hal import BatteryReading


class BatterySpec(Struct, frozen=True, kw_only=True):
    capacity_wh: float
    max_charge_w: float
    max_discharge_w: float
    efficiency: float = 0.95  # each way
    reserve: float = 0.0  # the state of charge below which nothing belongs to the owners
    soc_step: float = 0.01  # how coarsely the device may report its state of charge


class Conditions(Struct, frozen=True, kw_only=True):
    """The site as a step begins."""

    now_s: float
    utc_s: float
    step_s: float
    available_w: float | None
    demands_w: Mapping[str, float | None]  # by `FlatMeter.key`, or by name if an owner sets none
    load_w: float | None = None  # the whole site's: solar + battery + grid
    battery: BatteryReading | None = None
    available_ceiling_w: float = 0.0  # where `available_w` is a guess, the most that it could be


class Limits(Struct, frozen=True):
    """The site's limits. Generation is the output of the arrays and the battery together.

    A limit on export is negative if one phase can be held only while the site as a whole imports.
    """

    export_w: float | None = None
    generation_w: float | None = None

    def excess(self, output_uwh: int, demand_uwh: int, per_w: float) -> int:
        """Return the uWh by which an output passes the tighter limit, if that is above zero."""
        excess = 0
        if self.export_w is not None:
            excess = output_uwh - demand_uwh - round(self.export_w * per_w)
        if self.generation_w is not None:
            excess = max(excess, output_uwh - round(max(self.generation_w, 0.0) * per_w))
        return excess


class ImportLimit(Struct, frozen=True):
    """What the owners may draw together."""

    power_w: float | None
    grid_charging_w: float = math.inf  # the most of it that may go into the battery
    # The battery's power that meets the limit by the grid meter. It overrules the owners' sums.
    least_battery_w: float | None = None


class Plan(Struct, frozen=True):
    """What the hardware should do over the step."""

    battery_w: float
    solar_w: float
    curtailed_w: float  # above zero, hold the arrays to `solar_w`
    export_w: float  # negative for import
    limited: bool  # a limit changed what the owners asked for
    declined_w: float  # the part of `curtailed_w` that owners chose, to avoid paying to export
    grid_charging_w: float = 0.0  # counted only under an `ImportLimit`
    import_limited: bool = False  # an import limit changed what the owners asked for, or is passed
    unmet_import_w: float = 0.0  # by which it is passed, with nothing left to give


class Measured(Struct, frozen=True, kw_only=True):
    """The site's mean powers over the step that has ended."""

    elapsed_s: float
    solar_w: float | None
    available_w: float | None
    demands_w: Mapping[str, float | None]
    grid_w: float | None = None
    battery_w: float | None = None
    soc: float | None = None
    available_is_floor: bool = False  # the array is held back and cannot tell what it could make
    available_ceiling_w: float = 0.0  # the most that it could then be
