"""The constraints as a tree, with the walks that every rule needs."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.errors import FairsunError, suggestion

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

MAX_DEPTH = 100


class Tree:
    """One or more trees of constraints. Values by constraint run in the order of `ids`."""

    def __init__(self, links: Sequence[tuple[str, str | None]]) -> None:
        """`links` pairs each constraint's id with its parent's."""
        self.ids = [name for name, _ in links]
        self._index: dict[str, int] = {}
        for position, name in enumerate(self.ids):
            if self._index.setdefault(name, position) != position:
                raise FairsunError(f"Two constraints have the id `{name}`. Rename one.")
        parents = [
            -1 if parent is None else self.index(parent, f"Constraint `{name}`")
            for name, parent in links
        ]
        self.parent = np.array(parents, dtype=np.intp)
        self.paths = [self._path(node, parents) for node in range(len(parents))]  # root first
        depths = np.array([len(path) for path in self.paths])
        self.layers = [np.flatnonzero(depths == n + 1) for n in range(depths.max(initial=0))]
        self._links = [(layer, self.parent[layer]) for layer in self.layers[1:]]

    def __len__(self) -> int:
        return len(self.ids)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def index(self, name: str, child: str = "Something") -> int:
        if name not in self._index:
            remedy = suggestion(name, self.ids) if len(self) <= 20 else "Add it, or mend the name."
            raise FairsunError(
                f"{child} is an orphan: it hangs from `{name}`, which is no constraint. {remedy}"
            )
        return self._index[name]

    def totals(self, nodes: Indices, amounts: Floats) -> Floats:
        """Sum the amounts that hang from each constraint or below it (rate control, eq. 10)."""
        total = np.bincount(nodes, amounts, len(self)).astype(np.float64)
        for layer, parents in reversed(self._links):
            total += np.bincount(parents, total[layer], len(self))
        return total

    def children_sum(self, amounts: Floats) -> Floats:
        return np.bincount(self.parent + 1, amounts, len(self) + 1)[1:].astype(np.float64)

    def lowest_above(self, levels: Floats) -> Floats:
        """Return each level, held down to the lowest on its path."""
        lowest = levels.copy()
        for layer, parents in self._links:
            lowest[layer] = np.minimum(lowest[layer], lowest[parents])
        return lowest

    def subtree(self, *nodes: int) -> Flags:
        """Return which constraints are one of these, or below one."""
        marks = np.zeros(len(self))
        marks[list(nodes)] = 1
        return self.summed(marks) > 0

    def highest_below(self, levels: Floats) -> Floats:
        """Return each level, raised to the highest below it."""
        highest = levels.copy()
        for layer, parents in reversed(self._links):
            np.maximum.at(highest, parents, highest[layer])
        return highest

    def summed(self, prices: Floats) -> Floats:
        """Return each price plus all those above it (rate control, eq. 11)."""
        total = prices.copy()
        for layer, parents in self._links:
            total[layer] += total[parents]
        return total

    def prices(self, levels: Floats) -> Floats:
        """Return prices that sum, along each path, to the inverse of its lowest level."""
        summed = 1 / self.lowest_above(levels)
        return summed - np.where(self.parent < 0, 0.0, summed[self.parent])

    def _path(self, node: int, parents: list[int]) -> list[int]:
        path = [node]
        while (above := parents[path[-1]]) >= 0:
            if above in path:
                loop = " -> ".join(f"`{self.ids[n]}`" for n in [*path[path.index(above) :], above])
                raise FairsunError(f"The constraints form a cycle: {loop}. Mend one `parent`.")
            if len(path) == MAX_DEPTH:
                raise FairsunError(
                    f"Constraint `{self.ids[node]}` is in a cycle or more than {MAX_DEPTH} deep. "
                    "Check its parents."
                )
            path.append(above)
        return path[::-1]
