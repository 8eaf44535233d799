"""Numbers with either decimal mark, grouped digits and a unit beside them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.errors import FairsunError
from firmware.traces.arrays import Bools, Floats
from firmware.traces.context import Context, quoted
from firmware.traces.sheet import Column, Sheet
from firmware.traces.units import is_unit

_LARGEST = 1e18
_CELL = re.compile(
    r"(?P<sign>[-+]?)(?P<before>[$€£¥]?) ?(?P<digits>-?[.,]?\d(?:[\d.,'\u2019]| (?=\d{3}))*)"
    r"(?P<exponent>[eE][-+]?\d{1,3})? ?(?P<after>[^\d\s].{0,9})?",
    re.ASCII,
)
_BOOKKEEPING = re.compile(r"\(([$€£\d.,]+)\)|([\d.,]+)-")  # two ways to write a negative
_WELL_GROUPED = re.compile(r"-?(?:\d*|[1-9]\d{0,2}(?:_\d{2,3})*_\d{3})(?:\.\d*)?")
# What could not be so written if the mark only grouped thousands.
_PROVES = {
    mark: re.compile(
        rf"\d{m}(?:\d{{1,2}}|\d{{4,}})(?![\d.,])|(?<![\d.,])0?{m}\d|\d{{4}}{m}\d"
        rf"|\d[{other}' ]\d{{3}}{m}\d|{m}\d+[eE]|\d[{other}]\d{{3}}[{other}]\d{{3}}"
    )
    for mark, m, other in [(".", r"\.", ","), (",", ",", ".")]
}
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Numbers:
    values: Floats  # NaN for a cell that is not a number
    units: Column | None  # written beside the numbers
    garbled: Bools  # cells that have digits and yet are not numbers


def is_number(text: str) -> bool:
    return _match(text) is not None


def _match(text: str) -> re.Match[str] | None:
    if len(text) > 60:
        return None
    if text.endswith((")", "-")) and (negative := _BOOKKEEPING.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    cell = _CELL.fullmatch(text)
    return cell if cell and (not cell["after"] or is_unit(cell["after"])) else None


def read_numbers(
    sheet: Sheet,
    position: int,
    context: Context,
    typical: tuple[float, float] | None = None,
    *,
    strict: bool = True,
    whole_units: bool = False,
) -> Numbers:
    """One column. Its `typical` range, or a unit as small as Wh, may settle what `8,566` means."""
    column = sheet.columns[position]
    whole = "\n".join(column.texts)
    try:
        mark = _decimal_mark(whole, sheet, position, context, typical, whole_units)
    except FairsunError:
        if strict:
            raise
        mark = "."
    return _parse(column, whole, mark)


def _parse(column: Column, whole: str, mark: str) -> Numbers:
    values, units = _parse_plain(whole, mark), None
    garbled = np.zeros(len(column.texts), bool)
    if values is None:
        cells = [_parse_cell(text, mark) for text in column.texts]
        values = np.array([value for value, _ in cells])
        if any(unit for _, unit in cells):
            units = column.rewritten(unit for _, unit in cells)
        for index in np.flatnonzero(np.isnan(values)):
            text = column.texts[index]
            garbled[index] = not text.startswith("#") and any(map(str.isdigit, text))
    values[~(np.abs(values) < _LARGEST)] = np.nan
    return Numbers(values[column.codes], units, garbled[column.codes])


def _parse_plain(whole: str, mark: str) -> Floats | None:
    """The quick way, for a column of nothing but bare numbers."""
    if _OTHER_MARK[mark] in whole or "_" in whole:
        return None
    try:
        return np.array(("nan" + whole.replace(mark, ".")).split("\n"), np.float64)
    except ValueError:
        return None


def _parse_cell(text: str, mark: str) -> tuple[float, str]:
    cell = _match(text)
    if cell is None:
        return np.nan, ""
    digits = re.sub(f"[{_OTHER_MARK[mark]}'\u2019 ]", "_", cell["digits"]).replace(mark, ".")
    if not _WELL_GROUPED.fullmatch(digits):
        return np.nan, ""
    value = float(digits + (cell["exponent"] or ""))
    return -value if cell["sign"] == "-" else value, cell["before"] or cell["after"] or ""


def _proven_mark(whole: str) -> str | None:
    for part in (whole[: whole.find("\n", 1000) + 1], whole) if re.search("[.,]", whole) else ():
        proofs = {mark: len(proof.findall(part)) for mark, proof in _PROVES.items()}
        if any(proofs.values()):
            return max(proofs, key=proofs.__getitem__)
    return None


def _decimal_mark(
    whole: str,
    sheet: Sheet,
    position: int,
    context: Context,
    typical: tuple[float, float] | None,
    whole_units: bool,
) -> str:
    if context.options.decimal:
        return "." if context.options.decimal == "point" else ","
    if proven := _proven_mark(whole):
        return proven
    doubtful = re.search(r"\d{1,3}([.,])\d{3}", whole)
    if not doubtful or (doubtful[1] == "." and sheet.separator == ","):
        return "."
    mark, column = doubtful[1], sheet.columns[position]
    if settled := _mark_from_sizes(column, whole, mark, typical) or _mark_of(sheet.columns):
        return settled
    if whole_units and mark == sheet.separator:  # with decimal commas, it would have semicolons
        context.note(
            f"In numbers such as {doubtful[0]} the comma is taken to group thousands. "
            "If it marks decimals, give --decimal comma."
        )
        return "."
    if mark + sheet.separator in (",;", ".\t", ".|"):  # the custom in such files
        context.note(
            f"Numbers such as {doubtful[0]} are read as having decimals. "
            "If the mark groups thousands, give --decimal."
        )
        return mark
    raise context.error(
        f"{quoted(doubtful[0])} may be {doubtful[0].replace(mark, '')} or a number with three "
        "decimals. Give --decimal point or --decimal comma.",
        sheet.lines[column.where(lambda text: doubtful[0] in text).argmax()],
    )


def _mark_from_sizes(
    column: Column, whole: str, mark: str, typical: tuple[float, float] | None
) -> str | None:
    small = _parse(column, whole, mark).values
    marked = column.where(lambda text: mark in text) & np.isfinite(small)
    if not marked.any():
        return None
    middle = float(np.median(np.abs(small[marked])))
    bare = np.abs(small[~marked & np.isfinite(small)])
    if (bare >= 1000).any():
        return mark  # these would have been grouped too
    if middle < 100 and (bare >= 100).any():
        return _OTHER_MARK[mark]  # 979 beside 1,816
    if typical:
        as_decimal, as_group = (typical[0] <= size <= typical[1] for size in (middle, middle * 1e3))
        if as_decimal != as_group:
            return mark if as_decimal else _OTHER_MARK[mark]
    return None


def _mark_of(columns: Sequence[Column]) -> str | None:
    """The mark that the other columns of bare numbers agree on."""
    bare = re.compile(r"-?[\d.,]+").fullmatch
    samples = ("\n".join(column.sample()) for column in columns[:100] if column.mostly(bare))
    dateless = (sample for sample in samples if not re.search(r"\.\d\d?\.", sample))
    marks = set(map(_proven_mark, dateless)) - {None}
    return marks.pop() if len(marks) == 1 else None
