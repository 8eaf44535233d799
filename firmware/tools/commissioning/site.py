"""Borrowing a whole site for the commissioning test, and giving it back."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from drivers.devices import ModbusDevices
from drivers.errors import FairsunError
from drivers.hal import Finding
from drivers.mqtt.bus import MqttBus
from drivers.system.lock import hold_site
from drivers.system.signals import stop_on_signals
from firmware.config.site import SiteConfig
from firmware.hardware.backend import open_backend, with_operators_limits
from firmware.hardware.parts import open_parts
from firmware.tools.commissioning.devices import DeviceTests
from firmware.tools.commissioning.meters import judge_meters
from firmware.tools.commissioning.session import Session, StoppedError
from firmware.tools.commissioning.steps import grid_spans


def commission_site(
    config: SiteConfig, load_w: float, announce: Callable[[str], None]
) -> list[Finding]:
    """However it ends, each device is left as the daemon would leave it."""
    if config.dry_run:
        raise FairsunError(
            "The test drives the devices, which `dry_run` forbids. Remove that line."
        )
    with ExitStack() as stack:
        stack.enter_context(hold_site(config.state_dir))
        config, unread = with_operators_limits(stack.enter_context(open_backend(config)))
        bus = None
        if config.mqtt:
            bus = stack.enter_context(closing(MqttBus(config.mqtt, f"{config.name} check")))
        devices = ModbusDevices(config.state_dir)
        session = Session(config, open_parts(config, devices, bus, {}), time.monotonic, time.sleep)
        with stop_on_signals(session.stop):
            try:
                if bus:
                    bus.start()
                devices.start()
                findings = commission(session, load_w, announce)
            finally:
                left = devices.close()
    return unread + findings + left


def commission(session: Session, load_w: float, announce: Callable[[str], None]) -> list[Finding]:
    findings = [
        Finding(array.name, "warning", "not stepped, as only an inverter on Modbus can be.")
        for array in session.config.array
        if array.name not in session.settings
    ]
    tests = DeviceTests(session, load_w, announce)
    try:
        for finding in tests.run():
            findings.append(finding)
    except StoppedError as error:
        return [*findings, Finding("commissioning test", "fault", f"stopped. {error}")]
    spans = {name: grid_spans(session, steps) for name, steps in tests.steps.items()}
    return [*findings, *judge_meters(session, spans)]
