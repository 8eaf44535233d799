"""The measured limits that a site file asks for."""

from typing import get_args

from firmware.config.site import SiteConfig
from firmware.control.measured.apparent import ApparentLimit
from firmware.control.measured.phases import PhaseLimit
from firmware.control.measured.source import Direction, MeasuredLimit
from firmware.control.measured.voltage import VoltageLimit


def measured_limits(config: SiteConfig) -> list[MeasuredLimit]:
    limits: list[MeasuredLimit] = []
    for kind, settings in zip(get_args(Direction), (config.export, config.imports), strict=True):
        if settings.limits_phases:
            limits.append(PhaseLimit(config, kind))
        if settings.limit_va is not None:
            limits.append(ApparentLimit(config, kind))
    if config.export.max_v is not None:
        limits.append(VoltageLimit(config))
    return limits
