"""A gateway's commands: which are accepted, how they expire, and what holds in their absence."""

import logging
import math
import threading
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import msgspec
from msgspec import Struct

from drivers.errors import FairsunError
from drivers.hal import Finding
from drivers.settings import check_name
from firmware.config.operator import GATEWAY, GatewaySettings, Limits, narrowest
from firmware.operator.holds import Hold, Holds
from firmware.operator.messages import MAX_BYTES, Acknowledgement, CommandId, LimitCommand, Reason
from firmware.operator.receiver import limits_in_words
from firmware.operator.status import Cause, Order
from firmware.values.limits import Lease, Limit, LimitKind

log = logging.getLogger(__name__)

# Seconds by which a command's time of issue may differ from the site's clock. Less refuses a
# gateway whose clock drifts; more lets a delayed command act.
MAX_SKEW_S = 30.0
_SOURCE = "the grid operator's gateway"


class Dates(Protocol):
    @property
    def is_set(self) -> bool: ...

    def utc_s(self) -> float: ...


class _RefusedError(FairsunError):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class _InForce(Struct, frozen=True, kw_only=True):
    """The newest command of one kind."""

    limit_w: float | None
    cause: Cause
    reference: str
    duration_s: float
    expires_s: float
    issued_utc_s: float
    ids: frozenset[str] | None  # of the commands issued at that very time; None if unknown


