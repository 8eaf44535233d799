"""Plain tables, such as a list of homes or of transformers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drivers.errors import FairsunError
from firmware.traces import words
from firmware.traces.arrays import Floats
from firmware.traces.context import Context, listed, quoted
from firmware.traces.delimited import check_name
from firmware.traces.numbers import is_number, read_numbers
from firmware.traces.options import ReadOptions
from firmware.traces.reshape import TOP_ROWS
from firmware.traces.sheet import Sheet
from firmware.traces.sources import load, open_document
from firmware.traces.units import find_unit


class MissingColumnError(FairsunError):
    """The file is not the kind of table that was asked for."""


@dataclass(frozen=True)
class Table:
    _body: Sheet
    _positions: dict[str, int]
    _headings: list[str]
    _context: Context

    def __len__(self) -> int:
        return len(self._body)

    def __contains__(self, column: str) -> bool:
        return column in self._positions

    @property
    def notes(self) -> tuple[str, ...]:
        return self._context.notes

    def where(self, row: int) -> str:
        return self._context.where(self._body.lines[row])

    def require(self, column: str) -> None:
        _require(column, self._positions, self._headings, self._context)

    def rewritten(self, column: str, rewrite: Callable[[str], str]) -> "Table":
        columns, position = list(self._body.columns), self._positions[column]
        columns[position] = columns[position].rewritten(map(rewrite, columns[position].texts))
        return replace(self, _body=self._body.with_columns(columns))

    def counts(self, column: str, *, blank: float | None = None) -> Floats:
        counts = self.numbers(column, high=100_000, blank=blank)
        if (broken := counts % 1 > 0).any():
            raise FairsunError(
                f"{self.where(int(broken.argmax()))}: {column} must be a whole number."
            )
        return counts

    def texts(self, column: str) -> list[str]:
        if column not in self:
            return [""] * len(self)
        cells = self._body.columns[self._positions[column]]
        texts = [check_name(text, self._context) for text in cells.texts]
        return [texts[code] for code in cells.codes.tolist()]

    def numbers(
        self,
        column: str,
        *,
        low: float = 0.0,
        high: float = np.inf,
        blank: float | None = None,
        typical: tuple[float, float] | None = None,
    ) -> Floats:
        """An empty cell gives `blank`, or else an error. `typical` may settle what 8.566 means."""
        if column not in self and blank is not None:
            return np.full(len(self), blank)
        position = self._positions[column]
        cells = self._body.columns[position]
        numbers = read_numbers(self._body, position, self._context, typical)
        values = numbers.values
        if numbers.units and (wanted := find_unit(column)):
            units = [find_unit(text) or wanted for text in numbers.units.texts]
            scales = [u.scale / wanted.scale if u.kind == wanted.kind else np.nan for u in units]
            values = values * np.array(scales)[numbers.units.codes]
        excused = (cells.codes == 0) & (blank is not None)
        wrong = ~((values >= low) & (values <= high) | excused)
        if wrong.any():
            row = wrong.argmax()
            wanted_range = (
                f"from {low:g} to {high:,.0f}" if high < np.inf else f"of {low:g} or more"
            )
            found = quoted(cells[row]) if cells[row] else "empty"
            raise self._context.error(
                f"{column} is {found}. It must be a number {wanted_range}.", self._body.lines[row]
            )
        return np.where(excused, blank or 0.0, values)


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    aliases: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
) -> Table:
    """Headings match whatever their case and punctuation. `aliases` maps others to these."""
    context = Context(str(path), options or ReadOptions())
    document = open_document(load(path, context), context)
    if isinstance(document, str):
        raise MissingColumnError(f"{path}: not a table. Save it as CSV or xlsx.")
    names = {name: name for name in [*required, *optional]} | dict(aliases or {})
    known = {_key(heading): name for heading, name in names.items()}
    rows = [(sheet, top) for sheet in document.values() for top in range(min(len(sheet), TOP_ROWS))]

    def merit(place: tuple[Sheet, int]) -> tuple[int, int]:
        found = {known.get(_key(cell)) for cell in place[0].row(place[1])} - {None}
        return len(found & set(required)), len(found)

    if not rows:
        raise context.error("the table is empty. Export it again.")
    sheet, top = max(rows, key=merit)
    positions = _positions(sheet, top, known, context)
    for name in required:
        _require(name, positions, sheet.row(top), context)
    return Table(
        _body(sheet, top, list(positions.values()), context), positions, sheet.row(top), context
    )


def _require(name: str, positions: dict[str, int], headings: list[str], context: Context) -> None:
    if name not in positions:
        raise MissingColumnError(
            f"{context.source}: no column is headed {quoted(name)}. "
            f"The headings are {listed(list(filter(None, headings)), 8)}."
        )


def _key(heading: str) -> str:
    return words.plain(heading).replace(" ", "")


def _positions(sheet: Sheet, top: int, known: dict[str, str], context: Context) -> dict[str, int]:
    """A column's own name beats an alias; two of the same standing are an error."""
    claims: dict[str, list[tuple[bool, int]]] = {}
    for position, heading in enumerate(sheet.row(top)):
        if name := known.get(_key(heading)):
            claims.setdefault(name, []).append((_key(heading) != _key(name), position))
    for name, rivals in claims.items():
        rivals.sort()
        if len(rivals) > 1 and rivals[0][0] == rivals[1][0]:
            raise context.error(
                f"two columns could be {quoted(name)}. Remove one.", sheet.lines[top]
            )
    return {name: rivals[0][1] for name, rivals in claims.items()}


def _body(sheet: Sheet, top: int, positions: list[int], context: Context) -> Sheet:
    """The rows below the headings, less units, comments, repeated headings and totals."""
    columns = [sheet.columns[position] for position in positions]
    keep = np.any([column.codes > 0 for column in columns], axis=0)
    keep &= ~np.all([column.codes == column.codes[top] for column in columns], axis=0)
    keep &= ~sheet.columns[0].where(lambda text: text.startswith(("# ", "```")))
    keep[: top + 1] = False
    rows = np.flatnonzero(keep)
    if len(rows) and _is_unit_row([column[rows[0]] for column in columns]):
        rows = rows[1:]
    while len(rows) and any(_is_total(cell) for cell in sheet.row(rows[-1])):
        rows = rows[:-1]
    if not len(rows):
        raise context.error("there are no rows below the headings. Export it again.")
    body = sheet.take(rows)
    last_named = max(position for position, cell in enumerate(sheet.row(top)) if cell)
    for column in body.columns[last_named + 1 : last_named + 2]:
        if sheet.separator == "," and (spilled := column.where(str.isdigit)).any():
            raise context.error(
                "this row has more cells than there are headings. Write numbers without commas.",
                body.lines[spilled.argmax()],
            )
    return body


def _is_total(cell: str) -> bool:
    return words.TOTAL.are_all_of(cell) and words.plain(cell) not in ("max", "min")  # also names


def _is_unit_row(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return not any(map(is_number, filled)) and all(find_unit(c) and len(c) < 12 for c in filled)
