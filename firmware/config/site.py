"""The site file."""

import math
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Meta, Struct, field, structs

from drivers.errors import FairsunError, suggestion
from drivers.meters.settings import MeterSettings
from drivers.mqtt.settings import MqttSettings
from drivers.pico.settings import PicoSettings
from drivers.settings import Settings, check_name, read_settings
from firmware.config.converter import ConverterSettings
from firmware.config.operator import OperatorSettings
from firmware.config.remote import RemoteSettings
from firmware.config.site_tables import (
    SOLE_BATTERY,
    BatteryRatings,
    BatterySettings,
    BatteryTables,
    ExportSettings,
    ImportSettings,
    InverterSettings,
    SimSettings,
    combined_ratings,
)
from firmware.config.web import WebSettings
from firmware.forecast.settings import ForecastSettings
from firmware.grid.settings import FollowerSettings
from firmware.owners.flats import FlatMeter, flat_meters
from firmware.owners.settings import OwnerSettings, SharingSettings
from firmware.owners.shares import check_owners
from firmware.tariffs.settings import TariffSettings

ArraySettings = ConverterSettings | InverterSettings | PicoSettings

FORMAT_VERSION = 1


class SiteConfig(Settings, frozen=True, kw_only=True, dict=True):
    version: Annotated[int, Meta(ge=1, description="The file's format.")] = 1
    name: Annotated[str, Meta(min_length=1, max_length=64, description="The site's name.")] = "site"
    hal: Annotated[
        Literal["real", "sim"],
        Meta(description="`sim` simulates every part. If left out, the site is a real dry run."),
    ] = "real"
    timezone: Annotated[str, Meta(description="The zone of tariffs, days and statements.")] = "UTC"
    clock: Annotated[
        Literal["network", "trusted"],
        Meta(description="Date the books once time is synchronised, or at once (a clock chip)."),
    ] = "network"
    state_dir: Annotated[Path, Meta(description="The folder for the ledger and tokens.")] = Path(
        "state"
    )
    dry_run: Annotated[bool, Meta(description="Read and decide, but drive nothing.")] = False
    array: Annotated[
        tuple[ArraySettings, ...], Meta(min_length=1, description="The site's solar arrays.")
    ]
    battery_tables: Annotated[
        BatteryTables, Meta(description="The shared battery, or several that are shared as one.")
    ] = field(default=None, name="battery")
    meter: Annotated[MeterSettings | None, Meta(description="The grid meter.")] = None
    owner: Annotated[tuple[OwnerSettings, ...], Meta(description="The co-owners.")] = ()
    sharing: Annotated[SharingSettings, Meta(description="The owners' common rules.")] = (
        SharingSettings()
    )
    tariff: Annotated[TariffSettings, Meta(description="Prices per kWh.")] = TariffSettings()
    forecast: Annotated[ForecastSettings, Meta(description="Forecasts.")] = ForecastSettings()
    export: Annotated[ExportSettings, Meta(description="Export limits.")] = ExportSettings()
    operator: Annotated[
        OperatorSettings | None, Meta(description="Limits from the grid's operator.")
    ] = None
    imports: Annotated[ImportSettings, Meta(description="Import limits.")] = field(
        default=ImportSettings(), name="import"
    )
    grid: Annotated[FollowerSettings | None, Meta(description="Sharing a grid.")] = None
    mqtt: Annotated[MqttSettings | None, Meta(description="The MQTT broker.")] = None
    remote: Annotated[RemoteSettings, Meta(description="State over MQTT.")] = RemoteSettings()
    web: Annotated[WebSettings, Meta(description="The dashboard and API.")] = WebSettings()
    sim: Annotated[SimSettings, Meta(description='The world of `hal = "sim"`.')] = SimSettings()

    def __post_init__(self) -> None:
        if self.version > FORMAT_VERSION:
            raise ValueError(f"`version` {self.version} is from a newer Fairsun. Upgrade this one.")
        for named in (self, *self.array, *self.batteries):
            check_name(named.name)
        _check_timezone(self.timezone)
        _check_arrays(self.array)
        if [each.name for each in self.batteries] != [SOLE_BATTERY]:
            _check_battery_names(self.batteries, self.array)
        check_owners(self.owner)
        if self.operator:
            _check_operator(self, self.operator)
        if self.grid and self.export.safe_w is None:
            raise ValueError(
                "[grid] needs `fallback_w` under [export]: what the site may export without "
                "prices. Ask the grid's operator, or set 0."
            )
        if self.meter is None and (self.export.needs_details or self.imports.needs_details):
            raise ValueError("a limit on phases or on kVA is held by the grid meter. Add [meter].")
        meters = [self.meter, *(meter.settings for meter in self.flat_meters.values())]
        if self.mqtt is None and (self.grid or any(meter and meter.mqtt for meter in meters)):
            raise ValueError("[grid] and MQTT meters need a broker. Add [mqtt] with its `host`.")

    @cached_property
    def batteries(self) -> tuple[BatterySettings, ...]:
        tables = self.battery_tables
        return (tables,) if isinstance(tables, BatterySettings) else tables or ()

    @cached_property
    def battery(self) -> BatteryRatings | None:
        """The one battery that the owners share, however many there are."""
        if len(self.batteries) > 1:
            return combined_ratings(self.batteries)
        return next(iter(self.batteries), None)

    @cached_property
    def meters_every_owner(self) -> bool:
        return bool(self.flat_meters) and all(owner.meter for owner in self.owner)

    @cached_property
    def flat_meters(self) -> dict[str, FlatMeter]:
        """Each of the flats' meters once, by its key."""
        return flat_meters(self.owner)

    @property
    def needs_phases(self) -> bool:
        """Whether volts and phases are acted on. A coordinator may ask for the volts."""
        return self.has_measured_limits or bool(self.grid and self.grid.constraint)

    @property
    def has_measured_limits(self) -> bool:
        """Whether a limit of its own rests on volts, phases or apparent power."""
        export = self.export
        return export.needs_details or self.imports.needs_details or export.max_v is not None

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def rated_w(self) -> float:
        return sum(array.rated_w for array in self.array)

    @property
    def operator_rated_w(self) -> float:
        """What an operator's 100 % is."""
        return (self.operator and self.operator.rated_w) or self.rated_w

    def fallback_w(self, array: ArraySettings, operator_w: float = math.inf) -> float | None:
        """An array's part of the site's fallback limit, or of an operator's lower one."""
        safe_w = [self.export.safe_w, self.operator.safe_w(self.rated_w) if self.operator else None]
        if not (stated_w := [each for each in safe_w if each is not None]):
            return None
        return min(*stated_w, operator_w) * array.rated_w / self.rated_w


