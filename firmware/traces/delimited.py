"""Text files: their encoding, their separator, and their cells."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np

from drivers.errors import FairsunError
from drivers.files import MIB, decode_text
from firmware.traces.context import Context, quoted
from firmware.traces.numbers import is_number
from firmware.traces.sheet import Sheet, SheetBuilder, tidy
from firmware.traces.stamps import is_stamp

_SEPARATORS = "\t;|,"  # on a tie the comma loses, as it may be a decimal mark
_UNREADABLE = "\ufffd"
# Western text has lone accents; other scripts run on, or use bytes that Windows-1252 barely does.
_NOT_WESTERN = re.compile("[\udc80-\udcff]{3}|[\udc81-\udc83\udc86-\udc89\udc8d\udc8f\udc90\udc9d]")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def decode(data: bytes, context: Context) -> str:
    encoding = context.options.encoding
    try:
        text = decode_text(data, context.source, encoding=encoding)
    except (LookupError, ValueError):
        raise context.error(
            f"--encoding {quoted(str(encoding))} is not a code page. Try cp1252, cp1251 or gbk."
        ) from None
    except FairsunError:
        if encoding:
            raise
        text = decode_text(_from_unknown_code_page(data, context), context.source)
    if text[:4000].count("\0") > 400 or re.search("[\x01-\x08].*[\x01-\x08]", text[:400], re.S):
        raise context.error("not a text file or a workbook. Export it as CSV or xlsx.")
    return text


def _from_unknown_code_page(data: bytes, context: Context) -> bytes:
    """Digits are alike in every code page, so only names can suffer: see `check_name`."""
    text = data.decode("utf-8", "surrogateescape")
    if _NOT_WESTERN.search(text):
        return data.decode("ascii", "replace").encode()
    context.note("Not UTF-8, so read as Windows-1252. If names look wrong, give --encoding.")
    return text.translate(_WINDOWS_1252).encode()


def check_name(name: str, context: Context) -> str:
    if _UNREADABLE in name:
        raise context.error(
            f"the name {quoted(name)} is in an unknown encoding. "
            "Give --encoding (such as cp1251, gbk or cp932), or save the file as UTF-8."
        )
    return name


def split_text(text: str, context: Context) -> Sheet:
    declared = re.match(r'\s*"?sep=(.)"?[,;]*\n', text, re.I)
    separator = declared[1] if declared and declared[1] in _SEPARATORS else _separator(text)
    builder = SheetBuilder(context)
    builder.check_size(text.count("\n") + (separator != " ") * text.count(separator), 1)
    line = 1
    for part in _parts(text):
        height = part.count("\n")
        if columns := _split_plain(part, separator, height):
            builder.add_columns(columns, np.arange(line, line + height))
        else:
            builder.add_rows(*_split_quoted(part, separator, line, context))
        line += height
    return builder.build(separator)


def _separator(text: str) -> str:
    """The one that frees the most numbers and times."""
    middle = len(text) // 2
    lines = text[:20_000].split("\n")[:60] + text[middle : middle + 20_000].split("\n")[1:40]

    def merit(separator: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=separator), []) for line in lines]
        cells = [tidy(cell) for row in rows if len(row) > 1 for cell in row[:40]]
        freed = sum(is_number(cell) or is_stamp(cell) for cell in cells)
        return freed, sum(len(row) > 1 for row in rows)

    present = [mark for mark in _SEPARATORS if any(mark in line for line in lines)]
    return max(present, key=merit) if len(present) > 1 else [*present, " "][0]


def _parts(text: str) -> Iterator[str]:
    """Runs of whole lines, never cut inside quotes. The first is short, as titles spoil it."""
    start, size = 0, 4096
    while start < len(text):
        end = text.find("\n", start + size) + 1 or len(text)
        quotes = text.count('"', start, end)
        for _ in range(100):
            if quotes % 2 == 0:
                break
            cut, end = end, text.find("\n", end) + 1 or len(text)
            quotes += text.count('"', cut, end)
        part = text[start:end]
        yield part if part.endswith("\n") else part + "\n"
        # Small enough for the processor's cache, yet with some hundreds of lines.
        line_length = len(part) - part.rfind("\n", 0, -1)
        start, size = end, min(max(MIB // 16, 1000 * line_length), 4 * MIB)


def _split_plain(part: str, separator: str, height: int) -> list[list[str]] | None:
    """The columns of lines that are equally wide and have no quotes: twice as fast as `csv`."""
    if '"' in part or separator == " ":
        return None
    stride = part.count(separator, 0, part.index("\n")) + 2
    if stride > height:
        return None
    cells = part.replace("\n", f"{separator}\n{separator}").split(separator)
    cells.pop()
    if len(cells) != height * stride or cells[stride - 1 :: stride].count("\n") != height:
        return None
    return [cells[position::stride] for position in range(stride - 1)]


def _split_quoted(
    part: str, separator: str, first_line: int, context: Context
) -> tuple[list[list[str]], list[int]]:
    reader = csv.reader(io.StringIO(part), delimiter=separator, skipinitialspace=True)
    swallowed_row = re.compile(rf'\n[^\n]*{re.escape(separator)}"?-?\d')
    rows, lines, line = [], [], first_line
    try:
        for row in reader:
            next_line = first_line + reader.line_num
            if next_line > line + 1 and any(map(swallowed_row.search, row)):
                raise csv.Error
            rows.append(row)
            lines.append(line)
            line = next_line
    except csv.Error:
        raise context.error(
            "a quotation mark is never closed, or a cell is far too long. Mend this line.", line
        ) from None
    return rows, lines
