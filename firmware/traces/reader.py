"""From a path to a trace."""

from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from drivers.errors import FairsunError
from firmware.traces.channels import distinct_names, to_channels
from firmware.traces.context import Context, NoReadingsError, counted, listed, quoted
from firmware.traces.nem12 import MARKET_CLOCK, is_nem12, read_nem12, refuse_nem13
from firmware.traces.options import ReadOptions
from firmware.traces.records import read_records
from firmware.traces.sheet import Sheet, tidy
from firmware.traces.sources import folder_files, load, open_document, zip_members
from firmware.traces.tabular import read_series
from firmware.traces.trace import Quantity, Trace
from firmware.traces.units import find_unit
from firmware.traces.zones import chosen_zone, zone_clock


def read_trace(path: Path, options: ReadOptions | None = None, *, default_unit: str = "") -> Trace:
    """Read a file, an archive or a folder. `default_unit` is for columns that name none."""
    context = Context(str(path), options or ReadOptions(), default_unit)
    _check_options(context.options)
    if path.is_dir():
        parts = [
            (_stem(file.name), _read_file(file, context)) for file in folder_files(path, context)
        ]
        trace = _merged(parts, context)
    else:
        trace = _read_file(path, context)
    for channel in trace.channels:
        if channel.quantity is not Quantity.OTHER and len(gaps := channel.gaps):
            hours = (gaps[:, 1] - gaps[:, 0]).sum() / 3600
            context.note(
                f"{counted(len(gaps), 'gap')}, {hours:,.2f} hours in all, from "
                f"{trace.clock.text(gaps[0, 0])}. A gap is unknown, not zero.",
                channel.name,
            )
    return replace(trace, notes=trace.notes + context.notes)


def _check_options(options: ReadOptions) -> None:
    chosen_zone(options.timezone)
    unit = find_unit(options.unit or "W")
    if unit is None or unit.quantity is Quantity.OTHER:
        raise FairsunError(
            f"--unit: unknown unit {quoted(options.unit or '')}. "
            "Use W, kW, MW, Wh, kWh, MWh, W/m2, degC, /kWh or /MWh."
        )


def _stem(name: str) -> str:
    return tidy(PurePosixPath(name.removesuffix(".gz")).stem)


def _within(context: Context, source: str) -> Context:
    return Context(source, context.options, context.default_unit)


def _read_file(path: Path, outer: Context) -> Trace:
    context = _within(outer, str(path))
    data = load(path, context)
    parts = [
        (_stem(name), _read_data(member, _stem(name), _within(context, f"{path}, {tidy(name)}")))
        for name, member in zip_members(data, context)
    ]
    if not parts:
        return _read_data(data, _stem(path.name), context)
    trace = _merged(parts, context) if len(parts) > 1 else parts[0][1]
    return replace(trace, notes=trace.notes + context.notes)


def _read_data(data: bytes, name: str, context: Context) -> Trace:
    document = open_document(data, context)
    if isinstance(document, dict):
        trace = _read_sheets(document, name, context)
    elif document.lstrip().startswith("<"):
        from firmware.traces.green_button import read_green_button

        channels, clock = read_green_button(document, context)
        trace = Trace(context.source, tuple(c for c in channels if len(c.values)), clock)
    else:
        trace = _read_sheets({"": read_records(document, context)}, name, context)
    if not trace.channels:
        raise context.error("too few readings to give any energy. Export a longer period.")
    return replace(trace, notes=context.notes + trace.notes)


def _read_sheets(sheets: dict[str, Sheet], name: str, context: Context) -> Trace:
    """Every sheet that holds readings."""
    parts, refusals = [], []
    for title, sheet in sheets.items():
        source = f"{context.source}, sheet {title}" if len(sheets) > 1 else context.source
        try:
            parts.append((title, _read_sheet(sheet, name, _within(context, source))))
        except NoReadingsError as refusal:
            refusals.append(refusal)
    parts = [(title, trace) for title, trace in parts if trace.channels] or parts[:1]
    if not parts:
        raise refusals[0] if refusals else context.error("no visible sheet. Name one with --sheet.")
    return _merged(parts, context) if len(parts) > 1 else parts[0][1]


def _read_sheet(sheet: Sheet, name: str, context: Context) -> Trace:
    refuse_nem13(sheet, context)
    if is_nem12(sheet):
        channels, clock = read_nem12(sheet, context), MARKET_CLOCK
        if channels and (zone := chosen_zone(context.options.timezone)):
            clock = zone_clock(zone, np.concatenate([channel.start_s for channel in channels]))
    else:
        series, clock = read_series(sheet, name, context)
        channels = to_channels(series, clock, context)
        nameless = [channel.name for channel in channels if not channel.unit]
        if nameless and all(channel.quantity is Quantity.OTHER for channel in channels):
            raise context.error(
                f"no unit is named for {listed(nameless)}. "
                "Put it in the heading, or give --unit (such as kWh, Wh, kW or W)."
            )
        for other in channels if context.default_unit or context.options.unit else []:
            if other.quantity is Quantity.OTHER:
                context.note(
                    "not energy, by its heading. If it is, add its unit there.", other.name
                )
        for unknown in nameless:
            context.note("no unit named, so not counted as energy. If it is, give --unit.", unknown)
    return Trace(context.source, tuple(channels), clock, context.notes)


def _merged(parts: list[tuple[str, Trace]], context: Context) -> Trace:
    """Several files or sheets as one. A part's only power channel takes the part's name."""
    clock = max((trace.clock for _, trace in parts), key=lambda c: (c.known, len(c.changes_s)))
    channels, names = [], []
    for title, trace in parts:
        shift_s = 0.0
        if clock.known and not trace.clock.known:
            context.note("no time zone named; taken to be the others', or give --timezone.", title)
            first_s = float(trace.channels[0].start_s[0])
            shift_s = float(trace.clock.offset_s(first_s) - clock.offset_s(first_s))
        lone = len(trace.of(Quantity.POWER)) == 1
        for one in trace.channels:
            channels.append(replace(one, start_s=one.start_s + shift_s, end_s=one.end_s + shift_s))
            names.append(title if lone and one.kwh is not None else f"{title}: {one.name}")
        for note in trace.notes:
            context.note(note, title)
    renamed = (
        replace(c, name=name) for c, name in zip(channels, distinct_names(names), strict=True)
    )
    return Trace(context.source, tuple(renamed), clock)
