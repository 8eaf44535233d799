"""`fairsun scan`: find the Modbus devices at an address."""

import re
from typing import TYPE_CHECKING

import click
import msgspec

from drivers.errors import FairsunError
from drivers.modbus.settings import ModbusAddress
from firmware.cli._output import Number, json_option, print_json, print_table

if TYPE_CHECKING:
    from drivers.modbus.scan import Found


def _units(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    units: list[int] = []
    for text in texts:
        found = re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", text)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
        if not first <= last <= 255:
            raise click.BadParameter(f"{text!r} is not a unit from 0 to 255, or a range like 1-20.")
        units += range(first, last + 1)
    return list(dict.fromkeys(units))


@click.command()
@click.argument("target", metavar="HOST:PORT|SERIAL_PORT", required=False)
@click.option(
    "--unit",
    "units",
    metavar="N",
    multiple=True,
    callback=_units,
    help="A unit ID, or a range like 1-20. Without it the likely ones are tried.",
)
@click.option(
    "--framing",
    type=click.Choice(["tcp", "rtu"]),
    default="tcp",
    help="rtu is for a host that passes serial frames through unchanged.",
)
@click.option("--baud", type=click.IntRange(300, 921600), default=9600, help="For a serial port.")
@click.option("--parity", type=click.Choice(["none", "even", "odd"]), default="none")
@click.option("--stop-bits", type=click.IntRange(1, 2), default=1)
@click.option("--timeout-s", type=Number(0.05, 5), default=1.0, help="The wait for each reply.")
@click.option("--profiles", is_flag=True, help="List the known kinds of device instead.")
@json_option
def command(
    target: str | None, units: list[int], profiles: bool, as_json: bool, **line: object
) -> None:
    """Find and name Modbus devices, and print the lines for a site file. Only reads."""
    from drivers.modbus.scan import scan

    if profiles:
        _list_profiles(as_json)
        return
    if target is None:
        raise click.UsageError("Say where to look, such as 192.168.1.20:502 or /dev/ttyUSB0.")
    try:
        address = msgspec.convert(_place(target) | line, ModbusAddress)
        for unit in units:
            msgspec.structs.replace(address, unit=unit)
    except ValueError as error:
        raise FairsunError(f"{target!r}: {error}") from None
    click.echo(f"Scanning {address.bus} ...", err=True)
    _report(scan(address, units), as_json)


def _place(target: str) -> dict[str, object]:
    if target.startswith(("/", ".")):
        return {"serial": target}
    found = re.fullmatch(r"(?:tcp://)?(?:\[([^]]+)\]|([^:/\s]+))(?::([0-9]{1,5}))?", target.strip())
    if not found or not 0 < (port := int(found[3] or 502)) < 65536:
        raise ValueError("not an address. Write it like 192.168.1.20:502 or /dev/ttyUSB0.")
    return {"host": found[1] or found[2], "port": port}


def _report(devices: list["Found"], as_json: bool) -> None:
    from drivers.modbus.site_lines import site_lines

    lines = site_lines(part for device in devices for part in device.parts)
    if as_json:
        keys = ("unit", "manufacturer", "model", "serial_number", "models", "profile", "power_w")
        documents = [
            {key: getattr(device, key) for key in keys}
            | {"roles": [part.role for part in device.parts]}
            for device in devices
        ]
        print_json({"devices": documents, "site_file": lines})
        return
    rows = [
        (
            f"{device.manufacturer} {device.model}",
            device.unit,
            ", ".join(part.role for part in device.parts) or "none",
            "unknown" if device.power_w is None else f"{device.power_w:,.0f} W",
            " ".join(map(str, device.models)),
        )
        for device in devices
    ]
    print_table("Devices", ("Device", "Unit", "Use as", "Power", "SunSpec models"), rows)
    if lines:
        click.echo(f"For your site file:\n\n{lines}")


def _list_profiles(as_json: bool) -> None:
    from drivers.modbus.profile import shipped, shipped_names

    profiles = {name: shipped(name) for name in shipped_names()}
    if as_json:
        keys = ("manufacturer", "model", "tried_on_hardware", "sources")
        documents = [
            {"name": name, "roles": list(profile.roles())}
            | {key: getattr(profile, key) for key in keys}
            for name, profile in profiles.items()
        ]
        print_json({"profiles": documents})
        return
    rows = [
        (
            name,
            f"{p.manufacturer} {p.model}",
            ", ".join(p.roles()),
            ["no", "yes"][p.tried_on_hardware],
        )
        for name, p in profiles.items()
    ]
    print_table("Profiles", ("Profile", "Devices", "Use as", "Tried on hardware"), rows)
