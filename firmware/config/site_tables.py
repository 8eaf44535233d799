"""The tables of a site file that belong to the site itself."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from drivers.meters.settings import MeterSettings
from drivers.modbus.settings import ModbusAddress
from drivers.settings import Settings

SOLE_BATTERY = "battery"
# What a fallback allows for reactive power. Volt-var takes an inverter down to about this.
_POOR_POWER_FACTOR = 0.9

Size = Annotated[float, Meta(ge=0, le=1e12)]
Phase = Literal[1, 2, 3, "all"]
_PHASE = Meta(description="What it is wired to. A limit on phases is then held more closely.")


class ReferenceSettings(Settings, frozen=True, kw_only=True):
    rated_w: Annotated[float, Meta(gt=0, description="What the reference makes in full sun.")]
    meter: Annotated[MeterSettings, Meta(description="The meter on it; output is positive.")]


class InverterSettings(Settings, frozen=True, kw_only=True, tag_field="kind", tag="inverter"):
    name: Annotated[str, Meta(min_length=1, max_length=64, description="The array's name.")]
    rated_w: Annotated[float, Meta(gt=0, le=1e8, description="The inverter's rated output.")]
    modbus: Annotated[ModbusAddress, Meta(description="Where the inverter is.")]
    delay_s: Annotated[
        float, Meta(ge=0, le=300, description="The longest it takes to obey a new limit.")
    ] = 2.0
    phase: Annotated[Phase | None, _PHASE] = None
    reference: Annotated[
        ReferenceSettings | None,
        Meta(description="A panel or array in the same sun that is never limited."),
    ] = None


class BatteryRatings(Settings, frozen=True, kw_only=True):
    """The figures of one battery, or of all a site's together."""

    capacity_wh: Annotated[float, Meta(gt=0, le=1e9, description="Energy from 0 to 100 %.")]
    max_charge_w: Annotated[float, Meta(gt=0, description="The most to charge at.")]
    max_discharge_w: Annotated[float, Meta(gt=0, description="The most to discharge at.")]
    efficiency: Annotated[float, Meta(ge=0.5, le=1, description="Efficiency each way.")] = 0.95
    reserve: Annotated[
        float, Meta(ge=0, lt=1, description="The state of charge never to discharge below.")
    ] = 0.1
    delay_s: Annotated[
        float, Meta(ge=0, le=300, description="The longest it takes to obey a new command.")
    ] = 5.0

    @property
    def rated_w(self) -> float:
        return max(self.max_charge_w, self.max_discharge_w)


class BatterySettings(BatteryRatings, frozen=True, kw_only=True):
    modbus: Annotated[ModbusAddress, Meta(description="Where the battery is.")]
    name: Annotated[
        str, Meta(min_length=1, max_length=64, description="Each of several needs its own.")
    ] = SOLE_BATTERY
    phase: Annotated[Phase | None, _PHASE] = None


BatteryTables = BatterySettings | tuple[BatterySettings, ...] | None


def combined_ratings(batteries: Sequence[BatteryRatings]) -> BatteryRatings:
    capacity_wh = sum(each.capacity_wh for each in batteries)
    return BatteryRatings(
        capacity_wh=capacity_wh,
        max_charge_w=sum(each.max_charge_w for each in batteries),
        max_discharge_w=sum(each.max_discharge_w for each in batteries),
        efficiency=sum(each.efficiency * each.capacity_wh for each in batteries) / capacity_wh,
        reserve=sum(each.reserve * each.capacity_wh for each in batteries) / capacity_wh,
        delay_s=max(each.delay_s for each in batteries),
    )


