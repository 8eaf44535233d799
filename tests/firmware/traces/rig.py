"""Writing small exports and reading them back."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from drivers.errors import FairsunError
from firmware.traces import ReadOptions, read_trace
from firmware.traces.summary import summarise

USE = [0.4, 0.2, 0.7, 0.3, 0.9, 0.1, 0.6, 0.5]  # rises and falls, as a home's use does


def saved(folder, content, name="export.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, content, name="export.csv", **options):
    return summarise(read_trace(saved(folder, content, name), ReadOptions(**options)))


def totals(summary):
    return pytest.approx({channel.name: channel.kwh for channel in summary.channels}, abs=1e-5)


def only(summary):
    (channel,) = summary.channels
    return channel


def refusal(folder, content, name="export.csv", **options):
    with pytest.raises(FairsunError) as caught:
        read(folder, content, name, **options)
    return str(caught.value)


def moments(start, count, minutes, zone="UTC"):
    """Evenly spaced instants, as the zone's clock shows them."""
    first = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    steps = (first + timedelta(minutes=minutes * index) for index in range(count))
    return [step.astimezone(ZoneInfo(zone)) for step in steps]


def series(heading, values, minutes=60, start="2024-01-15"):
    times = moments(start, len(values), minutes)
    rows = (f"{time:%Y-%m-%d %H:%M},{value}" for time, value in zip(times, values, strict=True))
    return "\n".join([f"time,{heading}", *rows])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path
