"""From a path to a trace."""

import csv
from datetime import datetime
from pathlib import Path

import numpy as np

from drivers.files import MIB, read_text
from firmware.traces.clock import FileClock
from firmware.traces.options import ReadOptions
from firmware.traces.trace import Channel, Quantity, Trace


def read_trace(path: Path, options: ReadOptions | None = None, *, default_unit: str = "") -> Trace:
    headings, *rows = csv.reader(read_text(path, limit_bytes=100 * MIB).splitlines())
    stamps = [datetime.fromisoformat(row[0]) for row in rows]
    start_s = np.array([stamp.timestamp() for stamp in stamps])
    end_s = start_s + np.median(np.diff(start_s))
    channels = []
    for index, name in enumerate(headings[1:], 1):
        quantity, scale = (Quantity.POWER, 1000) if default_unit == "kW" else (Quantity.OTHER, 1)
        if name.endswith(("_w_m2", "_c")):
            quantity, scale = Quantity.TEMPERATURE if name[-1] == "c" else Quantity.IRRADIANCE, 1
        if "price" in name:
            quantity, scale = Quantity.PRICE, 1
        values = np.array([float(row[index] or "nan") for row in rows]) * scale
        known = np.isfinite(values)
        channels.append(Channel(name, quantity, start_s[known], end_s[known], values[known]))
    offset = stamps[0].utcoffset()
    clock = FileClock(np.array([offset.total_seconds() if offset else 0.0]))
    return Trace(str(path), tuple(channels), clock)
