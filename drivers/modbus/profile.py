"""A kind of device, as data: its registers, what they measure, and what each mode writes."""

import re
from collections.abc import Container, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from msgspec import Meta, structs

from drivers.errors import FairsunError, suggestion
from drivers.modbus.conditions import Allowed
from drivers.modbus.profile_checks import check_profile
from drivers.modbus.registers import Kind, Register
from drivers.modbus.settings import ModbusAddress
from drivers.settings import Settings, read_settings

_SHIPPED = Path(__file__).parent / "profiles"

Unit = Annotated[int, Meta(ge=0, le=255)]
Sums = tuple[str, ...]
"""Alternatives, each a sum of registers such as "discharge - charge". The first known is used."""
Writes = dict[str, float | str]
"""Registers in the order they are written, each with a number or the name of a quantity."""


@cache
def terms(total: str) -> tuple[tuple[int, str], ...]:
    """The sign and name of each register in a sum."""
    if not re.fullmatch(r"\s*-?\s*\w+(\s*[+-]\s*\w+)*\s*", total):
        raise ValueError(f'`{total}` is not a sum. Write it like "first + second - third".')
    found = re.findall(r"([+-]?)\s*(\w+)", total)
    return tuple((-1 if sign == "-" else 1, name) for sign, name in found)


def named_in(sums: Iterable[str]) -> Iterator[str]:
    return (name for total in sums for _, name in terms(total))


class Role(Settings, frozen=True, kw_only=True):
    power_w: Annotated[Sums, Meta(min_length=1)]
    unit: Unit | None = None
    count: Annotated[int, Meta(ge=1, le=16)] = 1  # how many `index` can choose from, by `stride`
    valid_if: dict[str, tuple[float, float]] = {}  # noqa: RUF012
    fitted_if: dict[str, tuple[float, float]] = {}  # noqa: RUF012
    read_only: str | None = None  # why it takes no commands
    limitations: tuple[str, ...] = ()

    def registers(self) -> Iterator[str]:
        yield from named_in((*self.valid_if, *self.fitted_if))
        for field in self.__struct_fields__:
            if field.startswith("phase_"):
                yield from (name for sums in getattr(self, field) for name in named_in(sums))
            elif field in ("soc", "volts") or field.endswith(("_w", "_wh", "_va")):
                yield from named_in(getattr(self, field))


class MeterRole(Role, frozen=True, kw_only=True):
    import_wh: Sums = ()
    export_wh: Sums = ()
    volts: Sums = ()
    apparent_va: Sums = ()
    phase_w: Annotated[tuple[Sums, ...], Meta(max_length=3)] = ()
    phase_volts: Annotated[tuple[Sums, ...], Meta(max_length=3)] = ()


class InverterRole(Role, frozen=True, kw_only=True):
    energy_wh: Sums = ()
    grid_w: Sums = ()
    includes_battery: bool = False
    phase_volts: Annotated[tuple[Sums, ...], Meta(max_length=3)] = ()


class BatteryRole(Role, frozen=True, kw_only=True):
    soc: Annotated[Sums, Meta(min_length=1)]
    max_charge_w: Sums = ()
    max_discharge_w: Sums = ()
    capacity_wh: Sums = ()
    own_grid_target_w: Sums = ()
    grid_w: Sums = ()


