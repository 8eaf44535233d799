"""The live demo in a terminal."""

from datetime import UTC, datetime

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from firmware.site.status import SiteStatus
from hal_sim.demo.sites import TRANSFORMER
from hal_sim.demo.town import Town

_BAR_CELLS = 24


def render(town: Town, url: str) -> Group:
    statuses = [status for each in town.sites if (status := each.site.status)]
    state = town.state()
    time = f"{datetime.fromtimestamp(statuses[0].utc_s, UTC):%H:%M:%S}"
    title = Text.assemble(
        ("Fairsun", "bold yellow"), f"  {time} at {state.speed:g}x   ", (url, "underline")
    )
    transformer = _transformer(town.export_w(), state.transformer_w)
    limits = [Text(f"{s.name}: {s.binding or 'no limit binds'}", "magenta") for s in statuses]
    return Group(title, transformer, _sites(statuses), *limits, _owners(statuses[0]))


def _transformer(export_w: float, capacity_w: float) -> Text:
    cells = round(_BAR_CELLS * min(max(export_w / max(capacity_w, 1), 0), 1))
    return Text.assemble(
        f"Transformer {TRANSFORMER} ",
        ("█" * cells, "red" if export_w > 1.02 * capacity_w else "green"),
        ("░" * (_BAR_CELLS - cells), "dim"),
        f" exporting {max(export_w, 0) / 1000:.1f} of {capacity_w / 1000:.1f} kW",
    )


def _sites(statuses: list[SiteStatus]) -> Table:
    table = _table("kW", "available", "solar", "homes", "charging", "battery", "export")
    for site in statuses:
        battery = site.battery
        table.add_row(
            Text(site.name),
            *map(_kw, (site.available_w, site.solar_w, site.load_w)),
            _kw(-(battery.power_w or 0)) if battery else "",
            f"{battery.soc or 0:.0%}" if battery else "",
            _kw(-(site.grid_w or 0)),
        )
    return table


def _owners(site: SiteStatus) -> Table:
    table = _table(site.name, "policy", "solar", "demand", "charging", "lending", "borrowing")
    for owner in site.owners:
        charging_w = (owner.charge_w or 0) - (owner.discharge_w or 0)
        powers_w = (owner.solar_w, owner.demand_w, charging_w, owner.lend_w, owner.borrow_w)
        table.add_row(Text(owner.name), Text(owner.policy), *map(_kw, powers_w))
    return table


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, pad_edge=False)
    colours = {"solar": "yellow", "charging": "green", "lending": "cyan", "borrowing": "cyan"}
    for heading in others:
        table.add_column(heading, justify="right", style=colours.get(heading))
    return table


def _kw(power_w: float | None) -> str:
    if power_w is None:
        return "?"
    return f"{power_w / 1000:.2f}" if abs(power_w) >= 5 else "·"
