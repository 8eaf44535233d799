"""What the user may say about a file that does not say it itself."""

from typing import Literal

from msgspec import Struct


class ReadOptions(Struct, frozen=True, kw_only=True):
    timezone: str | None = None  # of times that carry no offset
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    unit: str | None = None  # of columns that name none
    values: Literal["interval", "counter"] | None = None
    stamps: Literal["start", "end"] | None = None
    sheet: str | None = None
