"""The routes, and the table that says who may call each."""

import asyncio
import logging
from typing import Annotated

from msgspec import Meta, Struct
from starlette.exceptions import HTTPException
from starlette.responses import Response, StreamingResponse

from drivers.errors import FairsunError, suggestion
from firmware.access.rate import CHANGE_COST, LIMIT_COST
from firmware.access.tokens import Role
from firmware.billing.statement_values import Statement
from firmware.hardware.boards import clearable
from firmware.hardware.converter import BenchView
from firmware.operator.entry import ComplianceLog
from firmware.operator.messages import Acknowledgement, LimitCommand
from firmware.operator.status import OperatorStatus
from firmware.owners.commands import Command
from firmware.owners.policies import describe_policies
from firmware.web import operator, records
from firmware.web.assets import asset_response
from firmware.web.demo import DemoChange
from firmware.web.endpoint import Call, Endpoint, json_response
from firmware.web.guard import address_of, cookie_name
from firmware.web.metrics import MEDIA_TYPE, render_metrics
from firmware.web.openapi import describe
from firmware.web.records import OwnerQuery, SiteQuery
from firmware.web.sharing import MAX_STREAMS
from firmware.web.views import Cleared, Clearing, Level, Status

log = logging.getLogger(__name__)

SESSION_S = 365 * 24 * 3600


class HealthLevel(Struct):
    status: Level


class SignIn(Struct, forbid_unknown_fields=True):
    token: Annotated[str, Meta(max_length=200)]


async def status(call: Call) -> Response:
    """The live state of the site, its owners and the grid, as far as the token allows."""
    return json_response(call.services.sources.status(call.grant))


async def events(call: Call) -> Response:
    """The status once a second, as server-sent events. A large grid is abridged."""
    feed, guard = call.services.feed, call.services.guard
    if feed.streams >= MAX_STREAMS:
        raise HTTPException(429, "Too many dashboards are open. Close one.", {"Retry-After": "5"})
    frames = feed.stream(call.grant, allowed=lambda: guard.identify(call.request) == call.grant)
    # Without this header nginx holds events back until its buffer is full.
    return StreamingResponse(frames, 200, {"X-Accel-Buffering": "no"}, "text/event-stream")


async def bench(call: Call, query: SiteQuery) -> Response:
    """Each converter's operating point, duty, relays and last I-V curve."""
    return json_response(call.site(query.site).bench_views())


async def clear(call: Call, query: SiteQuery, body: Clearing) -> Response:
    """Clear the fault of one converter or Pico, or of all. A cause that remains trips again."""
    arrays = clearable(call.site(query.site).parts.arrays)
    if body.array is not None:
        if body.array not in arrays:
            message = f"No converter or Pico is named `{body.array}`."
            raise HTTPException(404, f"{message} {suggestion(body.array, arrays)}")
        arrays = {body.array: arrays[body.array]}
    outcome = Cleared(cleared={}, refused={})
    for name, array in arrays.items():
        try:
            if reason := array.clear_fault():
                outcome.cleared[name] = reason
                who = (call.grant.name, address_of(call.request))
                log.warning("%r at %s cleared the fault of %r: %s.", *who, name, reason)
        except FairsunError as error:
            outcome.refused[name] = str(error)
    return json_response(outcome)


async def policies(_call: Call) -> Response:
    """The policies that an owner may choose, each with a sentence on what it does."""
    return json_response(describe_policies())


async def command(call: Call, query: OwnerQuery, body: Command) -> Response:
    """Change an owner's policy, reserve or away dates, or drive their share for a while."""
    site, owner = call.site(query.site), call.owner(query.owner)
    if owner is None:
        raise HTTPException(400, "Say whose share this is for, with `?owner=NAME`.")
    await asyncio.to_thread(site.submit, owner, body)  # a lasting choice waits for the disk
    _log_change(call, f"owner {owner!r}", body)
    return Response(status_code=204)


async def demo(call: Call, body: DemoChange) -> Response:
    """Change the demo's weather, transformer or network."""
    controls = call.services.sources.demo
    if controls is None:
        raise HTTPException(404, "Only `fairsun demo` has a world to change.")
    controls.change(body)
    _log_change(call, "the demo", body)
    return Response(status_code=204)


