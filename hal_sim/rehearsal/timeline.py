"""A rehearsal as a picture: true powers and limits, state of charge, events and alarms."""

from pathlib import Path
from typing import Any

import numpy as np

from hal_sim.plots import figure
from hal_sim.rehearsal.judge import Result
from hal_sim.rehearsal.record import Record
from hal_sim.rehearsal.scenario import Event

_MOST_ROWS = 14
_COLOURS = {"event": "0.55", "warning": "#e0a000", "fault": "#c0392b"}


def draw_timeline(path: Path, record: Record, result: Result) -> None:
    series, battery = record.series, record.config.battery
    is_long = record.scenario.duration_s > 4 * 3600
    unit_s = 3600.0 if is_long else 1.0
    time = series["time_s"] / unit_s
    max_v = record.config.export.max_v
    with figure(
        path, rows=2 + bool(battery) + bool(max_v), size_in=(10.0, 2.7), share_x=True
    ) as axes:
        power, spans = axes[0], axes[-1]
        power.set_title(f"{result.name}: {'passed' if result.passed else 'FAILED'}")
        power.fill_between(time, series["available_w"] / 1000, color="#fbeec1", label="available")
        lines = {"solar": series["solar_w"], "load": series["load_w"]}
        lines["export"] = series["export_w"] - series["import_w"]
        if battery:
            lines["discharge"] = series["battery_w"]
        if battery and np.isfinite(series["generation_limit_w"]).any():
            lines["generation"] = series["generation_w"]
        for (name, watts), colour in zip(
            lines.items(), ("C1", "0.3", "C0", "C2", "C4"), strict=False
        ):
            power.plot(time, watts / 1000, label=name, color=colour, linewidth=1.2)
        for kind, style, sign in ("export", "--", 1), ("generation", ":", 1), ("import", "-.", -1):
            if np.isfinite(limit_w := series[f"{kind}_limit_w"]).any():
                limit_kw = np.where(np.isfinite(limit_w), sign * limit_w / 1000, np.nan)
                power.plot(time, limit_kw, style, color=_COLOURS["fault"], label=f"{kind} limit")
        power.set_ylabel("True power, kW")
        power.legend(loc="upper left", bbox_to_anchor=(1, 1))
        if battery:
            for n, each in enumerate(record.config.batteries, 2):
                axes[1].plot(time, 100 * series[f"soc of {each.name}"], f"C{n}", label=each.name)
            axes[1].axhline(100 * battery.reserve, ls="--", color="0.3", label="reserve")
            axes[1].set(ylabel="True charge, %", ylim=(0, 102))
            axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1))
        if max_v:
            axes[-2].plot(time, series["voltage_v"], linewidth=1.2)
            axes[-2].axhline(max_v, ls="--", color=_COLOURS["fault"])
            axes[-2].set_ylabel("True volts, highest phase")
        _draw_spans(spans, record, unit_s)
        spans.set(xlim=(0, record.scenario.duration_s / unit_s))
        spans.set_xlabel("Hours" if is_long else "Seconds")


def _draw_spans(axes: Any, record: Record, unit_s: float) -> None:
    end_s = record.scenario.duration_s
    rows: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for alarm in record.alarms:
        key = (f"{alarm.part}: {alarm.level}", alarm.level)
        rows.setdefault(key, []).append((alarm.from_s, alarm.until_s))
    events: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for event in record.scenario.event:
        key = (_label(event), "event")
        events.setdefault(key, []).append((event.at_s, min(event.end_s, end_s)))
    shown = [*list(events.items())[: max(_MOST_ROWS - len(rows), 4)], *rows.items()][:_MOST_ROWS]
    for row, ((_, kind), spans_s) in enumerate(shown):
        # A moment must still be wide enough to see.
        bars = [(a / unit_s, max(b - a, end_s / 400) / unit_s) for a, b in spans_s]
        axes.broken_barh(bars, (row - 0.3, 0.6), color=_COLOURS[kind])
    axes.set_yticks(range(len(shown)), [label[:40] for (label, _), _ in shown])
    axes.set(ylim=(max(len(shown), 4) - 0.5, -0.5), title="Events, and the alarms that showed")


def _label(event: Event) -> str:
    if event.fault:
        return f"{event.part} {event.fault}"
    if event.command:
        return f"{event.owner}'s command"
    return ", ".join(f"{key} = {_value(getattr(event, key))}" for key in event.actions)


def _value(value: object) -> str:
    return f"{value:g}" if isinstance(value, float | int) else str(value)
