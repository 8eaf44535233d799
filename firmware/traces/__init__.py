"""The one reader for users' meter, inverter and weather files."""

from firmware.traces.options import ReadOptions
from firmware.traces.reader import read_trace
from firmware.traces.trace import Channel, Grid, Quantity, Trace

__all__ = ["Channel", "Grid", "Quantity", "ReadOptions", "Trace", "read_trace"]
