"""A route declared once: who may call it, what it costs, what it takes and what it answers."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, get_type_hints

import msgspec
from msgspec import Struct
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from drivers.errors import FairsunError, suggestion
from firmware.access.tokens import Grant, Role
from firmware.web.guard import Guard, read_body
from firmware.web.sharing import Archive, Feed
from firmware.web.views import Sources

if TYPE_CHECKING:
    from firmware.site.site import Site

JSON = "application/json"

# Pages run only the dashboard's own files, and cannot be framed or embedded by another site.
SECURITY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Refusal(Struct):
    """Why a request was refused, and what to do about it."""

    error: str


@dataclass(frozen=True)
class Services:
    sources: Sources
    guard: Guard
    feed: Feed
    archive: Archive


@dataclass(frozen=True)
class Call:
    request: Request
    services: Services
    caller: Grant | None

    @property
    def grant(self) -> Grant:
        if self.caller is None:
            raise HTTPException(
                401,
                "This needs a valid token. Create one with `fairsun token create`.",
                {"WWW-Authenticate": "Bearer"},
            )
        return self.caller

    def site(self, name: str | None) -> "Site":
        sites = {site.config.name: site for site in self.services.sources.sites_for(self.grant)}
        if not sites:
            raise HTTPException(404, "This is a coordinator. Ask the site's own daemon.")
        if name is not None and name not in sites:
            raise HTTPException(404, f"No site is named `{name}`. {suggestion(name, sites)}")
        return sites[name or next(iter(sites))]

    def owner(self, name: str | None) -> str | None:
        """The owner that a request is about. None is the whole site, which no owner may ask for."""
        if self.grant.role == "admin":
            return name
        if name not in (None, self.grant.owner):
            raise HTTPException(403, "This token does not cover that owner.")
        return self.grant.owner


@dataclass(frozen=True)
class Endpoint:
    """The handler's docstring describes it; its `query` and `body` are parsed by annotation."""

    method: str
    path: str
    handler: Callable[..., Awaitable[Response]]
    roles: tuple[Role, ...] | None  # None needs no token
    answer: object = None  # the type of its JSON
    other_media: tuple[str, ...] = ()
    cost: float = 1.0
    unparsed_body: type | None = None  # what a handler takes that reads the body itself

    @property
    def takes(self) -> dict[str, type]:
        hints = get_type_hints(self.handler)
        return {name: hints[name] for name in ("query", "body") if name in hints}

    @property
    def body(self) -> type | None:
        return self.takes.get("body", self.unparsed_body)

    def bind(self, services: Services) -> Callable[[Request], Awaitable[Response]]:
        takes = self.takes

        async def respond(request: Request) -> Response:
            try:
                call = Call(request, services, services.guard.admit(request, self.cost))
                if self.roles is not None and call.grant.role not in self.roles:
                    raise HTTPException(403, f"This needs a token for: {', '.join(self.roles)}.")
                response = await self.handler(call, **await _arguments(request, takes))
            except FairsunError as error:
                raise HTTPException(400, str(error)) from None
            return _secured(response)

        return respond


def json_response(document: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(document), status, media_type=JSON)


async def refuse(_request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    response = json_response(Refusal(error.detail), error.status_code)
    response.headers.update(error.headers or {})
    return _secured(response)


def _secured(response: Response) -> Response:
    for name, value in SECURITY_HEADERS.items():
        response.headers.setdefault(name, value)
    return response


async def _arguments(request: Request, takes: dict[str, type]) -> dict[str, object]:
    arguments: dict[str, object] = {}
    try:
        if "query" in takes:
            arguments["query"] = msgspec.convert(dict(request.query_params), takes["query"])
        if "body" in takes:
            arguments["body"] = msgspec.json.decode(await read_body(request), type=takes["body"])
    except (ValueError, RecursionError) as error:
        raise FairsunError(f"{error}. /api/openapi.json describes what is expected.") from None
    return arguments
