"""A grid of text, held by column so that each distinct text is stored and parsed once."""

import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, count, dropwhile, zip_longest
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from firmware.traces.arrays import Bools, Ints
from firmware.traces.context import Context

MAX_CELLS = 40_000_000
MAX_COLUMNS = 20_000
SHAPE = str.maketrans("123456789", "0" * 9)

_PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **dict.fromkeys([*range(0x20), *range(0x7F, 0xA0), 0x200B, 0xFEFF]),
    **dict.fromkeys([*range(0x202A, 0x202F), *range(0x2066, 0x206A), 0x200E, 0x200F]),
    **dict.fromkeys([9, 10, 13, 0xA0, 0x2007, 0x2009, 0x202F, 0x3000], ord(" ")),
    0x2212: ord("-"),
}
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_KEPT_AS_TEXT = re.compile(r"=\"(.*)\"|'(.*)'|'(\d.*)")  # how exports stop Excel's conversions


@dataclass(frozen=True)
class Column:
    texts: list[str]  # distinct; the first is always empty
    codes: Ints  # for each row, an index into `texts`

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Column":
        index = _new_index()
        codes = np.fromiter(map(index.__getitem__, cells), np.int64)
        return cls(list(index), codes)

    def __getitem__(self, row: int | np.integer) -> str:
        return self.texts[int(self.codes[row])]

    @cached_property
    def shapes(self) -> "Column":
        """A row for each of `texts`, with every digit turned to 0."""
        whole = "\n".join(self.texts).translate(SHAPE)
        # Below a few titles they are usually all alike, which is quick to see.
        *titles, rest = whole.split("\n", 100)
        usual, height = rest.rpartition("\n")[2], len(self.texts) - len(titles)
        if len(rest) + 1 != (len(usual) + 1) * height or rest + "\n" != (usual + "\n") * height:
            return Column.of(whole.split("\n"))
        top = Column.of([*titles, usual])
        return Column(top.texts, np.pad(top.codes, (0, height - 1), "edge"))

    def take(self, rows: Ints) -> "Column":
        codes = self.codes[rows]
        used = np.zeros(len(self.texts), bool)
        used[0] = used[codes] = True
        return Column(list(compress(self.texts, used.tolist())), (np.cumsum(used) - 1)[codes])

    def rewritten(self, texts: Iterable[str]) -> "Column":
        """With a new text for each of `texts`."""
        distinct = Column.of(texts)
        return Column(distinct.texts, distinct.codes[self.codes])

    def where(self, test: Callable[[str], object]) -> Bools:
        return np.array([bool(test(text)) for text in self.texts])[self.codes]

    def sample(self, size: int = 48) -> list[str]:
        """Cells that are not empty, from all along the column."""
        spread = self.codes[:: -(len(self.codes) // 5000 + 1)][::-1]
        filled = spread if spread.all() else self.codes[self.codes > 0]
        picks = np.linspace(0, len(filled) - 1, min(size, len(filled))).astype(int)
        return [self.texts[code] for code in filled[picks].tolist()]

    def mostly(self, test: Callable[[str], object]) -> bool:
        sample = self.sample()
        return bool(sample) and 2 * sum(bool(test(text)) for text in sample) >= len(sample)


@dataclass(frozen=True)
class Sheet:
    columns: list[Column]
    lines: Ints  # for each row, its line in the file
    separator: str = ","

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int | np.integer) -> list[str]:
        return [column[index] for column in self.columns]

    def take(self, rows: Ints) -> "Sheet":
        columns = [column.take(rows) for column in self.columns]
        return Sheet(columns, self.lines[rows], self.separator)

    def with_columns(self, columns: list[Column]) -> "Sheet":
        return Sheet(columns, self.lines, self.separator)


class SheetBuilder:
    """Takes a file a part at a time, so that its cells never all exist as separate strings."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._indexes: list[defaultdict[str, int]] = []
        self._codes: list[list[NDArray[np.int32]]] = []
        self._lines: list[Ints] = [np.zeros(0, np.int64)]
        self._height = 0

    def add_rows(self, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        self.check_size(len(rows), max(map(len, rows), default=0))
        self.add_columns(list(zip_longest(*rows, fillvalue="")), np.array(lines, np.int64))

    def add_columns(self, columns: Sequence[Sequence[str]], lines: Ints) -> None:
        self.check_size(len(lines), len(columns))
        while len(self._indexes) < len(columns):
            self._indexes.append(_new_index())
            self._codes.append([np.zeros(self._height, np.int32)])
        for position, (index, codes) in enumerate(zip(self._indexes, self._codes, strict=True)):
            cells = columns[position] if position < len(columns) else [""] * len(lines)
            codes.append(_encode(cells, index))
        self._lines.append(lines)
        self._height += len(lines)

    def check_size(self, more_rows: int, width: int) -> None:
        width = max(width, len(self._indexes), 1)
        if width > MAX_COLUMNS or (self._height + more_rows) * width > MAX_CELLS:
            raise self._context.error(
                f"beyond the limit of {MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. "
                "Split the file."
            )

    def build(self, separator: str = ",") -> Sheet:
        """The sheet, tidied and without its empty rows or any empty columns at its sides."""
        columns = [
            _tidied(Column(list(index), np.concatenate(codes, dtype=np.int64)))
            for index, codes in zip(self._indexes, self._codes, strict=True)
        ]
        filled = np.zeros(self._height, bool)
        for column in columns:
            filled |= column.codes > 0
        while columns and len(columns[-1].texts) == 1:
            columns.pop()
        columns = list(dropwhile(lambda column: len(column.texts) == 1, columns))
        sheet = Sheet(columns, np.concatenate(self._lines), separator)
        return sheet if filled.all() else sheet.take(np.flatnonzero(filled))


def _new_index() -> defaultdict[str, int]:
    return defaultdict(count(1).__next__, {"": 0})


def _encode(cells: Sequence[str], index: defaultdict[str, int]) -> NDArray[np.int32]:
    """The innermost loop of reading; `itemgetter` and `array` are its quickest form."""
    codes = itemgetter(*cells)(index) if len(cells) > 1 else [index[cell] for cell in cells]
    return np.frombuffer(array("i", codes), np.int32)


def _tidied(column: Column) -> Column:
    one_line_each = "\n" not in "".join(column.texts)
    if one_line_each and all(tidy(shape) == shape for shape in column.shapes.texts):
        return column
    return column.rewritten(map(tidy, column.texts))


def tidy(text: str) -> str:
    """Text without control characters, odd spaces and the like, so it is also safe to print."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _COLOUR_CODE.sub("", text)).translate(_PLAIN)
        text = text.encode(errors="replace").decode()
    text = " ".join(text.split())
    wrapped = _KEPT_AS_TEXT.fullmatch(text)
    return wrapped[wrapped.lastindex or 0] if wrapped else text
