"""Going alone: a shadow of each owner's virtual system, with no neighbours and its own grid meter.

It has the owner's shares and reserve, and follows `solo`, or `export` for an owner who chose that.
Its stored energy is kept as an offset from the real one's, so it shares the real battery's drift.

Under an import limit it does for its own home what its owner had to, and nothing for a neighbour.
What its owner had from the neighbours' stores, it buys at the day's dearest price. That is the most
that they can have lost, so the owner's gain is enough for the guarantee to make them good.
"""

from collections.abc import Sequence

from firmware.owners import curtailment
from firmware.owners.account import Account
from firmware.owners.policies import Export, Solo
from firmware.owners.primitives import Position, resolve_alone
from firmware.owners.storage import Storage
from firmware.owners.values import Limits


class Alone:
    """The shadows over one step. Energy is in microwatt-hours."""

    def __init__(
        self,
        positions: Sequence[Position],
        storage: Storage,
        per_w: float,
        *,
        peak: bool,
        is_dearest: bool,
        export_price: float,
        battery_limits_w: tuple[float, float] | None,
    ) -> None:
        """Decide as the owners' policies just did. The limits are None if the battery is unread."""
        self._storage = storage
        self._is_dearest = is_dearest
        self._limits = Limits()
        self._shadows = []
        solo, export = Solo.request(peak, export_price), Export.request(export_price)
        for real in positions:
            account = real.account
            request = export if account.choices.policy == "export" else solo
            shadow = Position(
                account, request, real.solar, real.demand, real.can_charge, real.can_discharge
            )
            if account.alone_offset_uwh:
                stored = min(
                    max(account.stored_uwh + account.alone_offset_uwh, 0), account.capacity_uwh
                )
                account.alone_offset_uwh = stored - account.stored_uwh
                if battery_limits_w:
                    self._bound(shadow, battery_limits_w, per_w)
            if shadow.can_charge or shadow.can_discharge:
                resolve_alone(shadow, per_w)
            self._shadows.append(shadow)

    def _bound(self, shadow: Position, limits_w: tuple[float, float], per_w: float) -> None:
        """Set what a shadow that holds more or less than its owner can charge and discharge.

        A full or empty physical battery allows no power, but says nothing of that difference.
        """
        storage, account = self._storage, shadow.account
        spec, offset = storage.spec, account.alone_offset_uwh
        room, usable = storage.can_charge(account, offset), storage.can_discharge(account, offset)
        in_w, out_w = limits_w
        if not in_w:
            in_w, room = spec.max_charge_w, max(room - storage.can_charge(account), 0)
        if not out_w:
            out_w, usable = spec.max_discharge_w, max(usable - storage.can_discharge(account), 0)
        shadow.can_charge = min(room, int(in_w * per_w * account.battery_share))
        shadow.can_discharge = min(usable, int(out_w * per_w * account.battery_share))

    def supply_homes(self, positions: Sequence[Position]) -> None:
        """Discharge each shadow for its home, as an import limit made its owner do."""
        for shadow, real in zip(self._shadows, positions, strict=True):
            account = shadow.account
            room = self._storage.can_discharge(account, account.alone_offset_uwh) - shadow.battery
            needed = shadow.drawn - (real.drawn + real.borrowed)
            shadow.battery += max(min(real.self_supplied, needed, room), 0)

    def allot(self, limits: Limits, per_w: float) -> None:
        """Hold each shadow to its solar share of the site's limits.

        Only its battery's answer matters here: `settle` curtails on the measured sun.
        """
        self._limits = limits
        for shadow in self._shadows:
            if shadow.battery > -shadow.can_charge:
                output = shadow.solar + shadow.battery
                excess = limits.excess(output, shadow.demand, per_w * shadow.account.solar_share)
                if excess > 0:
                    curtailment.apply_limit([shadow], excess)

    def settle(
        self,
        positions: Sequence[Position],
        suns: Sequence[int],
        demands: Sequence[int],
        flows: Sequence[int],
        per_w: float,
        duration_ratio: float,
    ) -> list[int]:
        """Return each shadow's export, negative for import, on the measured sun and demand.

        `flows` are the real virtual batteries', which must not be booked yet.
        """
        storage, limits = self._storage, self._limits
        is_limited = limits != Limits()
        exports = []
        for shadow, real, sun, demand, real_flow in zip(
            self._shadows, positions, suns, demands, flows, strict=True
        ):
            account = shadow.account
            offset = account.alone_offset_uwh
            # A battery that was slow or deaf to the real request would be so to the same one alone.
            is_same = shadow.battery == real.battery
            flow = real_flow if is_same else round(shadow.battery * duration_ratio)
            if flow and (offset or not is_same):
                if flow > 0:
                    flow = min(flow, storage.can_discharge(account, offset))
                else:
                    flow = max(flow, -storage.can_charge(account, offset))
            if flow != real_flow:
                account.alone_offset_uwh += storage.stored_change(flow) - storage.stored_change(
                    real_flow
                )
            output = sun + flow
            excess = limits.excess(output, demand, per_w * account.solar_share) if is_limited else 0
            if shadow.request.curtail:
                excess = max(excess, output - demand)
            export = output - demand - (min(excess, sun) if excess > 0 else 0)
            if real.helped or account.alone_deferred_uwh:
                export += self._defer(account, min(round(real.helped * duration_ratio), -export))
            exports.append(export)
        return exports

    def _defer(self, account: Account, helped: int) -> int:
        """Return the draw that waits for the dearest price or, if negative, now falls due."""
        change = -account.alone_deferred_uwh if self._is_dearest else max(helped, 0)
        account.alone_deferred_uwh += change
        return change
