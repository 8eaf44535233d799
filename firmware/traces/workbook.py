"""Excel workbooks."""

import io
import warnings
from collections.abc import Iterable
from datetime import datetime, time, timedelta
from itertools import islice

from drivers.errors import FairsunError, suggestion
from firmware.traces.context import Context, quoted
from firmware.traces.sheet import Sheet, SheetBuilder, tidy

_MAX_ROWS = 1_048_576  # Excel's own
_TIME_WITHOUT_DATE = datetime(1900, 1, 2)  # Excel shows 24:00 as a moment before this


def read_workbook(data: bytes, context: Context) -> dict[str, Sheet]:
    """The visible sheets by name, or only the one that the user chose."""
    import openpyxl  # it parses through defusedxml, so entities are refused

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {tidy(page.title): page for page in book.worksheets}
            visible = [name for name, page in pages.items() if page.sheet_state == "visible"]
            sheets = {}
            for name in _chosen(list(pages), context) or visible:
                pages[name].reset_dimensions()  # many exporters state them wrongly
                sheets[name] = _to_sheet(pages[name].iter_rows(values_only=True), context)
            return sheets
    except FairsunError:
        raise
    except Exception:  # openpyxl lets every kind of exception out of a damaged file
        raise context.error(
            "the workbook is damaged. Save it again from a spreadsheet, as xlsx or CSV."
        ) from None


def _chosen(names: list[str], context: Context) -> list[str]:
    wanted = context.options.sheet
    chosen = [name for name in names if wanted and name.casefold() == wanted.casefold()]
    if wanted and not chosen:
        raise context.error(f"--sheet: no sheet {quoted(wanted)}. {suggestion(wanted, names)}")
    return chosen


def _to_sheet(rows: Iterable[Iterable[object]], context: Context) -> Sheet:
    builder = SheetBuilder(context)
    remaining, line = islice(rows, _MAX_ROWS), 1
    while part := [[_to_text(cell) for cell in row] for row in islice(remaining, 500)]:
        builder.add_rows(part, range(line, line + len(part)))
        line += len(part)
    return builder.build()


def _to_text(cell: object) -> str:
    if isinstance(cell, datetime):
        if cell >= _TIME_WITHOUT_DATE:
            return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        cell = cell - datetime(1899, 12, 31)
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "" if cell is None else str(cell)
