"""The routes of the operator's limits: a gateway's commands, their state, and the log."""

import asyncio
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta
from starlette.exceptions import HTTPException
from starlette.responses import Response

from firmware.web.endpoint import JSON, Call, json_response
from firmware.web.guard import read_body
from firmware.web.records import SiteQuery, download_headers
from firmware.web.sharing import packed_response

if TYPE_CHECKING:
    from firmware.operator.limits import OperatorLimits

_STATUS_CODES = {"replayed": 409}


class LogQuery(SiteQuery, frozen=True, kw_only=True):
    period: Annotated[
        str | None, Meta(description="As for the history. All of the log, if left out.")
    ] = None
    format: Literal["json", "csv"] = "json"


async def operator_state(call: Call, query: SiteQuery) -> Response:
    """The operator's limits in force, whether each flow is within them, and refused commands."""
    if (status := _limits(call, query).status) is None:
        raise HTTPException(503, "Fairsun is starting.", {"Retry-After": "1"})
    return json_response(status)


async def operator_command(call: Call, query: SiteQuery) -> Response:
    """Set limits for a while. The answer is an acknowledgement, for a refused command too."""
    limits = _limits(call, query)
    if (gateway := limits.gateway) is None:
        raise HTTPException(404, "This site takes no commands. Add [operator.gateway].")
    try:
        payload = await read_body(call.request)
    except HTTPException as error:
        reason: Literal["oversized", "malformed"] = (
            "oversized" if error.status_code == 413 else "malformed"
        )
        response = json_response(gateway.refuse(reason, error.detail), error.status_code)
        response.headers.update(error.headers or {})
        return response
    answer = gateway.accept(call.site(query.site).clock(), payload)
    if answer.reason:
        return json_response(answer, _STATUS_CODES.get(answer.reason, 400))
    return json_response(await asyncio.to_thread(limits.confirm, answer))


async def operator_log(call: Call, query: LogQuery) -> Response:
    """Each of the operator's limits over a period, and how the site kept to it."""
    from firmware.operator import export

    config, limits = call.site(query.site).config, _limits(call, query)

    def read() -> bytes:
        entries, unreadable = export.read_log(config, query.period, limits.unwritten())
        if query.format == "csv":
            return export.as_csv(config, entries)
        return export.as_json(config, entries, unreadable)

    packed = await call.services.archive.packed(query, read)
    media_type = "text/csv" if query.format == "csv" else JSON
    headers = download_headers(query.format, "operator-log")
    return packed_response(call.request, packed, media_type, headers)


def _limits(call: Call, query: SiteQuery) -> "OperatorLimits":
    if (limits := call.site(query.site).operator) is None:
        raise HTTPException(404, "This site has no [operator] table.")
    return limits
