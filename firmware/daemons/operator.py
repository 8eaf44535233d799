"""The operator's limits in a daemon: their pins, their threads and their checks.

A daemon imports this only for a site with an `[operator]` table.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing

from drivers.errors import FairsunError
from drivers.hal import Finding, MessageBus
from drivers.stage.gpio import OWN_HOLDER, check_free
from drivers.stage.part_error import PartError
from drivers.system.service import Worker
from firmware.access.tokens import TokenStore
from firmware.config.operator import GATEWAY, GatewaySettings, ReceiverSettings
from firmware.config.site import SiteConfig
from firmware.hardware.backend import Backend
from firmware.hardware.operator import POLL_S, ContactReader
from firmware.operator.limits import OperatorLimits
from firmware.operator.receiver import Receiver, hidden_breaks, limits_in_words
from firmware.remote.gateway import GatewayLink
from firmware.site.wall_clock import WallClock

_WRITE_PERIOD_S = 0.25  # the most that it adds to the wait for a reply
_WRITE_HANG_S = 30.0
_POLL_HANG_S = 3.0
_SERIAL_GPIOS = (14, 15)


class OperatorService:
    """Runs from construction until `stack` closes, which must be after the site's cycle ends."""

    def __init__(
        self, backend: Backend, bus: MessageBus | None, wall_clock: WallClock, stack: ExitStack
    ) -> None:
        config, clock = backend.config, time.monotonic
        self.limits = limits = OperatorLimits(config, clock, wall_clock)
        self.link = None
        if bus and limits.gateway and limits.gateway.settings.mqtt:
            self.link = GatewayLink(config.name, limits, limits.gateway, bus, clock)
        self.workers = [
            Worker(
                "operator's writer",
                self._write,
                period_s=_WRITE_PERIOD_S,
                hang_s=_WRITE_HANG_S,
                vital=False,
            )
        ]
        if limits.receivers:
            poll = ContactReader(backend, limits.receivers, clock, stack).poll
            self.workers.append(
                Worker("contact reader", poll, period_s=POLL_S, hang_s=_POLL_HANG_S, vital=False)
            )
        stack.callback(limits.close)
        for worker in self.workers:
            stack.enter_context(worker)

    def _write(self) -> None:
        if self.link:
            self.link.answer()
        self.limits.write()


def check_operator(config: SiteConfig) -> Iterator[Finding]:
    """What can be told from the files alone."""
    if (operator := config.operator) is None:
        return
    for receiver in operator.receiver:
        yield from _check_table(receiver, config.operator_rated_w)
    if operator.gateway:
        yield from _check_gateway(config, operator.gateway)


def _check_table(receiver: ReceiverSettings, rated_w: float) -> Iterator[Finding]:
    name, safe = receiver.name, limits_in_words(receiver.fallback.in_watts(rated_w))
    if breaks := list(hidden_breaks(receiver, rated_w)):
        yield Finding(
            name,
            "warning",
            f"The table cannot tell a higher limit, or none, from: {', '.join(breaks)}.",
            "Wire a contact that is closed while there is no limit, such as each relay's normally "
            "closed side, and list it in `contacts` and `table`.",
        )
    else:
        yield Finding(name, "ok", f"No broken wire can pass for a higher limit. Safe: {safe}.")
    for contact, gpio in receiver.contacts.items():
        if gpio in _SERIAL_GPIOS:
            message = f"GPIO {gpio} of {contact} is also the header's serial port."
            yield Finding(name, "warning", message, "Choose another pin, unless that is off.")


def _check_gateway(config: SiteConfig, gateway: GatewaySettings) -> Iterator[Finding]:
    safe = limits_in_words(gateway.fallback.in_watts(config.operator_rated_w))
    yield Finding(GATEWAY, "ok", f"While it is silent: {safe}.")
    if gateway.mqtt and config.mqtt and config.mqtt.username is None:
        message = "The broker asks for no login, so any of its clients can set or lift a limit."
        yield Finding(GATEWAY, "warning", message, "Use `fairsun acl`, and set `username`.")
    if not gateway.mqtt:
        try:
            roles = {token.grant.role for token in TokenStore(config.state_dir).tokens()}
        except (FairsunError, OSError):
            return  # only the daemon's user may be able to read them
        if "operator" not in roles:
            remedy = "Run `fairsun token create SITE.toml gateway --role operator`."
            yield Finding(GATEWAY, "warning", "No token may send commands.", remedy)


def probe_contacts(backend: Backend, *, is_running: bool) -> Iterator[Finding]:
    """A running daemon holds the pins, and shows them in its own status."""
    config = backend.config
    for settings in config.operator.receiver if config.operator else ():
        try:
            if is_running:
                yield from _probe_holders(backend, settings)
            else:
                receiver = Receiver(settings, config.operator_rated_w)
                with ExitStack() as stack:
                    ContactReader(backend, [receiver], time.monotonic, stack)
                yield receiver.describe_reading()
        except PartError as error:
            yield error.finding


def _probe_holders(backend: Backend, receiver: ReceiverSettings) -> Iterator[Finding]:
    with closing(backend.open_pins()) as pins:
        for contact, gpio in receiver.contacts.items():
            if pins.holder(gpio) != OWN_HOLDER:
                check_free(f"{receiver.name} {contact}", pins, gpio)
    yield Finding(receiver.name, "ok", "The daemon reads its contacts: see `fairsun status`.")
