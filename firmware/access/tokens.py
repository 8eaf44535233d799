"""Access tokens. Only their hashes are stored, and a change applies without a restart."""

import fcntl
import hashlib
import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from drivers.errors import FairsunError, suggestion
from drivers.files import MIB, read_text, write_atomically

log = logging.getLogger(__name__)

Role = Literal["admin", "viewer", "owner", "operator"]


class Grant(Struct, frozen=True):
    """What a caller may see: everything, the totals, one share, or the operator's limits."""

    name: str
    role: Role
    owner: str | None = None


LOCAL = Grant("this machine", "admin")  # a caller on loopback, where no token is asked for


class Token(Struct, frozen=True):
    grant: Grant
    sha256: str
    created: datetime


class _TokenFile(Struct):
    version: Literal[1]
    tokens: list[Token]


class TokenStore:
    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "tokens.json"
        self._stamp: tuple[int, ...] | None = None
        self._grants: dict[str, Grant] = {}
        self._is_unreadable = False

    def tokens(self) -> list[Token]:
        if not self._path.exists():
            return []
        return self._decode(read_text(self._path, limit_bytes=4 * MIB))

    def adopt(self, token_file: bytes) -> None:
        """Add the tokens of another card's file, but for names that are taken."""
        with self._editing() as tokens:
            names = {token.grant.name for token in tokens}
            tokens += [each for each in self._decode(token_file) if each.grant.name not in names]

    def _decode(self, text: str | bytes) -> list[Token]:
        try:
            return msgspec.json.decode(text, type=_TokenFile).tokens
        except msgspec.DecodeError as error:
            raise FairsunError(
                f"{self._path}: not a token file that this version reads ({error}). "
                "Restore it from a backup, or delete it and create the tokens again."
            ) from None

    def create(self, grant: Grant) -> str:
        """The new secret, which cannot be shown again."""
        secret = f"fairsun_{secrets.token_urlsafe(32)}"
        with self._editing() as tokens:
            if any(token.grant.name == grant.name for token in tokens):
                raise FairsunError(
                    f"A token named `{grant.name}` exists. Revoke it, or choose another name."
                )
            tokens.append(Token(grant, _digest(secret), datetime.now(UTC).replace(microsecond=0)))
        return secret

    def revoke(self, name: str) -> None:
        with self._editing() as tokens:
            names = [token.grant.name for token in tokens]
            if name not in names:
                remedy = suggestion(name, names) if names else "There are none."
                raise FairsunError(f"No token is named `{name}`. {remedy}")
            del tokens[names.index(name)]

    def check(self, secret: str) -> Grant | None:
        try:
            self._refresh()
        except (OSError, FairsunError) as error:
            is_unused = isinstance(error, FileNotFoundError) and not self._grants
            if not (is_unused or self._is_unreadable):
                log.warning("Every token is refused until the file can be read: %s", error)
            # The file may have revoked any of them. Without a stamp, the next call reads again.
            self._grants, self._stamp, self._is_unreadable = {}, None, not is_unused
        return self._grants.get(_digest(secret))

    def _refresh(self) -> None:
        stat = self._path.stat()
        stamp = (stat.st_ino, stat.st_ctime_ns, stat.st_size)
        if stamp != self._stamp:
            self._grants = {token.sha256: token.grant for token in self.tokens()}
            self._stamp, self._is_unreadable = stamp, False

    @contextmanager
    def _editing(self) -> Iterator[list[Token]]:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            # Without the lock, a token being created could bring back one being revoked.
            fcntl.flock(folder, fcntl.LOCK_EX)
            tokens = self.tokens()
            yield tokens
            document = msgspec.json.encode(_TokenFile(1, tokens))
            write_atomically(self._path, msgspec.json.format(document) + b"\n")
        finally:
            os.close(folder)


def _digest(secret: str) -> str:
    # A secret holds 256 random bits, so a slow or salted hash would add nothing.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