class ConnectionLimits(Settings, frozen=True, kw_only=True):
    """The limits on one direction of flow through the grid meter."""

    limit_w: Annotated[
        Size | None, Meta(description="A fixed limit, which may be 0. It needs no coordinator.")
    ] = None
    limit_va: Annotated[
        Size | None, Meta(description="A limit on the grid meter's apparent power.")
    ] = None
    phase_limit_w: Annotated[Size | None, Meta(description="A limit on each phase.")] = None
    phase_limit_a: Annotated[
        Size | None, Meta(description="The same in amps, such as the main fuse's rating.")
    ] = None
    nominal_v: Annotated[
        float,
        Meta(ge=100, le=277, description="Volts to neutral, to turn amps into watts if unread."),
    ] = 230.0
    fallback_w: Annotated[
        Size | None,
        Meta(description="The limit without prices or readings; the lowest above if left out."),
    ] = None

    def __post_init__(self) -> None:
        for key, most_w in self._balanced_w().items():
            if (self.fallback_w or 0) > most_w:
                relation = "is above" if key == "limit_w" else "is more than is allowed by"
                raise ValueError(f"`fallback_w` {relation} `{key}`. Lower it.")

    @property
    def limits_phases(self) -> bool:
        return self.phase_limit_w is not None or self.phase_limit_a is not None

    @property
    def needs_details(self) -> bool:
        """Whether a limit rests on more of the grid meter's reading than its power."""
        return self.limits_phases or self.limit_va is not None

    @property
    def most_w(self) -> float | None:
        """The most that the limits allow, on three balanced phases."""
        return min(self._balanced_w().values(), default=None)

    @property
    def safe_w(self) -> float | None:
        """What keeps every limit unseen: all on one phase, and at a poor power factor."""
        if self.fallback_w is not None:
            return self.fallback_w
        parts = {"limit_va": _POOR_POWER_FACTOR, "phase_limit_w": 1 / 3}
        parts["phase_limit_a"] = _POOR_POWER_FACTOR / 3
        return min((w * parts.get(key, 1) for key, w in self._balanced_w().items()), default=None)

    def _balanced_w(self) -> dict[str, float]:
        scales = {"limit_w": 1, "limit_va": 1, "phase_limit_w": 3}
        return {
            key: scale * value
            for key, scale in (scales | {"phase_limit_a": 3 * self.nominal_v}).items()
            if (value := getattr(self, key)) is not None
        }


class ImportSettings(ConnectionLimits, frozen=True, kw_only=True):
    pass


class ExportSettings(ConnectionLimits, frozen=True, kw_only=True):
    max_v: Annotated[
        Annotated[float, Meta(ge=100, le=320)] | None,
        Meta(description="Export less to keep every phase at or below these volts to neutral."),
    ] = None
    applies_to: Annotated[
        Literal["export", "generation"],
        Meta(description="With `generation`, `limit_w` and prices count the site's own use too."),
    ] = "export"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_v is not None and self.safe_w is None:
            raise ValueError(
                "`max_v` needs `fallback_w`: what the site may export while its voltage is "
                "unknown. Ask the grid's operator, or set 0."
            )


class SimSettings(Settings, frozen=True, kw_only=True):
    start: Annotated[
        datetime.time | None,
        Meta(description="The sun's time of day at the start; late morning if left out."),
    ] = None
    seed: Annotated[int, Meta(ge=0, description="Picks the clouds, homes and sensor noise.")] = 0
    cloudiness: Annotated[float, Meta(ge=0, le=1, description="0 is clear, 1 overcast.")] = 0.3
    irradiance: Annotated[
        Path | None, Meta(description="Measured sun, or a recorded bench run, to replay.")
    ] = None
    loads: Annotated[Path | None, Meta(description="Measured demands, a column a home.")] = None
    contacts: Annotated[
        Path | None,
        Meta(description="A file that names the operator's closed contacts, read as it changes."),
    ] = None
    battery_soc: Annotated[
        float, Meta(ge=0, le=1, description="Each battery's state of charge at the start.")
    ] = 0.5
    supply_v: Annotated[
        float, Meta(ge=80, le=330, description="Volts to neutral while nothing flows.")
    ] = 230.0
    volts_per_kw: Annotated[
        float, Meta(ge=0, le=50, description="A phase's rise for each kW that it exports.")
    ] = 0.0
    phases: Annotated[
        Literal[1, 3], Meta(description="The supply's phases. The homes take them in turn.")
    ] = 3
    device_phase: Annotated[
        Phase, Meta(description="What arrays and batteries with no `phase` are wired to.")
    ] = "all"
    volt_var: Annotated[
        bool, Meta(description="Inverters absorb reactive power as the voltage rises.")
    ] = False
    modbus_port: Annotated[
        int,
        Meta(ge=0, le=65535, description="The simulated devices' port; unit 1 is the grid meter."),
    ] = 0
