"""The numbers in a meter's MQTT message, by their dotted paths, and sums of them."""

import math
import re
from collections.abc import Container, Iterator

import msgspec

Fields = dict[str, object]  # the whole payload has the path ""
Terms = list[tuple[int, str]]  # a sign and a path for each

_MAX_PAYLOAD_BYTES = 16384
_MAX_DEPTH = 6
_QUANTITY = re.compile(
    r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*?([kKmM]?(?:[wW]h?|VA?))?\s*", re.ASCII
)
_WATTS = {"mW": 1e-3, "W": 1.0, "w": 1.0, "kW": 1e3, "kw": 1e3, "KW": 1e3, "MW": 1e6}
VOLT_AMPERES = {"VA": 1.0, "kVA": 1e3, "KVA": 1e3, "MVA": 1e6} | _WATTS
_UNIT_KEYS = ("unit", "units", "Unit", "unit_of_measurement", "uom")


def read_fields(payload: bytes) -> Fields:
    if len(payload) > _MAX_PAYLOAD_BYTES:
        return {"": None}
    try:
        document = msgspec.json.decode(payload)
    except (ValueError, RecursionError, msgspec.DecodeError):
        document = payload.decode(errors="replace")
    return {**dict(_flatten(document, "", _MAX_DEPTH)), "": document}


def numbers(value: object) -> list[float]:
    """A value's parts, as Tasmota lists one for each phase. What is not a number gives NaN."""
    return [_quantity(part)[0] for part in _parts(value)]


def terms(field: str, paths: Container[str]) -> Terms | None:
    """Read `field` as a sum such as "a + b.c - d", or return None if a path is absent.

    A key may itself hold a hyphen, a plus or a space, so the longest paths that exist are taken.
    """
    if field in paths:
        return [(1, field)]
    text = field.strip() if field.strip().startswith(("+", "-")) else f"+{field}"
    signs_at = [index for index, letter in enumerate(text) if letter in "+-"]
    tails: dict[int, Terms] = {len(text): []}  # the terms from each sign to the end
    for start in reversed(signs_at):
        for end, tail in tails.items():
            if (path := text[start + 1 : end].strip()) and path in paths:
                tails[start] = [(-1 if text[start] == "-" else 1, path), *tail]
                break
    return tails.get(0)


def total(field: str, fields: Fields) -> float | None:
    """Return a sum's value, which is NaN if a term is no number, or None if one is absent."""
    if (found := terms(field, fields)) is None:
        return None
    return sum(sign * sum(numbers(fields[path])) for sign, path in found)


def watts_per_unit(
    path: str, fields: Fields, known: dict[str, float] | None = None
) -> float | None:
    """Return the unit of power that a message gives with a value, beside it, or in its key."""
    known = known or _WATTS
    parent = path[: path.rfind(".") + 1]
    units = [
        _quantity(_parts(fields[path])[0])[1],
        fields.get(f"{path}_unit"),
        "kW" if path.lower().endswith("_kw") else "W" if path.lower().endswith("_w") else None,
        *(fields.get(parent + key) for key in _UNIT_KEYS),
    ]
    return next((known[each] for each in units if isinstance(each, str) and each in known), None)


def numeric_paths(fields: Fields) -> list[str]:
    return [path for path, value in fields.items() if path and math.isfinite(_quantity(value)[0])]


def _parts(value: object) -> list[object]:
    return value if isinstance(value, list) and value else [value]


def _flatten(value: object, path: str, depth: int) -> Iterator[tuple[str, object]]:
    yield path, value
    if depth and isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(inner, f"{path}.{key}" if path else str(key), depth - 1)


def _quantity(value: object) -> tuple[float, object]:
    """Return the number and unit of 5, "5", "5 kW" or {"value": 5, "unit": "kW"}; or else NaN."""
    unit = None
    if isinstance(value, dict):
        unit = next((value[key] for key in _UNIT_KEYS if key in value), None)
        value = value.get("value")
    text = str(value) if isinstance(value, int | float | str) else ""
    match = _QUANTITY.fullmatch(text)
    return (float(match[1]), match[2] or unit) if match else (math.nan, None)
