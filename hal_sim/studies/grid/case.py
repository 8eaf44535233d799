"""A rate-control problem: a tree, its arrays, and a series of capacities and sunshine."""

from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct

from drivers.errors import FairsunError
from drivers.files import MIB, read_text
from firmware.grid.tree import Floats, Indices, Tree

_Kilowatts = Annotated[float, Meta(ge=0, le=1e30)]


class Step(NamedTuple):
    capacity_kw: Floats
    available_kw: Floats


class Case(NamedTuple):
    tree: Tree
    nodes: Indices  # the constraint that each array hangs from
    weights: Floats
    steps: list[Step]


class _Constraint(Struct):
    id: str | int
    parent: str | int | None = None


class _Array(Struct):
    constraint: str | int
    weight: Annotated[float, Meta(ge=1e-30, le=1e30)]


class _Step(Struct):
    capacity_kw: list[_Kilowatts]
    available_kw: list[_Kilowatts]


class _File(Struct):
    constraints: Annotated[list[_Constraint], Meta(min_length=1)]
    arrays: Annotated[list[_Array], Meta(min_length=1)]
    steps: Annotated[list[_Step], Meta(min_length=1)]


def read_case(path: Path) -> Case:
    text = read_text(path, limit_bytes=256 * MIB)
    try:
        return _build(msgspec.json.decode(text, type=_File))
    except (msgspec.DecodeError, RecursionError) as error:
        raise FairsunError(f"{path}: not a case: {error}. See --help for the form.") from None
    except FairsunError as error:
        raise FairsunError(f"{path}: {error}") from None


def _build(file: _File) -> Case:
    tree = Tree(
        [
            (str(each.id), None if each.parent in (None, "") else str(each.parent))
            for each in file.constraints
        ]
    )
    nodes = [tree.index(str(each.constraint), f"arrays[{n}]") for n, each in enumerate(file.arrays)]
    for number, step in enumerate(file.steps):
        if (len(step.capacity_kw), len(step.available_kw)) != (len(tree), len(nodes)):
            raise FairsunError(
                f"steps[{number}] has {len(step.capacity_kw)} `capacity_kw` and "
                f"{len(step.available_kw)} `available_kw`. Give one for each of the {len(tree)} "
                f"constraints and {len(nodes)} arrays."
            )
    return Case(
        tree,
        np.array(nodes, dtype=np.intp),
        np.array([each.weight for each in file.arrays]),
        [Step(np.array(step.capacity_kw), np.array(step.available_kw)) for step in file.steps],
    )