class Gateway:
    """Any thread may call it, but only the cycle's asks for an `allowance`. Nothing here waits."""

    name = GATEWAY

    def __init__(
        self,
        settings: GatewaySettings,
        rated_w: float,
        saved: Sequence[Hold],
        now_s: float,
        dates: Dates,
        *,
        was_heard: bool,
    ) -> None:
        """`was_heard` says that its commands were in force when the last run ended."""
        self._was_heard = was_heard
        self.kinds = set(settings.kinds)
        self.refused: Counter[str] = Counter()
        self.settings = settings
        self._dates = dates
        self._started_s = now_s
        self._fallback_w = settings.fallback.in_watts(rated_w)
        self._leases = {
            kind: Lease(Limit(limit_w, f"the safe limit of {_SOURCE}"))
            for kind, limit_w in self._fallback_w.items()
        }
        self._leased: dict[LimitKind, _InForce] = {}
        self._lock = threading.Lock()
        self._commands = {
            hold.kind: self._resumed(hold) for hold in saved if hold.kind in self.kinds
        }  # replaced whole
        self._holds = Holds(saved, settings.longest_s)

    def accept(self, now_s: float, payload: bytes, *, retained: bool = False) -> Acknowledgement:
        command_id = None
        try:
            if len(payload) > MAX_BYTES:
                raise _RefusedError("oversized", f"A command may hold at most {MAX_BYTES} bytes.")
            command_id = msgspec.json.decode(payload, type=CommandId).id
            if retained:
                raise _RefusedError("retained", "It was retained. Publish without retain.")
            command = msgspec.json.decode(payload, type=LimitCommand)
            self._check_content(command)
            with self._lock:
                self._check_time(now_s, command)
                self._apply(now_s, command)
        except _RefusedError as error:
            return self.refuse(error.reason, str(error), command_id)
        except (ValueError, RecursionError) as error:
            return self.refuse("malformed", str(error)[:200], command_id)
        return Acknowledgement(id=command_id, ok=True, utc_s=self._dates.utc_s())

    def refuse(self, reason: Reason, error: str, command_id: str | None = None) -> Acknowledgement:
        with self._lock:
            self.refused[reason] += 1
            count = self.refused[reason]
        if count.bit_count() == 1:  # ever more seldom, or a faulty gateway would fill the journal
            log.warning("A gateway's command was refused (%d %s): %r", count, reason, error)
        utc_s = self._dates.utc_s()
        return Acknowledgement(id=command_id, ok=False, utc_s=utc_s, reason=reason, error=error)

    def holds(self, now_s: float) -> list[Hold]:
        """Return what must be on disk for a restart to lift no limit."""
        with self._lock:
            self._holds.revise(now_s, self._needed_holds(now_s))
            return list(self._holds.by_kind.values())

    def exact_holds(self, now_s: float) -> list[Hold]:
        """Return the same for a clean stop, after which no command can come."""
        return list(self._needed_holds(now_s).values())

    def orders(self, now_s: float) -> list[Order]:
        orders = (self._order(kind, now_s) for kind in dict.fromkeys(self.settings.kinds))
        return [order for order in orders if order]

    def allowance(self, kind: LimitKind, now_s: float, offered_w: float) -> Limit | None:
        command = self._commands.get(kind)
        limit = None
        if command and command.limit_w is not None:
            limit = Limit(command.limit_w, _SOURCE)
        if (lease := self._leases.get(kind)) is None:
            return limit if command and now_s < command.expires_s else None
        if command and command is not self._leased.get(kind):
            self._leased[kind] = command
            lease.renew(limit, command.expires_s)
        return lease.limit(now_s, offered_w)

    def standing_w(self, now_s: float) -> Limits:
        """Return the limits that must hold if the daemon dies."""
        return narrowest(self._fallback_w, {h.kind: h.limit_w for h in self.holds(now_s)})

    def health(self, now_s: float) -> Finding:
        orders = self.orders(now_s)
        unheard = [each for each in orders if each.cause in ("fallback", "restart")]
        if not unheard:
            limits = limits_in_words({each.kind: each.limit_w for each in orders})
            return Finding(self.name, "ok", f"In force: {limits}.")
        limits = limits_in_words({each.kind: each.limit_w for each in unheard})
        remedy = "Check the gateway, its login and both clocks."
        is_early = now_s - self._started_s < self.settings.longest_s
        if is_early and all(map(self._awaits_first_command, unheard)):
            message = f"No command since the start. Until one comes: {limits}."
            # An upgrade that leaves the health worse than it was is rolled back.
            return Finding(self.name, "ok" if self._was_heard else "warning", message, remedy)
        kinds = " or ".join(each.kind for each in unheard)
        message = f"Silent: no command on {kinds} is in force. Until one comes: {limits}."
        return Finding(self.name, "fault", message, remedy)

    def _awaits_first_command(self, order: Order) -> bool:
        command = self._commands.get(order.kind)
        return command is None or command.cause == "restart"

    def _order(self, kind: LimitKind, now_s: float) -> Order | None:
        command = self._commands.get(kind)
        if command and now_s < command.expires_s:
            if command.limit_w is None:
                return None
            return Order(
                source=self.name,
                kind=kind,
                limit_w=command.limit_w,
                cause=command.cause,
                reference=command.reference,
                expires_in_s=round(command.expires_s - now_s, 1),
            )
        if (limit_w := self._fallback_w.get(kind)) is None:
            return None
        why = "no command is in force"
        return Order(source=self.name, kind=kind, limit_w=limit_w, cause="fallback", reference=why)

    def _check_content(self, command: LimitCommand) -> None:
        check_name(command.reference.strip(" "), "reference")
        allowed = ", ".join(f"`{kind}_w`" for kind in self.settings.kinds)
        if not command.limits_w or command.limits_w.keys() - self.kinds:
            raise ValueError(f"Give one or more of {allowed}, and no other limit.")
        if command.duration_s > self.settings.longest_s:
            raise ValueError(f"`duration_s` may be at most {self.settings.longest_s:g}.")

    def _check_time(self, now_s: float, command: LimitCommand) -> None:
        utc_s, issued_s = self._dates.utc_s(), command.issued_utc_s
        if abs(issued_s - utc_s) > MAX_SKEW_S:
            raise _RefusedError(
                "mistimed",
                f"`issued_utc_s` must be within {MAX_SKEW_S:g} s of the site's clock, which says "
                f"{utc_s:.0f}. Check both clocks.",
            )
        # A gateway may count in whole seconds.
        if issued_s < math.floor(utc_s - (now_s - self._started_s)):
            raise _RefusedError(
                "replayed", "It was issued before the daemon started. Issue it anew."
            )
        for last in filter(None, map(self._commands.get, command.limits_w)):
            if last.issued_utc_s > utc_s + MAX_SKEW_S:
                continue  # the clocks have been set back since
            is_seen = last.ids is None or command.id in last.ids
            if issued_s < last.issued_utc_s or (issued_s == last.issued_utc_s and is_seen):
                raise _RefusedError("replayed", "It is no newer than the last. Issue it anew.")

    def _apply(self, now_s: float, command: LimitCommand) -> None:
        commands = dict(self._commands)
        for kind, limit_w in command.limits_w.items():
            last, ids = commands.get(kind), frozenset([command.id])
            if last and last.ids and last.issued_utc_s == command.issued_utc_s:
                ids |= last.ids
            commands[kind] = _InForce(
                limit_w=limit_w,
                cause="command",
                reference=command.reference,
                duration_s=command.duration_s,
                expires_s=now_s + command.duration_s,
                issued_utc_s=command.issued_utc_s,
                ids=ids,
            )
        self._commands = commands

    def _resumed(self, hold: Hold) -> _InForce:
        left_s = hold.duration_s
        if hold.until_utc_s is not None and self._dates.is_set:
            left_s = min(left_s, hold.until_utc_s - self._dates.utc_s())
        return _InForce(
            limit_w=min(hold.limit_w, self._fallback_w.get(hold.kind, math.inf)),
            cause="restart",
            reference=hold.reference,
            duration_s=hold.duration_s,
            expires_s=self._started_s + left_s,
            issued_utc_s=hold.issued_utc_s,
            ids=None,
        )

    def _needed_holds(self, now_s: float) -> dict[LimitKind, Hold]:
        offset_s = self._dates.utc_s() - now_s
        return {
            kind: Hold(
                kind=kind,
                limit_w=each.limit_w,
                duration_s=each.duration_s,
                until_utc_s=each.expires_s + offset_s if self._dates.is_set else None,
                issued_utc_s=each.issued_utc_s,
                reference=each.reference,
            )
            for kind, each in self._commands.items()
            if now_s < each.expires_s and each.limit_w is not None
            if each.limit_w < self._fallback_w.get(kind, math.inf)
        }