class Control(Settings, frozen=True, kw_only=True):
    QUANTITIES: ClassVar[tuple[str, ...]]
    MODES: ClassVar[tuple[str, ...]]

    always: Writes = {}  # noqa: RUF012  # msgspec copies an empty default
    requires: dict[str, tuple[float, float]] = {}  # noqa: RUF012
    full_w: Sums = ()
    revert_s: Annotated[float, Meta(ge=4)] | None = None
    refresh: tuple[str, ...] = ()
    blocks: tuple[tuple[str, ...], ...] = ()
    limitations: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        written = self.written()
        for mode in self.MODES:
            if missing := [name for name in written if name not in self.writes(mode)]:
                raise ValueError(
                    f"`{mode}` leaves `{missing[0]}` as another mode set it. Give it a value."
                )
        if not written:
            raise ValueError("it writes nothing. Name a register in each mode.")
        if unknown := sorted(self.quantities() - set(self.QUANTITIES)):
            raise ValueError(
                f"no quantity `{unknown[0]}`. {suggestion(unknown[0], self.QUANTITIES)}"
            )
        if unwritten := [name for name in self.refresh if name not in written]:
            raise ValueError(f"`refresh` names `{unwritten[0]}`, which no mode writes. Remove it.")
        if unwritten := [name for block in self.blocks for name in block if name not in written]:
            raise ValueError(f"`blocks` names `{unwritten[0]}`, which no mode writes. Write it.")
        if self.revert_s is None and "revert_s" in self.quantities():
            raise ValueError("a mode writes `revert_s`. Set it.")

    def writes(self, mode: str) -> Writes:
        return {**self.always, **getattr(self, mode)}

    def written(self) -> list[str]:
        return list({name: None for mode in self.MODES for name in self.writes(mode)})

    def varies(self, register: str) -> bool:
        """Whether the register's value depends on the mode or the setpoint."""
        sources = {self.writes(mode)[register] for mode in self.MODES}
        is_constant = len(sources) == 1 and not self.quantities(register)
        return register not in self.always and not is_constant

    def quantities(self, register: str | None = None) -> set[str]:
        """The quantities that are written, to any register or to one."""
        return {
            value.removeprefix("-")
            for mode in self.MODES
            for name, value in self.writes(mode).items()
            if isinstance(value, str) and register in (None, name)
        }

    def registers(self) -> Iterator[str]:
        yield from (*self.written(), *self.requires)
        yield from named_in(self.full_w)


class BatteryControl(Control, frozen=True, kw_only=True):
    QUANTITIES = (
        "power_w", "power_pct", "grid_target_w", "own_grid_target_w",
        "max_charge_w", "max_discharge_w", "revert_s",
    )  # fmt: skip
    MODES = ("charge", "discharge", "hold", "release")

    charge: Writes
    discharge: Writes
    hold: Writes
    release: Writes


class InverterControl(Control, frozen=True, kw_only=True):
    QUANTITIES = ("limit_w", "limit_pct", "fallback_w", "fallback_pct", "revert_s")
    MODES = ("limit",)

    limit: Writes
    limits_export: bool = False  # the limit is on what the site exports, not on the output


class Identity(Settings, frozen=True, kw_only=True):
    """A family of models that the profile knows, and the registers in which it differs."""

    name: str
    match: Annotated[dict[str, Allowed], Meta(min_length=1)]
    registers: dict[str, Register] = {}  # noqa: RUF012
    read_only: str | None = None  # why it takes no commands


class CheckedAgainst(Settings, frozen=True, kw_only=True):
    """What the profile's tests compare it with. With neither, it rests on documents alone."""

    real_map: str | None = None
    client: str | None = None  # another project's client or library


