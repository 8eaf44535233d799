"""What a site tells the outside after each cycle. None is unknown; signs are in `hal.py`."""

from msgspec import Struct

from drivers.hal import Finding
from firmware.grid.status import FollowerStatus
from firmware.operator.status import OperatorStatus
from firmware.owners.status import OwnerStatus
from firmware.values.limits import Limit


class ArrayStatus(Struct, frozen=True):
    name: str
    kind: str
    rated_w: float
    state: str
    power_w: float | None
    available_w: float | None
    available_age_s: float | None
    limit_w: float | None


class BatteryStatus(Struct, frozen=True):
    capacity_wh: float
    soc: float | None
    power_w: float | None
    command_w: float | None  # None while the battery is in its own mode


class NamedBatteryStatus(BatteryStatus, frozen=True):
    name: str


class GridMeterStatus(Struct, frozen=True):
    """What the grid meter gives beside its power. Phases are in the order L1, L2, L3."""

    voltage_v: float | None
    phase_voltages_v: tuple[float, ...]
    phase_powers_w: tuple[float, ...]
    apparent_va: float | None
    import_wh: float | None
    export_wh: float | None


class SiteStatus(Struct, frozen=True):
    name: str
    utc_s: float
    timezone: str
    solar_w: float | None
    available_w: float | None
    load_w: float | None
    grid_w: float | None
    battery: BatteryStatus | None  # all the batteries as one
    export_limit: Limit | None  # the tightest limit on export, binding or not
    binding: str | None  # what holds the site back now: "held to 1.2 kW by transformer T1"
    arrays: list[ArrayStatus]
    owners: list[OwnerStatus]
    grid: FollowerStatus | None
    health: list[Finding]
    dry_run: bool = False
    batteries: list[NamedBatteryStatus] = []
    grid_meter: GridMeterStatus | None = None
    operator: OperatorStatus | None = None
    import_limit: Limit | None = None  # the tightest limit on import, binding or not
