"""`fairsun acl`: the broker's access list."""

from pathlib import Path

import click

from firmware.cli._output import FILE


@click.command("acl")
@click.argument("site_files", metavar="[SITE.toml]...", type=FILE, nargs=-1)
@click.option("--grid", "grid_file", metavar="GRID.toml", type=FILE, help="The coordinator's file.")
@click.option("--feeder", metavar="ID", help="Write the list for this feeder's own broker.")
@click.option("--bridge", is_flag=True, help="With --feeder: write its bridge's topics instead.")
def command(
    site_files: tuple[Path, ...], grid_file: Path | None, feeder: str | None, bridge: bool
) -> None:
    """Print an access list for Mosquitto.

    Only the coordinator may publish prices, and a site only its own topics. A site's file adds
    logins for its owners, its manager, its MQTT meters and its operator's gateway.
    """
    from firmware.config.grid import load_grid
    from firmware.config.site import load_site
    from firmware.tools import acl

    if not (grid_file or site_files):
        raise click.UsageError("Give a site's file, or --grid GRID.toml, or both.")
    if (feeder and not grid_file) or (bridge and not feeder):
        raise click.UsageError("--bridge needs --feeder, and --feeder needs --grid.")
    access = acl.AccessList()
    if grid_file:
        grid = load_grid(grid_file)
        if feeder is None:
            _note_login(grid_file, grid.mqtt.username, acl.COORDINATOR)
            access.add_grid(grid)
        elif bridge:
            click.echo(acl.bridge_lines(acl.branches(grid, [feeder])[feeder]))
            return
        else:
            access.add_branch(*acl.branches(grid, [feeder])[feeder])
    for path in site_files:
        site = load_site(path)
        _note_login(path, site.mqtt.username if site.mqtt else None, acl.login("site", site.name))
        access.add_site(site)
    click.echo(str(access))


def _note_login(path: Path, username: str | None, wanted: str) -> None:
    if username != wanted:
        click.echo(f'Note: {path} needs username = "{wanted}" under [mqtt].', err=True)
