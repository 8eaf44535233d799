"""Low-voltage networks as OpenDSS scripts, from the data in pandapower's and SimBench's packages.

Only their data files are read. Neither is imported, as each needs its own version of pandas.
"""

import csv
import importlib.util
import json
import math
import random
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from drivers.errors import FairsunError, suggestion
from drivers.files import MIB, read_text

_IEEE = "ieee-european-lv"
_SIMBENCH = {
    "simbench-rural1": "LV1.101",
    "simbench-rural2": "LV2.101",
    "simbench-rural3": "LV3.101",
    "simbench-semiurb4": "LV4.101",
    "simbench-semiurb5": "LV5.201",
    "simbench-urban6": "LV6.201",
}
NAMES = (_IEEE, *_SIMBENCH)
# Zero-sequence impedance over positive, where the data has none: a neutral like the phases.
_ZERO_SEQUENCE = 4.0
_THREE_PHASE_HOMES = 0.2  # of the homes whose phase the data does not give

Row = dict[str, Any]


class _Line(NamedTuple):
    buses: tuple[object, object]
    length_km: float
    ohms_per_km: complex
    zero_ohms_per_km: complex


class _Transformer(NamedTuple):
    bus: object
    rated_kva: float
    impedance_pct: float
    resistance_pct: float


def network_script(name: str, seed: int) -> str:
    """Return a built-in network, or a user's `.dss` or pandapower `.json` file."""
    if name == _IEEE:
        return _pandapower(_data("pandapower") / "IEEE_European_LV_On_Peak_566.json", seed)
    if name in _SIMBENCH:
        return _simbench(_SIMBENCH[name], seed)
    path = Path(name)
    if path.suffix.lower() == ".json":
        return _pandapower(path, seed)
    if path.suffix.lower() == ".dss":
        read_text(path, limit_bytes=64 * MIB)  # for its clear errors
        return f'redirect "{path.absolute()}"'
    raise FairsunError(
        f"`{name}` is no built-in network, and no .dss or .json file. {suggestion(name, NAMES)}"
    )


def _data(package: str) -> Path:
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(name=package)
    return Path(spec.origin).parent / "networks"


def _pandapower(path: Path, seed: int) -> str:
    text = read_text(path, limit_bytes=256 * MIB)
    try:
        return _from_pandapower(json.loads(text)["_object"], seed)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise FairsunError(f"{path}: not a network from pandapower's `to_json`: {error}.") from None


def _from_pandapower(network: Row, seed: int) -> str:
    def table(name: str) -> dict[int, Row]:
        frame = json.loads(network[name]["_object"]) if name in network else {"index": []}
        rows = (dict(zip(frame["columns"], row, strict=True)) for row in frame.get("data", ()))
        pairs = zip(frame["index"], rows, strict=True)
        return {index: row for index, row in pairs if row.get("in_service", True)}

    transformers = [row for row in table("trafo").values() if row["vn_lv_kv"] < 1]
    if len(transformers) != 1:
        raise ValueError(f"it has {len(transformers)} low-voltage transformers, and needs one")
    switches, each = table("switch").values(), transformers[0]
    opened = {row["element"] for row in switches if row["et"] == "l" and not row["closed"]}
    lines = [_switch(r["bus"], r["element"]) for r in switches if r["et"] == "b" and r["closed"]]
    for index, row in table("line").items():
        ohms = complex(row["r_ohm_per_km"], row["x_ohm_per_km"])
        zero = complex(row.get("r0_ohm_per_km") or 0, row.get("x0_ohm_per_km") or 0)
        if index not in opened:
            ends, count = (row["from_bus"], row["to_bus"]), row.get("parallel") or 1
            zero = zero or _ZERO_SEQUENCE * ohms
            lines.append(_Line(ends, row["length_km"], ohms / count, zero / count))
    homes: list[tuple[object, int | None]] = [(row["bus"], None) for row in table("load").values()]
    for row in table("asymmetric_load").values():
        used = [number for number, name in enumerate("abc", 1) if row[f"p_{name}_mw"]]
        homes.append((row["bus"], used[0] if len(used) == 1 else None))
    kva = 1000 * each["sn_mva"]
    transformer = _Transformer(each["lv_bus"], kva, each["vk_percent"], each["vkr_percent"])
    return _script(transformer, lines, homes, seed)


