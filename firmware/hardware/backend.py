"""The hardware that a site file names: the real buses, or a plug-in's simulated ones."""

from contextlib import AbstractContextManager, nullcontext
from importlib.metadata import entry_points
from typing import Protocol

from drivers.errors import FairsunError
from drivers.hal import Finding
from drivers.stage.buses import StageBuses, real_buses
from drivers.stage.gpio import Pins, open_pins
from firmware.config.site import SiteConfig


class Backend(Protocol):
    """The same drivers run on either; only the buses under them differ."""

    @property
    def config(self) -> SiteConfig:
        """The site, with each address leading to this back end's device."""

    def adopt(self, config: SiteConfig) -> None:
        """Take a site file that has been read again."""

    def stage_buses(self, array_name: str) -> StageBuses: ...

    def open_pins(self) -> Pins:
        """The pins of the operator's contacts."""


class _RealBackend:
    def __init__(self, config: SiteConfig) -> None:
        self.config = config

    def adopt(self, config: SiteConfig) -> None:
        self.config = config

    def stage_buses(self, array_name: str) -> StageBuses:
        return real_buses()

    def open_pins(self) -> Pins:
        return open_pins()


def with_operators_limits(backend: Backend) -> tuple[SiteConfig, list[Finding]]:
    """Return the site as a program must treat it that does not go on listening to the operator."""
    if backend.config.operator is None:
        return backend.config, []
    from firmware.hardware.operator import under_operator

    return under_operator(backend)


def open_backend(config: SiteConfig) -> AbstractContextManager[Backend]:
    if config.hal == "real":
        return nullcontext(_RealBackend(config))
    for plugin in entry_points(group="fairsun.backends", name=config.hal):
        backend: AbstractContextManager[Backend] = plugin.load()(config)
        return backend
    raise FairsunError(f'`hal = "{config.hal}"` is not installed. Install Fairsun with pip.')
