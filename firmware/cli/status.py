"""`fairsun status`: what a running site or coordinator is doing."""

import click

from firmware.cli._output import json_option, print_findings, print_json, print_table
from firmware.grid.status import ConstraintStatus, CoordinatorStatus, LimitStatus
from firmware.owners.status import OwnerStatus
from firmware.web.client import fetch_status, locate
from firmware.web.views import SiteView, abridged

UNKNOWN = "-"


@click.command("status")
@click.argument("target", metavar="[SITE.toml | GRID.toml | URL]", required=False)
@click.option("--token", envvar="FAIRSUN_TOKEN", show_envvar=True, help="If the server asks.")
@json_option
def command(target: str | None, token: str | None, as_json: bool) -> None:
    """Show what a running site or coordinator is doing.

    With no argument it asks the default port on this machine.
    """
    url, certificate = locate(target)
    status = fetch_status(url, token, certificate)
    if as_json:
        print_json(status)
        return
    status = abridged(status)
    for site in status.sites:
        _print_site(site)
    if status.coordinator:
        _print_grid(status.coordinator)
    if status.left_out:
        click.echo(f"{status.left_out} quieter rows are left out; --json has them all.")
    if not status.sites and not status.coordinator:
        click.echo("Fairsun is starting. Ask again in a moment.")


def _print_site(site: SiteView) -> None:
    if site.stale:
        click.secho(f"These figures are {site.age_s:.0f} s old. See the daemon's log.", fg="red")
    battery = site.battery
    row = [
        _kw(site.solar_w),
        _kw(site.available_w),
        _kw(site.load_w),
        _directed(battery.power_w if battery else None, "discharging", "charging"),
        _percent(battery.soc if battery else None),
        _directed(site.grid_w, "importing", "exporting"),
    ]
    title = f"{site.name}: {site.binding or 'nothing is held back'}"
    headings = ["solar kW", "available kW", "load kW", "battery kW", "charge", "grid kW"]
    print_table(title + (" (dry run)" if site.dry_run else ""), headings, [row])
    if len(site.batteries) > 1:
        rows = (
            [each.name, _directed(each.power_w, "discharging", "charging"), _percent(each.soc)]
            for each in site.batteries
        )
        print_table("Batteries", ["battery", "kW", "charge"], rows)
    if (meter := site.grid_meter) and (meter.voltage_v or meter.phase_powers_w):
        volts = meter.phase_voltages_v or filter(None, [meter.voltage_v])
        row = [
            " / ".join(f"{each:.0f}" for each in volts) or UNKNOWN,
            " / ".join(map(_kw, meter.phase_powers_w)) or UNKNOWN,
            _kw(meter.apparent_va),
        ]
        print_table("Grid meter", ["volts", "import kW by phase", "kVA"], [row])
    if site.operator and site.operator.limits:
        rows = (
            [f"{each.kind} by {each.source}", _kw(each.limit_w), _kw(each.flow_w), each.cause]
            for each in site.operator.limits
        )
        print_table("The operator's limits", ["limit", "kW", "flow kW", "cause"], rows)
    if site.owners:
        headings = ["owner", "policy", "solar", "use", "lends", "borrows", "grid", "charge"]
        print_table("Owners, in kW", headings, map(_owner_row, site.owners))
    print_findings(site.health)
    click.echo()


def _owner_row(owner: OwnerStatus) -> list[str]:
    drawn_w, sent_w = owner.draw_from_grid_w, owner.send_to_grid_w
    return [
        owner.name,
        owner.policy + (" (away)" if owner.away else ""),
        *map(_kw, [owner.solar_w, owner.demand_w, owner.lend_w, owner.borrow_w]),
        _directed(None if drawn_w is None or sent_w is None else drawn_w - sent_w, "in", "out"),
        _percent(owner.stored_wh / owner.capacity_wh if owner.capacity_wh else None),
    ]


def _print_grid(grid: CoordinatorStatus) -> None:
    print_table(
        f"{grid.name}: {grid.state}",
        ["constraint", "state", "export kW", "capacity kW", "price", "sensor age s"],
        (
            [
                f"{each.kind} {each.id}",
                each.state,
                *map(_kw, [each.export_w, each.capacity_w]),
                f"{max([each.price, *(limit.price for limit in each.limits)]):.2f}",
                UNKNOWN if each.sensor_age_s is None else f"{each.sensor_age_s:.0f}",
            ]
            for each in grid.constraints
        ),
    )
    limits = [
        _limit_row(each, limit)
        for each in grid.constraints
        for limit in each.limits
        if limit.state != "slack" or each.capacity_w is None  # else its row above has no figure
    ]
    if limits:
        headings = ["limit", "state", "now", "at most", "a site may use, of its rating"]
        print_table("Limits", headings, limits)
    if grid.sites:
        print_table(
            f"Fair share: {_percent(grid.fair_fraction)}",
            ["site", "offered kW", "export kW", "exported of offered", "report age s"],
            (
                [
                    site.name,
                    *map(_kw, [site.offered_w, site.export_w]),
                    _percent(site.energy_fraction),
                    f"{site.age_s:.0f}",
                ]
                for site in grid.sites
            ),
        )
    print_findings(grid.health)


def _limit_row(constraint: ConstraintStatus, limit: LimitStatus) -> list[str]:
    def amount(value: float | None) -> str:
        if value is None:
            return UNKNOWN
        return f"{value:.1f} V" if limit.unit == "V" else f"{_kw(value)} k{limit.unit}"

    phase = f"L{limit.phase} of " if limit.phase else ""
    name = f"{limit.quantity} on {phase}{constraint.kind} {constraint.id}"
    return [name, limit.state, amount(limit.value), amount(limit.limit), _percent(limit.share)]


def _kw(power_w: float | None) -> str:
    return UNKNOWN if power_w is None else f"{power_w / 1000:z.2f}"


def _directed(power_w: float | None, positive: str, negative: str) -> str:
    if power_w is None or abs(power_w) < 5:
        return _kw(power_w)
    return f"{positive if power_w > 0 else negative} {_kw(abs(power_w))}"


def _percent(fraction: float | None) -> str:
    return UNKNOWN if fraction is None else f"{100 * fraction:.0f} %"