class _Mode(Struct):
    """Nothing is driven unless the file itself says that its devices are real."""

    hal: str | None = None
    dry_run: bool | None = None


def load_site(path: Path) -> SiteConfig:
    config = read_settings(path, SiteConfig)
    mode = read_settings(path, _Mode)
    if mode.hal is None:  # as `fairsun scan` prints it
        if mode.dry_run is False:
            raise FairsunError(f'{path}: `hal` is missing. Add `hal = "real"` to drive anything.')
        config = structs.replace(config, dry_run=True)
    # The default folder is relative, and must not move with the working directory.
    return structs.replace(config, state_dir=path.absolute().parent / config.state_dir)


def _check_timezone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, available_timezones(), otherwise="Write it like Europe/Berlin.")
        raise ValueError(f"`timezone` {name!r} is unknown. {hint}") from None


def _check_arrays(arrays: tuple[ArraySettings, ...]) -> None:
    wirings = [array.wiring for array in arrays if isinstance(array, ConverterSettings)]
    _refuse_repeats(f"the name {array.name!r}" for array in arrays)
    _refuse_repeats(f"GPIO{gpio}" for wiring in wirings for gpio in wiring.gpios())
    _refuse_repeats(
        f"I2C address {address:#04x} on bus {wiring.i2c_bus}"
        for wiring in wirings
        for address in wiring.addresses()
    )


def _check_operator(config: SiteConfig, operator: OperatorSettings) -> None:
    for array in config.array:
        outputs = array.wiring.gpios() if isinstance(array, ConverterSettings) else []
        if taken := set(outputs) & set(operator.gpios()):
            raise ValueError(
                f"GPIO {min(taken)} is an operator's contact, and an output of {array.name!r}. "
                "Give each a pin of its own."
            )
    if gateway := operator.gateway:
        if gateway.mqtt and config.mqtt is None:
            raise ValueError("a gateway on MQTT needs a broker. Add [mqtt] with its `host`.")
        if not (gateway.mqtt or config.web.enabled):
            raise ValueError("[operator.gateway] needs `mqtt = true`, or [web] enabled.")


def _check_battery_names(
    batteries: Iterable[BatterySettings], arrays: Iterable[ArraySettings]
) -> None:
    """The status, the saved state and a rehearsal know each part by its name alone."""
    taken = {"grid meter", *(array.name for array in arrays)}
    for battery in batteries:
        if battery.name in taken:
            raise ValueError(
                f"two parts have the name {battery.name!r}. Give each [[battery]] its own `name`."
            )
        taken.add(battery.name)


def _refuse_repeats(claims: Iterable[str]) -> None:
    for claim, count in Counter(claims).items():
        if count > 1:
            raise ValueError(f"two arrays have {claim}. Give each its own.")
