"""`fairsun coordinate`: the grid's daemon."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from firmware.cli._output import FILE, json_option, print_json, print_table

if TYPE_CHECKING:
    from firmware.grid.coordinator.settings import ConstraintSettings

_OTHER_LIMITS = {  # with the size of the unit that each is shown in
    "capacity_va": (1000, "kVA out"),
    "phase_capacity_w": (1000, "kW out a phase"),
    "import_w": (1000, "kW in"),
    "import_va": (1000, "kVA in"),
    "phase_import_w": (1000, "kW in a phase"),
    "max_v": (1, "V"),
}
_LINE_TO_LINE_V = 380.0  # the lowest usual voltage between phases where homes have 220 V or more


@click.command("coordinate")
@click.argument("path", metavar="GRID.toml", type=FILE)
@click.option("--check", is_flag=True, help="Check the file, show its tree, and contact nothing.")
@json_option
def command(path: Path, check: bool, as_json: bool) -> None:
    """Share a grid's capacity fairly between its sites, by broadcasting prices.

    SIGHUP reads the file again, and SIGTERM stops it.
    """
    if check:
        _show(path, as_json)
        return
    if as_json:
        raise click.UsageError("--json goes with --check.")
    from drivers.system.service import Service, log_to_terminal
    from firmware.daemons.coordinator import Daemon

    log_to_terminal()
    with Service().signals() as service:
        Daemon(path).run(service)


def _show(path: Path, as_json: bool) -> None:
    from firmware.config.grid import load_grid
    from firmware.daemons.coordinator import Wiring
    from firmware.grid.coordinator.layout import Layout

    config = Wiring(load_grid(path)).config
    rows = list(zip(config.constraint, Layout(config).rated_w.tolist(), strict=True))
    for each, rated_w in rows:
        for doubt in _doubts(each, rated_w):
            click.echo(f"Warning: `{each.id}` {doubt}", err=True)
    if as_json:
        keys = (
            "id",
            "kind",
            "parent",
            "capacity_w",
            "demand_fraction",
            "solar_fraction",
            *_OTHER_LIMITS,
        )
        constraints = [
            {key: getattr(each, key) for key in keys}
            | {"rated_w": rated_w, "meters": len(each.meter)}
            for each, rated_w in rows
        ]
        print_json({"name": config.name, "constraints": constraints})
        return
    cells = [
        [
            each.id,
            each.kind,
            each.parent or "",
            _limits(each),
            f"{w / 1000:,.1f} kW",
            len(each.meter),
        ]
        for each, w in rows
    ]
    print_table(config.name, ["Constraint", "Kind", "Parent", "Limits", "Solar", "Meters"], cells)


def _doubts(constraint: "ConstraintSettings", rated_w: float) -> Iterator[str]:
    """Yield what is valid, but cannot hold the limit that was meant."""
    if not constraint.meter and (constraint.needs_phases or constraint.import_w is not None):
        yield "needs a `meter` of its own to hold phases, kVA or import. Its fallback will apply."
    if constraint.max_v is not None and not rated_w:
        yield "has no site below it, so nothing watches its `max_v`."
    if (constraint.max_v or 0.0) >= _LINE_TO_LINE_V:
        yield "has a `max_v` that looks like volts between phases. Give it to neutral, such as 253."


def _limits(constraint: "ConstraintSettings") -> str:
    shown = {"capacity_w": (1000, "kW"), **_OTHER_LIMITS}
    limits = [
        f"{value / size:,.1f} {unit}"
        for key, (size, unit) in shown.items()
        if (value := getattr(constraint, key)) is not None
    ]
    fractions = {"demand": constraint.demand_fraction, "solar": constraint.solar_fraction}
    return ", ".join([f"{part:.0%} of {name}" for name, part in fractions.items() if part] + limits)
