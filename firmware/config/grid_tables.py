"""Constraints and sites from a utility's CSV files or workbooks."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta

from drivers.errors import FairsunError
from drivers.settings import Settings
from firmware.grid.coordinator.settings import ConstraintSettings, SiteEntry, Watts
from firmware.grid.settings import MAX_WEIGHT, MIN_WEIGHT
from firmware.traces import ReadOptions
from firmware.traces.table import Table, read_table

T = TypeVar("T")

_ALIASES = {
    "transformer": "id",
    "rating_kva": "capacity_kw",
    "kva": "capacity_kw",
    "customers": "homes",
    "v_max": "max_v",
    "max_voltage": "max_v",
}
_PHASES: dict[str, int | None] = {"": None, "ABC": None, "123": None, "L1L2L3": None}
_PHASES |= {name: n for n, letter in enumerate("ABC", 1) for name in (letter, f"{n}", f"L{n}")}
# Optional columns, with their settings and what turns the one's unit into the other's.
_OTHER_LIMITS = {
    "capacity_kva": ("capacity_va", 1000),
    "phase_capacity_kw": ("phase_capacity_w", 1000),
    "import_kw": ("import_w", 1000),
    "import_kva": ("import_va", 1000),
    "phase_import_kw": ("phase_import_w", 1000),
    "max_v": ("max_v", 1),
}
# Other columns are ignored, so one that is headed as in the grid file must not be among them.
_OTHER_LIMITS |= {setting: (setting, 1) for setting, _ in _OTHER_LIMITS.values()}


class TableSettings(Settings, frozen=True, kw_only=True):
    constraints: Annotated[Path | None, Meta(description="A table of constraints.")] = None
    sites: Annotated[Path | None, Meta(description="A table of sites.")] = None
    meter_topic: Annotated[
        str | None, Meta(description="Each row's MQTT meter, such as `meters/{id}/power`.")
    ] = None
    home_w: Annotated[
        Watts, Meta(description="The mean rating of solar for each home, where none is listed.")
    ] = 5000.0
    encoding: Annotated[
        str | None, Meta(description="The code page of a table that is not Unicode.")
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None, Meta(description="The tables' decimal mark, if unclear.")
    ] = None

    def __post_init__(self) -> None:
        if self.meter_topic is not None and "{id}" not in self.meter_topic:
            raise ValueError("`meter_topic` must hold {id}, which stands for each row's id.")


def read_constraint_table(path: Path, options: ReadOptions) -> Table:
    optional = ["parent", "feeder", "kind", "installed_kw", "homes", "meter_topic", *_OTHER_LIMITS]
    return read_table(path, ["id", "capacity_kw"], optional, aliases=_ALIASES, options=options)


def constraints_of(
    table: Table, settings: TableSettings, *, needs_capacity: bool = True
) -> list[ConstraintSettings]:
    """A constraint for each row, and one that allows no backflow for each `feeder` named."""
    ids, feeders = table.texts("id"), _texts(table, "feeder")
    parents, kinds, topics = (_texts(table, name) for name in ("parent", "kind", "meter_topic"))
    blank = None if needs_capacity else -1
    capacity_kw = table.numbers("capacity_kw", typical=(1, 100_000), blank=blank).tolist()
    homes = table.numbers("homes", high=1e6, blank=0).tolist()
    installed_kw = table.numbers("installed_kw", blank=-1).tolist()
    others = {column: table.numbers(column, blank=-1).tolist() for column in _OTHER_LIMITS}
    rows = []
    for row, name in enumerate(ids):
        topic = topics[row] or (settings.meter_topic or "").replace("{id}", name)
        listed = installed_kw[row] >= 0
        fields = {
            "id": name,
            "parent": parents[row] or feeders[row] or None,
            "kind": kinds[row].lower() or "transformer",
            "capacity_w": capacity_kw[row] * 1000 if capacity_kw[row] >= 0 else None,
            "installed_w": installed_kw[row] * 1000 if listed else homes[row] * settings.home_w,
            "arrays": round(homes[row]),
            "meter": [{"mqtt": {"topic": topic}}] if topic else [],
        }
        limits = {
            setting: others[column][row] * unit
            for column, (setting, unit) in _OTHER_LIMITS.items()
            if others[column][row] >= 0
        }
        if capacity_kw[row] < 0 and not limits:
            raise FairsunError(
                f"{table.where(row)}: capacity_kw is empty. Give it, or another limit."
            )
        rows.append(_convert(fields | limits, ConstraintSettings, table.where(row)))
    implied = sorted(set(feeders) - set(ids) - {""})
    return [*(ConstraintSettings(id=name, kind="feeder", capacity_w=0) for name in implied), *rows]


def read_constraints(
    settings: TableSettings, written: Sequence[ConstraintSettings]
) -> tuple[ConstraintSettings, ...]:
    """The table's constraints, less those that the grid file writes out in full."""
    if settings.constraints is None:
        return tuple(written)
    with _options(settings) as options:
        table = read_constraint_table(settings.constraints, options)
        rows = constraints_of(table, settings, needs_capacity=False)
    replaced = {each.id for each in written}
    return (*written, *(each for each in rows if each.id not in replaced))


def read_sites(settings: TableSettings) -> list[SiteEntry]:
    if settings.sites is None:
        return []
    with _options(settings) as options:
        table = read_table(
            settings.sites,
            ["name", "constraint", "rated_kw"],
            ["weight", "phase"],
            aliases={"site": "name", "transformer": "constraint"},
            options=options,
        )
        columns = {
            "name": table.texts("name"),
            "constraint": table.texts("constraint"),
            "rated_w": (table.numbers("rated_kw", typical=(0.1, 1000)) * 1000).tolist(),
            "weight": table.numbers("weight", low=MIN_WEIGHT, high=MAX_WEIGHT, blank=1).tolist(),
            "phase": [
                _phase(text, table.where(row)) for row, text in enumerate(table.texts("phase"))
            ],
        }
    return [
        _convert({key: cells[row] for key, cells in columns.items()}, SiteEntry, table.where(row))
        for row in range(len(table))
    ]


def _phase(text: str, where: str) -> int | None:
    if (key := re.sub(r"\.0+$|[\s,+/-]", "", text.upper())) not in _PHASES:
        raise FairsunError(
            f"{where}: phase is `{text[:40]}`. Give 1 to 3, L1 to L3 or A to C, "
            "or leave it empty for three phases."
        )
    return _PHASES[key]


@contextmanager
def _options(settings: TableSettings) -> Iterator[ReadOptions]:
    """The reader's errors name command-line options, which are settings here."""
    try:
        yield ReadOptions(encoding=settings.encoding, decimal=settings.decimal)
    except FairsunError as error:
        message = re.sub(r"--(encoding|decimal)", r"[table] \1 =", str(error))
        raise FairsunError(message) from None


def _texts(table: Table, column: str) -> list[str]:
    return table.texts(column) if column in table else [""] * len(table)


def _convert(fields: object, kind: type[T], where: str) -> T:
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        problem = str(error).replace(" - at `$.", " in `").rstrip(".")
        raise FairsunError(f"{where}: {problem}. Mend that row.") from None
