"""Plain tables, such as a list of homes or of transformers."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from drivers.files import MIB, read_text
from firmware.traces.arrays import Floats
from firmware.traces.options import ReadOptions


class Table:
    def __init__(self, source: str, rows: list[dict[str, str]]) -> None:
        self._source, self._rows = source, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, column: str) -> bool:
        return column in self._rows[0]

    def texts(self, column: str) -> list[str]:
        return [row[column] for row in self._rows]

    def numbers(self, column: str, *, low: float = 0.0, blank: float | None = None) -> Floats:
        return np.array([float(text) if text else blank for text in self.texts(column)])

    def where(self, row: int) -> str:
        return f"{self._source}, line {row + 2}"


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    aliases: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
) -> Table:
    return Table(str(path), list(csv.DictReader(read_text(path, limit_bytes=MIB).splitlines())))
