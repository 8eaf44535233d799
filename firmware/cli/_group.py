"""A command group that imports a subcommand only when it is used, to keep start-up quick."""

from importlib import import_module
from importlib.metadata import EntryPoints, entry_points
from pkgutil import iter_modules
from typing import Any

import click


class LazyGroup(click.Group):
    """Its commands are the `command` of each public module in `package`, and any plug-ins."""

    def __init__(self, *, package: str, plugin_group: str | None = None, **options: Any) -> None:
        super().__init__(**options)
        self._package = package
        self._plugin_group = plugin_group

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self._built_in(), *self._plugins().names})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None = None
        if cmd_name in self._built_in():
            command = import_module(f"{self._package}.{cmd_name}").command
        elif cmd_name in (plugins := self._plugins()).names:
            command = plugins[cmd_name].load()
        return command

    def _built_in(self) -> list[str]:
        modules = iter_modules(import_module(self._package).__path__)
        return [module.name for module in modules if not module.name.startswith("_")]

    def _plugins(self) -> EntryPoints:
        return entry_points(group=self._plugin_group) if self._plugin_group else EntryPoints()
