"""Devices as the lines of a site file, ready to paste."""

import json
from collections.abc import Iterable

from msgspec import structs

from drivers.modbus.scan import FoundPart
from drivers.modbus.settings import ModbusAddress

_NEEDED = {
    "inverter": {"rated_w": 5000.0},
    "battery": {"capacity_wh": 10000.0, "max_charge_w": 3000.0, "max_discharge_w": 3000.0},
}


def site_lines(parts: Iterable[FoundPart]) -> str:
    """The first meter is taken to be the grid's, and the rest to be owners'."""
    tables: dict[str, list[str]] = {"inverter": [], "battery": [], "meter": []}
    for part in parts:
        number = len(tables[part.role]) + 1
        lines = _table(part, number)
        if part.role == "battery" and number > 1:
            lines = [
                "# A site has one battery. To use this one instead:",
                *(f"# {x}" for x in lines),
            ]
        tables[part.role].append("\n".join(lines))
    return "\n\n".join(table for role in tables.values() for table in role)


def _table(part: FoundPart, number: int) -> list[str]:
    address = _inline(part.address)
    if part.role == "meter" and number > 1:
        return ["[[owner]]", f'name = "flat-{number - 1}"', f"meter = {{ modbus = {address} }}"]
    lines = {
        "inverter": ["[[array]]", 'kind = "inverter"', f'name = "inverter-{number}"'],
        "battery": ["[battery]"],
        "meter": ["[meter]  # if this is the one at the grid connection"],
    }[part.role]
    for name, guess in _NEEDED.get(part.role, {}).items():
        note = "" if name in part.ratings else "  # a guess: put in the true figure"
        lines.append(f"{name} = {part.ratings.get(name, guess):.0f}{note}")
    return [*lines, f"modbus = {address}"]


def _inline(address: ModbusAddress) -> str:
    pairs = [
        f"{field.name} = {json.dumps(value, ensure_ascii=False)}"
        for field in structs.fields(address)
        if (value := getattr(address, field.name)) != field.default
    ]
    return f"{{ {', '.join(pairs)} }}"
