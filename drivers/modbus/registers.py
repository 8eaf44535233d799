"""One value in a device's register map, and its form on the wire."""

import math
import struct
from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta

from drivers.modbus.conditions import Allowed
from drivers.modbus.link import MAX_REGISTERS, Table
from drivers.settings import Settings

Kind = Literal["u16", "s16", "u32", "s32", "u64", "s64", "f32", "acc32", "text"]
Word = Annotated[int, Meta(ge=0, le=0xFFFF)]

# For each kind: its struct code, the raw value that means "not implemented", and its range.
_KINDS: dict[str, tuple[str, float, float, float]] = {
    "u16": ("H", 0xFFFF, 0, 0xFFFF),
    "s16": ("h", -0x8000, -0x7FFF, 0x7FFF),
    "u32": ("I", 2**32 - 1, 0, 2**32 - 1),
    "s32": ("i", -(2**31), 1 - 2**31, 2**31 - 1),
    "u64": ("Q", 2**64 - 1, 0, 2**64 - 1),
    "s64": ("q", -(2**63), 1 - 2**63, 2**63 - 1),
    "acc32": ("I", 0, 0, 2**32 - 2),
    # SolarEdge marks a missing float with the largest there is, where SunSpec uses NaN.
    "f32": ("f", math.nan, -1e30, 1e30),
}


class Sign(Settings, frozen=True, kw_only=True):
    """Another register, which gives the direction of one that holds only a magnitude."""

    register: str
    negative: Allowed


class Register(Settings, frozen=True, kw_only=True):
    """With `model`, `address` and `scale_factor` count from that SunSpec model's ID register."""

    address: Word
    type: Kind = "u16"
    table: Table = "holding"
    scale: float = 1.0
    model: tuple[Word, ...] = ()
    module: str | None = None
    scale_factor: Word | None = None
    repeat: Annotated[int, Meta(ge=1, le=24)] = 1
    length: Annotated[int, Meta(ge=1, le=64)] | None = None
    stride: Word = 0
    mask: Annotated[int, Meta(ge=1, le=0xFFFF)] | None = None
    missing: tuple[float, ...] | None = None
    sign: Sign | None = None
    times: str | None = None
    write_address: Word | None = None
    function: Literal[6, 16] | None = None
    flash: bool | None = None  # None takes the default of the profile's version
    read_back: bool = True
    restore: bool = True
    optional: bool = False
    private: bool = False  # a serial number, which a saved map leaves out

    def __post_init__(self) -> None:
        if not 1e-12 < abs(self.scale) < 1e12:
            raise ValueError("`scale` is what one step of the register is worth. It cannot be 0.")
        if (self.type == "text") != (self.length is not None):
            raise ValueError('`type = "text"` and `length`, in registers, go together. Give both.')
        if self.mask and not (self.type == "u16" and self.read_back):
            raise ValueError("`mask` needs a `u16` register that can be read back.")
        if self.module and self.model != (160,):
            raise ValueError("`module` names an input of SunSpec model 160. Add `model = [160]`.")
        if self.model and (self.stride or self.write_address is not None):
            raise ValueError("a SunSpec register takes no `stride` or `write_address`.")
        first, end = self.span
        if end - first > MAX_REGISTERS and not self.module:
            raise ValueError("one request cannot read this. Check `address` and `scale_factor`.")
        if max(end, self.written_at + self.size) > 0x10000:
            raise ValueError("one request cannot read this: it ends beyond the last address.")

    @property
    def size(self) -> int:
        return self.length or struct.calcsize(_KINDS[self.type][0]) // 2 * self.repeat

    @property
    def written_at(self) -> int:
        return self.address if self.write_address is None else self.write_address

    @property
    def depends_on(self) -> list[str]:
        """The other registers that its value needs."""
        return [name for name in (self.times, self.sign and self.sign.register) if name]

    @property
    def span(self) -> tuple[int, int]:
        """The first address and the end of a request that covers value and scale factor."""
        factor = self.address if self.scale_factor is None else self.scale_factor
        return min(self.address, factor), max(self.address + self.size, factor + 1)

    def step(self, factor_word: int | None) -> float | None:
        """What one raw step is worth, or None if the scale factor is not implemented."""
        if factor_word is None:
            return self.scale
        exponent = factor_word - 0x10000 if factor_word & 0x8000 else factor_word
        return self.scale * 10.0**exponent if -10 <= exponent <= 10 else None

    def decode(self, words: Sequence[int], step: float, low_word_first: bool) -> float | None:
        """Return the value, or None if it is not implemented or its repeats disagree."""
        first = list(words[: len(words) // self.repeat])
        if self.type == "text" or first * self.repeat != list(words):
            return None
        if self.mask:
            field = (first[0] & self.mask) // _lowest_bit(self.mask)
            return None if field in (self.missing or ()) else round(field * step, 9)
        code, sunspec_missing, lowest, highest = _KINDS[self.type]
        data = struct.pack(f">{len(first)}H", *(first[::-1] if low_word_first else first))
        (raw,) = struct.unpack(f">{code}", data)
        missing = (sunspec_missing,) if self.missing is None else self.missing
        # Manuals give the mark of a signed register either as a number or as its bits.
        is_missing = raw in missing or (raw < 0 and int.from_bytes(data) in missing)
        if is_missing or (code == "f" and not lowest <= raw <= highest):
            return None
        if self.type == "acc32" and raw > highest:
            return None
        return round(float(raw) * step, 9)

    def encode(self, value: float, step: float, low_word_first: bool) -> list[int]:
        """Return the words for a value, rounded towards zero so that no limit is exceeded."""
        code, _, lowest, highest = _KINDS[self.type]
        bit = _lowest_bit(self.mask or 1)
        raw = min(max(value / step, lowest), self.mask // bit if self.mask else highest)
        whole = min(math.trunc(round(raw, 6)) * bit, int(highest))
        data = struct.pack(f">{code}", raw if code == "f" else whole)
        words = self.own_bits(struct.unpack(f">{len(data) // 2}H", data))
        return (words[::-1] if low_word_first else words) * self.repeat

    def own_bits(self, words: Sequence[int]) -> list[int]:
        return [word & (self.mask or 0xFFFF) for word in words]


def decode_text(words: Sequence[int]) -> str:
    data = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0]
    return "".join(filter(str.isprintable, data.decode(errors="ignore"))).strip()


def _lowest_bit(mask: int) -> int:
    return mask & -mask