def _simbench(subnet: str, seed: int) -> str:
    folder = _data("simbench") / "1-complete_data-mixed-all-0-sw"

    def rows(name: str, *, only_subnet: bool = True) -> Iterator[Row]:
        with (folder / f"{name}.csv").open(encoding="utf-8") as file:
            head = next(file)
            wanted = (line for line in file if not only_subnet or f";{subnet};" in line)
            yield from csv.DictReader([head, *wanted], delimiter=";")

    def kinds(name: str) -> dict[str, Row]:
        return {row["id"]: row for row in rows(name, only_subnet=False)}

    lines = [_switch(row["nodeA"], row["nodeB"]) for row in rows("Switch") if row["cond"] == "1"]
    cables = kinds("LineType")
    for row in rows("Line"):
        ohms = complex(float(cables[row["type"]]["r"]), float(cables[row["type"]]["x"]))
        ends = row["nodeA"], row["nodeB"]
        lines.append(_Line(ends, float(row["length"]), ohms, _ZERO_SEQUENCE * ohms))
    row = next(rows("Transformer"))
    kind = kinds("TransformerType")[row["type"]]
    kva = 1000 * float(kind["sR"])
    copper_pct = 100 * float(kind["pCu"]) / kva
    transformer = _Transformer(row["nodeLV"], kva, float(kind["vmImp"]), copper_pct)
    return _script(transformer, lines, [(row["node"], None) for row in rows("Load")], seed)


def _switch(one: object, other: object) -> _Line:
    return _Line((one, other), 0.0, 0j, 0j)


def _script(
    transformer: _Transformer,
    lines: list[_Line],
    homes: Iterable[tuple[object, int | None]],
    seed: int,
) -> str:
    """Write what the transformer feeds. A home with no phase is given one, or all, by lot."""
    names = _bus_names(transformer.bus, lines)
    reactance_pct = math.sqrt(transformer.impedance_pct**2 - transformer.resistance_pct**2)
    script = [
        "set defaultbasefrequency=50",
        "new circuit.street basekv=11 mvasc3=100 mvasc1=100",
        f"new transformer.t buses=[sourcebus {names[transformer.bus]}] conns=[delta wye] "
        f"kvs=[11 0.416] kvas=[{transformer.rated_kva} {transformer.rated_kva}] "
        f"xhl={reactance_pct} %loadloss={transformer.resistance_pct}",
    ]
    for number, ((one, other), length_km, ohms, zero) in enumerate(lines):
        if one in names and names[one] != names[other]:
            script.append(
                f"new line.l{number} bus1={names[one]} bus2={names[other]} length={length_km} "
                f"units=km r1={ohms.real} x1={ohms.imag} r0={zero.real} x0={zero.imag} c1=0 c0=0"
            )
    lot = random.Random(seed)
    for number, (bus, phase) in enumerate((home for home in homes if home[0] in names), 1):
        if phase is None and lot.random() >= _THREE_PHASE_HOMES:
            phase = lot.randint(1, 3)
        wiring = f".{phase} phases=1 kv=0.24" if phase else " phases=3 kv=0.416"
        script.append(f"new load.home{number} bus1={names[bus]}{wiring} kw=0")
    return "\n".join(script)


def _bus_names(busbar: object, lines: list[_Line]) -> dict[object, str]:
    """Name the buses that the busbar reaches. Those joined by no length are one."""
    neighbours: dict[object, list[tuple[object, float]]] = {}
    for (one, other), length_km, _, _ in lines:
        neighbours.setdefault(one, []).append((other, length_km))
        neighbours.setdefault(other, []).append((one, length_km))
    names: dict[object, str] = {}
    waiting = [(busbar, "b0")]
    while waiting:
        bus, name = waiting.pop()
        if bus not in names:
            names[bus] = name or f"b{len(names)}"
            nearest_last = sorted(neighbours.get(bus, ()), key=lambda each: -each[1])
            waiting += [(other, "" if km else names[bus]) for other, km in nearest_last]
    return names