class Profile(Settings, frozen=True, kw_only=True):
    version: Literal[1, 2]
    manufacturer: str
    model: str
    sources: Annotated[tuple[str, ...], Meta(min_length=1)]
    tried_on_hardware: bool
    checked_against: CheckedAgainst = CheckedAgainst()
    extends: str | None = None
    unit: Unit = 1
    low_word_first: bool = False
    single_writes: bool = False
    max_gap: Annotated[int, Meta(ge=0, le=100)] = 0
    max_read: Annotated[int, Meta(ge=4, le=125)] = 125
    connect_pause_s: Annotated[float, Meta(ge=0, le=5)] = 0.0
    request_pause_s: Annotated[float, Meta(ge=0, le=2)] = 0.0
    missing: dict[Kind, tuple[float, ...]] = {}  # noqa: RUF012
    writes_per_day: Annotated[int, Meta(ge=3)] = 27  # 100,000 cycles last ten years
    identify: dict[str, tuple[float, float]] = {}  # noqa: RUF012
    identity: tuple[Identity, ...] = ()
    registers: dict[str, Register] = {}  # noqa: RUF012
    meter: MeterRole | None = None
    inverter: InverterRole | None = None
    battery: BatteryRole | None = None
    inverter_control: tuple[InverterControl, ...] = ()
    battery_control: tuple[BatteryControl, ...] = ()

    def roles(self) -> dict[str, Role]:
        offered = {"inverter": self.inverter, "meter": self.meter, "battery": self.battery}
        return {name: role for name, role in offered.items() if role}

    def controls(self) -> tuple[tuple[Control, ...], ...]:
        return self.inverter_control, self.battery_control

    def is_sunspec(self, role: Role) -> bool:
        declared = self.declared()
        return any(declared[name].model for name in role.registers())

    @property
    def is_named_by_sunspec(self) -> bool:
        """Whether an identity is read from a SunSpec model, even for a part outside SunSpec."""
        return any(self.registers[name].model for known in self.identity for name in known.match)

    def declared(self) -> dict[str, Register]:
        """Return every register, with those that only some models have."""
        tables = [*(known.registers for known in self.identity), self.registers]
        return {name: register for table in tables for name, register in table.items()}

    def usual_unit(self, role: Role) -> int:
        return self.unit if role.unit is None else role.unit


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


@cache
def shipped(name: str) -> Profile:
    if name not in shipped_names():
        raise FairsunError(
            f"no profile is named `{name}`. {suggestion(name, shipped_names())} "
            "For a file of your own, use `profile_file`."
        )
    return read_profile(_SHIPPED / f"{name}.toml")


def profile_of(address: ModbusAddress) -> Profile:
    return read_profile(address.profile_file) if address.profile_file else shipped(address.profile)


def read_profile(path: Path) -> Profile:
    profile = _with_flash_default(read_settings(path, Profile))
    try:
        if profile.extends:
            profile = _extend(shipped(profile.extends), profile, read_settings(path, dict))
        check_profile(profile)
    except (ValueError, FairsunError) as error:
        raise FairsunError(f"{path}: {error}") from None
    return profile


def _with_flash_default(profile: Profile) -> Profile:
    """Since version 2, a register is flash unless the file says that it is not."""

    def settled(registers: dict[str, Register]) -> dict[str, Register]:
        return {
            name: structs.replace(each, flash=profile.version > 1) if each.flash is None else each
            for name, each in registers.items()
        }

    identity = [structs.replace(one, registers=settled(one.registers)) for one in profile.identity]
    return structs.replace(profile, registers=settled(profile.registers), identity=tuple(identity))


def _extend(base: Profile, profile: Profile, given: Container[str]) -> Profile:
    """Registers are added to the base's; any other setting that is given replaces the base's."""
    if profile.version == 1:
        base = _as_version_1_knew(base, profile)
    changes = {name: value for name, value in structs.asdict(profile).items() if name in given}
    if profile.battery and base.battery and not profile.battery.own_grid_target_w:
        target_w = base.battery.own_grid_target_w  # which the base's control may need
        changes["battery"] = structs.replace(profile.battery, own_grid_target_w=target_w)
    registers = base.registers | profile.registers
    identity = tuple(
        structs.replace(
            known,
            registers={n: r for n, r in known.registers.items() if n not in profile.registers},
        )
        for known in base.identity
    )
    own = {"registers": registers, "checked_against": profile.checked_against}
    return structs.replace(base, **{"identity": identity} | changes | own)


def _as_version_1_knew(base: Profile, profile: Profile) -> Profile:
    """Return the base without what would make a version 1 file that extends it fail to load."""
    refreshed = {
        name for each in profile.controls() for control in each for name in control.refresh
    }
    registers = {
        name: structs.replace(register, flash=False) if name in refreshed else register
        for name, register in base.registers.items()
    }
    controls = tuple(control for control in base.inverter_control if not control.limits_export)
    return structs.replace(base, registers=registers, inverter_control=controls)
