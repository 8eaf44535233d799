"""Asking a running daemon for its status."""

import ssl
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from urllib.parse import urlsplit

import msgspec

from drivers.errors import FairsunError
from drivers.files import MIB
from firmware.web.views import Status

TIMEOUT_S = 5.0
MAX_ANSWER_BYTES = 32 * MIB


def fetch_status(url: str, token: str | None, certificate: Path | None = None) -> Status:
    """`certificate` is the server's own, trusted whatever name it was made out to."""
    try:
        code, body = _get(f"{url.rstrip('/')}/api/status", token, certificate)
    except ValueError as error:
        if isinstance(error, ssl.SSLError):
            raise FairsunError(
                f"{url}: {error}. Name the certificate to trust in SSL_CERT_FILE."
            ) from None
        raise FairsunError(f"{url}: the address or the token is mistyped. Check both.") from None
    except (OSError, HTTPException) as error:
        raise FairsunError(
            f"No answer from {url}: {error}. Is `fairsun run` running, with [web] enabled?"
        ) from None
    if code == 401:
        raise FairsunError(
            f"{url} needs a valid token. Create one with `fairsun token create`, "
            "and put it in FAIRSUN_TOKEN."
        )
    try:
        if code != 200:
            raise FairsunError(f"{url}: {msgspec.json.decode(body, type=dict[str, str])['error']}")
        return msgspec.json.decode(body, type=Status)
    except (msgspec.DecodeError, KeyError):
        raise FairsunError(f"{url} does not answer as Fairsun does. Check the port.") from None


def _get(url: str, token: str | None, certificate: Path | None) -> tuple[int, bytes]:
    """Not through urllib, whose proxies and redirects could carry the token elsewhere."""
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError(url)
    connection = HTTPConnection(parts.hostname, parts.port or 80, TIMEOUT_S)
    if parts.scheme == "https":
        context = ssl.create_default_context(cafile=certificate)
        if certificate:
            context.check_hostname = False
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        port = parts.port or 443
        connection = HTTPSConnection(parts.hostname, port, timeout=TIMEOUT_S, context=context)
    try:
        headers = {"Authorization": f"Bearer {token.strip()}"} if token else {}
        connection.request("GET", parts.path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read(MAX_ANSWER_BYTES)
    finally:
        connection.close()
