"""The operator's contacts on the site's pins, and its limits for a program that is no daemon."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing

from msgspec.structs import replace

from drivers.hal import Clock, Finding
from drivers.stage.contacts import Contacts
from drivers.stage.part_error import PartError
from firmware.config.operator import OUTPUT_KINDS, Limits, narrowest
from firmware.config.site import SiteConfig
from firmware.config.site_tables import ExportSettings
from firmware.hardware.backend import Backend
from firmware.operator.limits import OperatorLimits
from firmware.operator.receiver import Receiver

POLL_S = 0.05
_PULL_UP_S = 0.01  # for a pin's resistor to charge a long cable, which until then reads as closed


class ContactReader:
    """Holds the receivers' pins until `stack` closes, and has read them once when it is made."""

    def __init__(
        self, backend: Backend, receivers: Sequence[Receiver], clock: Clock, stack: ExitStack
    ) -> None:
        self._clock = clock
        self._contacts: list[tuple[Receiver, Contacts]] = []
        pins = stack.enter_context(closing(backend.open_pins()))
        for receiver in receivers:
            settings = receiver.settings
            contacts = Contacts(
                receiver.name, pins, settings.contacts, active_low=settings.active_low
            )
            self._contacts.append((receiver, stack.enter_context(closing(contacts))))
        time.sleep(_PULL_UP_S)
        self.poll()

    def poll(self) -> None:
        for receiver, contacts in self._contacts:
            try:
                receiver.take(self._clock(), contacts.closed())
            except PartError as error:
                receiver.fail(self._clock(), error.finding)


class _NoDates:
    """With no trusted date, a saved command is never taken to have expired."""

    is_set = False

    def utc_s(self) -> float:
        return time.time()


def under_operator(backend: Backend) -> tuple[SiteConfig, list[Finding]]:
    """Return the site with `[export]` narrowed to the operator's limits as they stand now.

    Contacts that cannot be read count as their lowest rows, and give a finding.
    """
    config = backend.config
    if config.operator is None or config.operator.kinds.isdisjoint(OUTPUT_KINDS):
        return config, []
    now_s, findings = time.monotonic(), []
    limits = OperatorLimits(config, lambda: now_s, _NoDates())
    asked_w = [limits.gateway.standing_w(now_s)] if limits.gateway else []
    try:
        with ExitStack() as stack:
            if limits.receivers:
                ContactReader(backend, limits.receivers, lambda: now_s, stack)
        asked_w += [each.undebounced_w for each in limits.receivers]
    except PartError as error:
        findings.append(error.finding)
        asked_w += [each.lowest_w for each in limits.receivers]
    in_force_w = narrowest(*asked_w)
    export = _narrowed(config, in_force_w, narrowest(in_force_w, limits.standing_w()))
    return replace(config, export=export), findings


def _narrowed(config: SiteConfig, in_force_w: Limits, standing_w: Limits) -> ExportSettings:
    def lowest_w(limits_w: Limits, own_w: float | None) -> float:
        operators_w = (limits_w.get(kind, math.inf) for kind in OUTPUT_KINDS)
        return min(*operators_w, math.inf if own_w is None else own_w)

    export = config.export
    own_w = export.safe_w if export.limit_w is None else export.limit_w
    return replace(
        export,
        limit_w=lowest_w(in_force_w, own_w),
        fallback_w=min(lowest_w(standing_w, export.safe_w), config.rated_w),
        applies_to="generation" if "generation" in in_force_w else export.applies_to,
    )
