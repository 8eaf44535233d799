"""A gateway's command and its acknowledgement, the same over HTTP and MQTT."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from firmware.values.limits import LimitKind

MAX_BYTES = 4096

Reason = Literal["oversized", "malformed", "retained", "replayed", "mistimed", "too_many"]

_Limit = Annotated[float, Meta(ge=0, le=1e9)] | None | UnsetType


class CommandId(Struct):
    id: Annotated[str, Meta(min_length=1, max_length=64)]


class LimitCommand(CommandId, forbid_unknown_fields=True):
    """Null is no limit. A kind that is left out keeps its own command, until that expires."""

    version: Literal[1]
    issued_utc_s: float
    duration_s: Annotated[float, Meta(ge=1)]
    export_w: _Limit = UNSET
    generation_w: _Limit = UNSET
    import_w: _Limit = UNSET
    reference: Annotated[str, Meta(max_length=100)] = ""

    @property
    def limits_w(self) -> dict[LimitKind, float | None]:
        given: dict[LimitKind, _Limit] = {
            "export": self.export_w,
            "generation": self.generation_w,
            "import": self.import_w,
        }
        return {kind: limit_w for kind, limit_w in given.items() if limit_w is not UNSET}


class Acknowledgement(Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    id: str | None
    ok: bool
    utc_s: float  # the site's clock
    reason: Reason | None = None
    error: str | None = None
    saved: bool = False  # no restart can lift the limit