async def sign_in(call: Call, body: SignIn) -> Response:
    """Keep a token in this browser, as a cookie that no script and no other site can use."""
    request, secret = call.request, body.token.strip()
    grant = call.services.guard.tokens.check(secret)
    if grant is None:
        log.warning("A sign-in from %s was refused.", address_of(request))
        raise HTTPException(401, "That token is unknown or revoked. Ask for a new one.")
    if grant.role not in _PEOPLE:
        raise HTTPException(403, "That token is a gateway's, and opens no page. Ask for another.")
    log.info("%r signed in from %s.", grant.name, address_of(request))
    secure = request.url.scheme == "https" or request.headers.get("x-forwarded-proto") == "https"
    response = Response(status_code=204)
    response.set_cookie(
        cookie_name(request), secret, SESSION_S, secure=secure, httponly=True, samesite="strict"
    )
    return response


async def sign_out(call: Call) -> Response:
    """Forget this browser's token."""
    response = Response(status_code=204)
    response.delete_cookie(cookie_name(call.request))
    return response


async def metrics(call: Call) -> Response:
    """Prometheus metrics. Only an admin's token adds each owner's."""
    return Response(render_metrics(call.services.sources, call.grant), media_type=MEDIA_TYPE)


async def health(call: Call) -> Response:
    """One word for a monitor: 200 for ok or warning, 503 for fault, stale or starting."""
    level = call.services.sources.level()
    return json_response(HealthLevel(level), 200 if level in ("ok", "warning") else 503)


async def openapi(_call: Call) -> Response:
    """This description."""
    return json_response(describe(ENDPOINTS))


async def page(call: Call) -> Response:
    return asset_response(call.request, call.request.path_params["name"])


def _log_change(call: Call, subject: str, change: object) -> None:
    log.info("%r at %s changed %s: %r", call.grant.name, address_of(call.request), subject, change)


_PEOPLE: tuple[Role, ...] = ("admin", "viewer", "owner")
_TOTALS: tuple[Role, ...] = ("admin", "viewer")
_SHARES: tuple[Role, ...] = ("admin", "owner")
_LIMITS: tuple[Role, ...] = ("admin", "viewer", "operator")

ENDPOINTS = (
    Endpoint("GET", "/api/status", status, _PEOPLE, Status),
    Endpoint("GET", "/api/events", events, _PEOPLE, None, ("text/event-stream",)),
    Endpoint(
        "GET", "/api/history", records.history, _PEOPLE, records.History, ("text/csv",), cost=3
    ),
    Endpoint(
        "GET",
        "/api/statement",
        records.statement,
        _SHARES,
        Statement,
        ("text/csv", "text/html"),
        cost=10,
    ),
    Endpoint("GET", "/api/bench", bench, ("admin",), list[BenchView]),
    Endpoint("GET", "/api/policies", policies, _PEOPLE, dict[str, str]),
    Endpoint("POST", "/api/command", command, _SHARES, cost=CHANGE_COST),
    Endpoint("POST", "/api/clear", clear, ("admin",), Cleared, cost=CHANGE_COST),
    Endpoint("GET", "/api/operator", operator.operator_state, _LIMITS, OperatorStatus),
    Endpoint(
        "POST",
        "/api/operator",
        operator.operator_command,
        ("operator",),
        Acknowledgement,
        cost=LIMIT_COST,
        unparsed_body=LimitCommand,
    ),
    Endpoint(
        "GET",
        "/api/operator/log",
        operator.operator_log,
        _LIMITS,
        ComplianceLog,
        ("text/csv",),
        cost=40,
    ),
    Endpoint("POST", "/api/demo", demo, ("admin",), cost=5),
    Endpoint("POST", "/api/session", sign_in, None, cost=40),
    Endpoint("DELETE", "/api/session", sign_out, None),
    Endpoint("GET", "/api/openapi.json", openapi, None, dict, cost=20),
    Endpoint("GET", "/metrics", metrics, _TOTALS, None, ("text/plain",), cost=5),
    Endpoint("GET", "/health", health, None, HealthLevel),
)
PAGES = Endpoint("GET", "/{name:path}", page, None, cost=0.2)
