"""Where a Modbus device is, and what kind it is."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from drivers.settings import Settings


class ModbusAddress(Settings, frozen=True, kw_only=True):
    host: Annotated[
        str | None, Meta(description="The name or IP address of the device or its gateway.")
    ] = None
    port: Annotated[int, Meta(ge=1, le=65535, description="The TCP port on `host`.")] = 502
    framing: Annotated[
        Literal["tcp", "rtu"],
        Meta(description="`rtu` is for a `host` that passes serial frames through unchanged."),
    ] = "tcp"
    serial: Annotated[
        str | None, Meta(description="An RS-485 adapter, such as /dev/ttyUSB0, in place of `host`.")
    ] = None
    baud: Annotated[int, Meta(ge=300, le=921600, description="The serial line's speed.")] = 9600
    parity: Annotated[
        Literal["none", "even", "odd"], Meta(description="The serial line's parity.")
    ] = "none"
    stop_bits: Annotated[Literal[1, 2], Meta(description="The serial line's stop bits.")] = 1
    unit: Annotated[
        Annotated[int, Meta(ge=0, le=255)] | None,
        Meta(description="The device's unit ID; the profile's usual one if left out."),
    ] = None
    profile: Annotated[
        str, Meta(description="The kind of device; `fairsun scan --profiles` lists them.")
    ] = "sunspec"
    profile_file: Annotated[
        Path | None, Meta(description="A profile of your own, in place of `profile`.")
    ] = None
    index: Annotated[
        int, Meta(ge=1, le=16, description="Which one, where a SunSpec unit holds several meters.")
    ] = 1
    timeout_s: Annotated[
        float, Meta(ge=0.05, le=5, description="How long to wait for each reply.")
    ] = 1.0
    poll_s: Annotated[
        float, Meta(ge=0.1, le=4, description="Time between readings, if the line is fast enough.")
    ] = 1.0
    writes_per_day: Annotated[
        Annotated[int, Meta(ge=3)] | None,
        Meta(description="Daily writes to each register kept in flash; the profile's if left out."),
    ] = None

    def __post_init__(self) -> None:
        if bool(self.host) == bool(self.serial):
            raise ValueError("give either `host` or `serial`. `fairsun scan` prints the line.")
        if not f"{self.host}{self.serial}".isprintable():
            raise ValueError("`host` or `serial` holds a control character. Type it again.")
        if self.host and self.host.count(":") == 1:
            raise ValueError("`host` takes no port. Put the number in `port`.")
        if self.serial and self.unit == 0:
            raise ValueError("unit 0 is the broadcast address of a serial line. Use 1 to 247.")
        if self.profile_file and self.profile != "sunspec":
            raise ValueError("give either `profile` or `profile_file`, not both.")

    @property
    def bus(self) -> str:
        """The connection's name. Devices with the same one share that connection."""
        return self.serial or f"{self.host}:{self.port}"
