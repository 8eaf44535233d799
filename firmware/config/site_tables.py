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


class ExportSettings(Settings, frozen=True, kw_only=True):
    limit_w: Annotated[
        Annotated[float, Meta(ge=0)] | None,
        Meta(description="A fixed limit, which may be 0. It needs no coordinator."),
    ] = None
    fallback_w: Annotated[
        Annotated[float, Meta(ge=0)] | None,
        Meta(description="The limit without prices, meter or daemon; `limit_w` if left out."),
    ] = None
    applies_to: Annotated[
        Literal["export", "generation"],
        Meta(description="With `generation`, limits also count what the site uses itself."),
    ] = "export"

    def __post_init__(self) -> None:
        if self.limit_w is not None and (self.fallback_w or 0) > self.limit_w:
            raise ValueError("`fallback_w` is above `limit_w`. Lower it.")

    @property
    def safe_w(self) -> float | None:
        return self.limit_w if self.fallback_w is None else self.fallback_w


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
    modbus_port: Annotated[
        int,
        Meta(ge=0, le=65535, description="The simulated devices' port; unit 1 is the grid meter."),
    ] = 0
