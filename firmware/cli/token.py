"""`fairsun token`: who may use the dashboard and the HTTP API."""

from pathlib import Path

import click

from drivers.errors import FairsunError, suggestion
from firmware.access.tokens import Grant, Role, TokenStore
from firmware.cli._output import FILE, json_option, print_json, print_table
from firmware.config.web import ServedFile, read_served_file

file_argument = click.argument("file", metavar="SITE.toml", type=FILE)


@click.group("token")
def command() -> None:
    """Create, list and revoke access tokens.

    Each takes the site's file, or a coordinator's grid file. Changes apply at once.
    """


@command.command()
@file_argument
@click.argument("name")
@click.option("--owner", help="See and control this owner's share, and nothing else.")
@click.option(
    "--role",
    type=click.Choice(["admin", "viewer", "operator"]),
    help="An admin sees and controls the site; a viewer sees totals, and no owner; an operator's "
    "gateway sets limits, and nothing else.",
)
def create(file: Path, name: str, owner: str | None, role: Role | None) -> None:
    """Print a new token. NAME is for the log, and for revoking it."""
    if (owner is None) == (role is None):
        raise FairsunError("Say whom the token is for: give either --owner NAME or --role.")
    if not (name.strip() and name.isprintable() and len(name) <= 64):
        raise FairsunError("A token's name must be 1 to 64 plain characters, such as flat-1-phone.")
    served = read_served_file(file)
    if owner is not None:
        _check_owner(served, owner)
    click.echo(TokenStore(served.state_dir).create(Grant(name, role or "owner", owner)))
    click.echo("Hand this over privately. It cannot be shown again.", err=True)
    if not served.web.needs_tokens:
        click.echo("Loopback still needs no token; see `require_tokens` under [web].", err=True)


@command.command("list")
@file_argument
@json_option
def list_tokens(file: Path, as_json: bool) -> None:
    """List the tokens, without their secrets."""
    keys = ["name", "role", "owner", "created"]
    rows = [
        [token.grant.name, token.grant.role, token.grant.owner, token.created.isoformat()]
        for token in TokenStore(read_served_file(file).state_dir).tokens()
    ]
    if as_json:
        print_json({"tokens": [dict(zip(keys, row, strict=True)) for row in rows]})
    else:
        print_table("Tokens", keys, ([cell or "" for cell in row] for row in rows))


@command.command()
@file_argument
@click.argument("name")
def revoke(file: Path, name: str) -> None:
    """Revoke a token. Dashboards that use it go dark within seconds."""
    TokenStore(read_served_file(file).state_dir).revoke(name)
    click.echo(f"Revoked {name}.")


def _check_owner(served: ServedFile, owner: str) -> None:
    names = [each.name for each in served.owner]
    if owner not in names:
        remedy = suggestion(owner, names) if names else "It lists no [[owner]]; use --role."
        raise FairsunError(f"{served.name} has no owner named `{owner}`. {remedy}")
