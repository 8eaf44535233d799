"""The dashboard's own files, compressed once and kept in memory."""

import gzip
import hashlib
from functools import cache
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from firmware.web.sharing import packed_response

_FOLDER = Path(__file__).with_name("static")
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def asset_response(request: Request, name: str) -> Response:
    path = listing().get(name or "index.html")
    if path is None:
        raise HTTPException(404, "No such page. /api/openapi.json lists the routes.")
    packed, tag = _load(path)
    # Always revalidated, so an upgrade never mixes old modules with new.
    headers = {"ETag": tag, "Cache-Control": "no-cache"}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    return packed_response(request, packed, _MEDIA_TYPES[path.suffix], headers)


@cache
def listing() -> dict[str, Path]:
    """A request picks from this list and never names a path, so it cannot leave the folder."""
    files = (path for path in _FOLDER.rglob("*") if path.suffix in _MEDIA_TYPES)
    return {path.relative_to(_FOLDER).as_posix(): path for path in files}


@cache
def _load(path: Path) -> tuple[bytes, str]:
    content = path.read_bytes()
    return gzip.compress(content), f'W/"{hashlib.sha256(content).hexdigest()[:16]}"'
