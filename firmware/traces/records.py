"""JSON exports, such as a monitoring portal's reply, laid out as a sheet."""

from collections.abc import Iterator

import msgspec

from firmware.traces.context import Context
from firmware.traces.sheet import Sheet, SheetBuilder

_MAX_FIELDS = 200
_Record = dict[str, str]


def read_records(text: str, context: Context) -> Sheet:
    """A row for each item of the innermost lists, with the labels of the objects around it."""
    try:
        records = list(_records(msgspec.json.decode(text), {}))
    except (msgspec.DecodeError, RecursionError) as error:
        raise context.error(f"not valid JSON ({error}). Download it again.") from None
    headings = list(dict.fromkeys(key for record in records for key in record))
    if len(headings) > _MAX_FIELDS:
        raise context.error(f"more than {_MAX_FIELDS} different fields. Export it as CSV.")
    builder = SheetBuilder(context)
    rows = [[record.get(heading, "") for heading in headings] for record in records]
    builder.add_rows([headings, *rows], range(len(rows) + 1))
    return builder.build()


def _records(node: object, labels: _Record) -> Iterator[_Record]:
    if isinstance(node, dict):
        own = {key: value for key, value in node.items() if isinstance(value, str)}
        labels = dict(list((labels | own).items())[-_MAX_FIELDS // 10 :])
        for child in node.values():
            yield from _records(child, labels)
    elif isinstance(node, list):
        for item in node:
            if _has_records(item):
                yield from _records(item, labels)
            elif isinstance(item, dict):
                yield labels | dict(_fields(item))


def _has_records(node: object) -> bool:
    if isinstance(node, list):
        return any(isinstance(item, dict) for item in node)
    return isinstance(node, dict) and any(map(_has_records, node.values()))


def _fields(record: dict[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key} ")
        elif isinstance(value, str | int | float):
            yield prefix + key, str(value)
