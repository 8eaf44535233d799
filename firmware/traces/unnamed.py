"""Units for columns that name none: given by the user, customary, or assumed and noted."""

import re

import numpy as np

from firmware.traces import words
from firmware.traces.context import Context
from firmware.traces.counters import judge
from firmware.traces.series import Series
from firmware.traces.trace import Quantity
from firmware.traces.units import Unit, find_unit, implied_unit, is_unit


def supply_unit(
    series: Series, stated: Unit | None, file_name: str, context: Context
) -> Unit | None:
    """`stated` is the unit of the file's preamble."""
    given, default = find_unit(context.options.unit or ""), find_unit(context.default_unit)

    def assume(unit: Unit, reason: str) -> Unit:
        remark = f"no unit named; read as {unit.symbol}, {reason}. If that is wrong, give --unit."
        context.note(remark, series.name)
        return unit

    implied, offered = implied_unit(series.name), given or stated or default
    if default and default.quantity is Quantity.POWER and _is_a_place(series.name):
        implied = None
    if implied and not (offered and offered.quantity is implied.quantity):
        return implied if implied.quantity is Quantity.OTHER else assume(implied, "from its name")
    if stated and not given:
        return assume(stated, "as the lines above the table say")
    if given or (default and not series.on_change):
        return offered
    from_name = find_unit(file_name)
    if from_name and from_name.quantity is not Quantity.OTHER:
        return assume(from_name, "as in the file's name")
    likely = find_unit(_likely_symbol(series.known()))
    return assume(likely, "from its name and size") if likely else default


def _is_a_place(heading: str) -> bool:
    """`Price Center` is a building, and `house voltage` is not: the last noun decides."""
    *_, after = parts = re.split(rf"\b{words.PLACE.pattern}\b", words.plain(heading))
    return len(parts) > 1 and implied_unit(after) is None


def _likely_symbol(series: Series) -> str:
    """Only where one unit alone would give a home's figures."""
    name, values = series.name, series.values
    hours = (series.time_s[-1] - series.time_s[0]) / 3600
    about_power = words.POWER.within(name)
    about_energy = words.ENERGY.within(name) or words.COUNTER.within(name)
    if not hours or not (about_energy or series.on_change):
        return ""
    if not values.any():
        return "kWh" if about_energy else ""  # an unused register is 0 in any unit
    called_counter = words.COUNTER.within(name) or (about_energy and series.on_change)
    never_falls = bool((np.diff(values) >= 0).all())
    long_enough = len(values) > 12 or (about_energy and never_falls) or not about_power
    if long_enough and judge(series.time_s, values, called_counter=called_counter).is_counter:
        moves = np.diff(values)
        risen = np.median(moves[moves > 0]) * np.count_nonzero(moves > 0) if moves.max() > 0 else 0
        return "kWh" if risen / hours < 50 else "Wh"
    if series.on_change:
        return ("W" if np.abs(values).max() > 50 else "kW") if about_power else ""
    return "kWh" if not about_power and np.abs(values).sum() / hours < 20 else ""


def preamble_unit(rows: list[list[str]]) -> Unit | None:
    """From `UOM,kWh`, from `Unit` above `W`, or from a title such as `Usage in kWh`."""
    found = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for position, cell in enumerate(row):
            if words.UNIT.are_all_of(cell):
                found += [*row[position + 1 : position + 2], *below[position : position + 1]]
            else:
                found += re.findall(r"(?:\bin |\bunits? ?[:=] ?|[(\[])([\w/]+)", cell, re.I)
    units = {find_unit(text) for text in found if is_unit(text)}
    measures = [unit for unit in units if unit and unit.quantity is not Quantity.OTHER]
    return measures[0] if len(measures) == 1 else None
