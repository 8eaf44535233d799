"""Making a site safe when no daemon is there to do it."""

import os
from contextlib import closing, suppress
from pathlib import Path
from typing import Literal, TypeVar

from msgspec import Struct, structs

from drivers.devices import ModbusDevices
from drivers.errors import FairsunError
from drivers.hal import Finding
from drivers.pico.settings import PicoSettings
from drivers.settings import read_settings
from drivers.stage.outputs import force_safe
from drivers.system.lock import hold_site
from firmware.config.converter import ConverterSettings
from firmware.config.operator import OperatorSettings
from firmware.config.site import ArraySettings, SiteConfig, load_site
from firmware.config.site_tables import BatteryTables, ExportSettings
from firmware.hardware.backend import Backend, open_backend, with_operators_limits
from firmware.hardware.parts import open_controlled
from firmware.operator.files import STATE as OPERATOR_STATE

T = TypeVar("T")

_NOTHING = ExportSettings(limit_w=0)


def make_site_safe(path: Path) -> list[Finding]:
    """Do all that can be done, the power stages first, and say what could not be."""
    findings = []
    try:
        config = load_site(path)
    except FairsunError as error:
        config = _salvage(path)
        remedy = "Mend it and run this again. The parts below could still be read."
        findings.append(Finding("site file", "fault", str(error), remedy))
    if config.dry_run:
        return [*findings, Finding(config.name, "ok", "`dry_run` is set, so nothing was driven.")]
    with hold_site(config.state_dir), open_backend(config) as backend:
        findings += _make_boards_safe(backend)
        config, unread = with_operators_limits(backend)
        return [*findings, *unread, *_make_modbus_safe(config)]


def _make_boards_safe(backend: Backend) -> list[Finding]:
    findings = []
    for array in backend.config.array:
        if isinstance(array, ConverterSettings):
            for finding in force_safe(array.wiring, backend.stage_buses(array.name)):
                findings.append(structs.replace(finding, part=f"{array.name} {finding.part}"))
        elif isinstance(array, PicoSettings):
            findings.append(Finding(array.name, "ok", "a Pico goes to its fallback by itself."))
    return findings


def _make_modbus_safe(config: SiteConfig) -> list[Finding]:
    findings = []
    with closing(ModbusDevices(config.state_dir)) as devices:
        try:
            open_controlled(config, devices)
        except FairsunError as error:
            findings.append(Finding("Modbus", "fault", str(error)))
        return findings + devices.make_safe()


class _Head(Struct):
    hal: Literal["real", "sim"] | None = None  # a dry run
    state_dir: Path = Path("state")
    dry_run: bool = False


class _Arrays(Struct):
    array: tuple[ArraySettings, ...] = ()


class _Battery(Struct):
    battery: BatteryTables = None


class _Export(Struct):
    export: ExportSettings = ExportSettings()


class _Operator(Struct):
    operator: OperatorSettings | None = None


def _salvage(path: Path) -> SiteConfig:
    """A file may be spoilt while its daemon runs. A slip in one table must not strand the rest.

    A table is taken whole or not at all: a guess at a pin or its polarity could close a relay.
    """

    def table(schema: type[T], otherwise: T) -> T:
        try:
            return read_settings(path, schema)
        except FairsunError:
            return otherwise

    head = read_settings(path, _Head)
    try:
        config = SiteConfig(
            name="site",
            hal=head.hal or "real",
            state_dir=path.absolute().parent / head.state_dir,
            dry_run=head.dry_run or head.hal is None,
            array=table(_Arrays, _Arrays()).array,
            battery_tables=table(_Battery, _Battery()).battery,
            export=table(_Export, _Export(_NOTHING)).export,
        )
    except ValueError as error:
        raise FairsunError(f"{path}: {error}") from None
    with suppress(FairsunError, ValueError):
        if operator := read_settings(path, _Operator).operator:
            gateway = operator.gateway and structs.replace(operator.gateway, mqtt=False)
            return structs.replace(config, operator=structs.replace(operator, gateway=gateway))
        if not os.path.exists(config.state_dir / OPERATOR_STATE):  # else its name is misspelt
            return config
    return structs.replace(config, export=_NOTHING)  # the operator may have asked for anything
