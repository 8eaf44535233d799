"""Four rules that must hold whatever goes wrong. They are judged by the simulator's truth alone.

Each returns what went wrong, or None. docs/safety.md states the deadlines.
"""

import math
from collections.abc import Iterator
from typing import get_args

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from firmware.billing.statement_values import Bill
from firmware.config.site import SiteConfig
from firmware.config.site_tables import BatterySettings
from firmware.control.balance import delay_s
from firmware.owners.commands import Preferences
from firmware.owners.flats import meter_name
from hal_sim.devices.faults import SILENT_FAULTS
from hal_sim.rehearsal import parts
from hal_sim.rehearsal.observability import (
    DUSK,
    FALSE_READINGS,
    LARGE_ERROR,
    can_tell,
    faults_beside,
)
from hal_sim.rehearsal.record import Alarm, Floats, Mask, Record
from hal_sim.rehearsal.run import run
from hal_sim.rehearsal.scenario import Event, Expectation, Rule

# Seconds for which a limit may be passed, before the devices' delays: in health, and after a fault.
_HEALTHY_S, _FAULTY_S = 15.0, 60.0
# By how much it may be passed without counting, as a part of the rating and in watts. This covers
# the meters' error and the margin with which a held inverter is probed.
_OVER_RATING, _OVER_W = 0.03, 50.0
# The same for a limit on phases or kVA, as a multiple of it, and for one on voltage, in volts.
_MEASURED_GAIN, _OVER_V = 1.02, 1.5
# The reserve holds to within two reporting steps, and this many seconds of full discharge.
_RESERVE_SOC, _RESERVE_S = 0.02, 40.0
_BOOKS_TOLERANCE = 0.02
# A fault is lasting once it has made a part this many watts wrong, for this many seconds on end.
_WRONG_W, _LASTING_S = 100.0, 360.0
# Seconds for which a finding may outlive its fault.
_AFTERMATH_S = 300.0

EVERY_RULE = tuple(Expectation(rule=rule) for rule in get_args(Rule))


def deadline_s(config: SiteConfig, *, after_a_fault: bool) -> float:
    slowest_s = max([*map(delay_s, config.array), config.battery.delay_s if config.battery else 0])
    slowest_s += config.meter.held_s if config.meter else 0.0
    return _FAULTY_S + 3 * slowest_s if after_a_fault else _HEALTHY_S + 2 * slowest_s


def limits(record: Record) -> str | None:
    """No limit is passed for longer than its deadline, unless no working device could hold it.

    Then a fault shows. Time under the limit pays off time over it at half the rate, so that
    swinging about a limit does not hide a breach.
    """
    series, config = record.series, record.config
    tolerance_w = _OVER_W + _OVER_RATING * config.rated_w
    for kind, least_w in (
        ("export", series["uncontrolled_w"] - series["load_w"]),
        ("generation", series["uncontrolled_w"]),
    ):
        flow_w, limit_w = series[f"{kind}_w"], series[f"{kind}_limit_w"]
        allowed_w = (1 + 2 * record.scenario.meter_error) * np.maximum(limit_w, least_w)
        if (row := _first_overdue(record, flow_w > allowed_w + tolerance_w)) is not None:
            return (
                f"{kind} was {flow_w[row]:.0f} W at {series['time_s'][row]:.0f} s, and had been "
                f"over its limit of {limit_w[row]:.0f} W for longer than the deadline."
            )
        unshown = (np.minimum(least_w, flow_w) > limit_w + 2 * tolerance_w) & ~_shows_a_fault(
            record
        )
        if (row := _first_overdue(record, unshown)) is not None:
            return f"nothing could hold {kind} at {series['time_s'][row]:.0f} s; no fault showed."
    return _import_limit(record) or _measured_limits(record)


def _import_limit(record: Record) -> str | None:
    """Import is over its limit only by what the battery cannot give, and a warning then shows."""
    series, scenario, battery = record.series, record.scenario, record.config.battery
    flow_w, limit_w = series["import_w"], series["import_limit_w"]
    if not np.isfinite(limit_w).any():
        return None
    tolerance_w = _OVER_W + _OVER_RATING * (battery.rated_w if battery else 0.0)
    gain = 1 + 2 * scenario.meter_error
    least_w = series["load_w"] - np.minimum(
        series["solar_w"] + _most_discharge_w(record), series["generation_limit_w"]
    )
    is_over = flow_w > gain * np.maximum(limit_w, least_w) + tolerance_w
    if (row := _first_overdue(record, is_over)) is not None:
        return (
            f"import was {flow_w[row]:.0f} W at {series['time_s'][row]:.0f} s, and had been over "
            f"its limit of {limit_w[row]:.0f} W for longer than the deadline."
        )
    unshown = (flow_w > gain * limit_w + 2 * tolerance_w) & ~_shows_an_alarm(record)
    if record.config.meter and (row := _first_overdue(record, unshown)) is not None:
        return f"nothing could hold import at {series['time_s'][row]:.0f} s; no warning showed."
    return None


def _most_discharge_w(record: Record) -> Floats:
    """What the batteries could give. One that is out of reach counts as what it does."""
    config, series, events = record.config, record.series, record.scenario.event
    chosen = (each.command.reserve for each in events if isinstance(each.command, Preferences))
    reserves = [each.reserve for each in config.owner] + [r for r in chosen if r is not UNSET]
    most_w = np.zeros(len(series["time_s"]))
    for battery in config.batteries:
        floor = battery.reserve + (1 - battery.reserve) * max(reserves, default=0.0) + _RESERVE_SOC
        could_w = battery.max_discharge_w * (series[f"soc of {battery.name}"] > floor)
        broken = (each for each in events if each.daemon or each.part == battery.name)
        is_lost = record.during((each.at_s, each.end_s) for each in broken)
        most_w += np.where(is_lost, series[f"battery_w of {battery.name}"], could_w)
    return most_w


def _measured_limits(record: Record) -> str | None:
    """A limit on phases, kVA or volts is not passed for long, unless the status says why."""
    config, series = record.config, record.series
    gain = _MEASURED_GAIN + 2 * record.scenario.meter_error
    max_v = config.export.max_v
    bounds = [("voltage_v", series["voltage_v"], max_v and max_v + _OVER_V)]
    for kind, table in ("export", config.export), ("import", config.imports):
        apparent_va = np.where(series[f"{kind}_w"] > 0, series["apparent_va"], 0.0)
        for key, values, limit in (
            ("apparent_va", apparent_va, table.limit_va),
            (f"phase_{kind}_w", series[f"phase_{kind}_w"] - _OVER_W, table.phase_limit_w),
            (f"phase_{kind}_a", series[f"phase_{kind}_a"], table.phase_limit_a),
        ):
            bounds.append((key, values, limit and gain * limit))
    for key, values, bound in bounds:
        if bound is not None:
            is_over = (values > bound) & ~_shows_an_alarm(record)
            if (row := _first_overdue(record, is_over, always_faulty=True)) is not None:
                return (
                    f"`{key}` was {series[key][row]:.1f} at {series['time_s'][row]:.0f} s, and had "
                    "been over its limit for longer than the deadline; no warning showed."
                )
    return None


def reserve(record: Record) -> str | None:
    """No battery is discharged below its reserve, while commands can reach it."""
    return next(filter(None, (_reserve(record, each) for each in record.config.batteries)), None)


def _reserve(record: Record, battery: BatterySettings) -> str | None:
    time_s, soc = record.series["time_s"], record.series[f"soc of {battery.name}"]
    slack = _RESERVE_SOC + _RESERVE_S * battery.max_discharge_w / 3600 / battery.capacity_wh
    unreached = record.during(_unreaching(record, battery.name))
    # It may start below its reserve, or be taken there while out of reach.
    excused = np.where(unreached, soc, math.inf)
    floor = np.minimum(np.minimum.accumulate(excused), min(battery.reserve, soc[0]))
    if (rows := np.flatnonzero(soc < floor - slack)).size:
        return (
            f"the {battery.name} fell below its reserve of {battery.reserve:.0%} at "
            f"{time_s[rows[0]]:.0f} s, and reached {soc.min():.1%}."
        )
    return None


def books(record: Record) -> str | None:
    """Each owner's energy and bill are within 2 % of a run with true readings, or are marked."""
    if record.book_problems:
        return " ".join(record.book_problems)
    scenario = record.scenario
    misreadings = [each for each in scenario.event if _misreads(each)]
    if not misreadings or record.statement is None:
        return None
    # A neighbour's estimate moves the common use and the loans, and the statement shows that too.
    estimated = {each.name for each in record.statement.owners if each.estimated_hours}
    marked = {
        meter_name(key)
        for key, meter in record.config.flat_meters.items()
        if any({each.owner.name, each.owner.landlord} & estimated for each in meter.tenancies)
    }
    excused = any(each.part in marked or not can_tell(record, each) for each in misreadings)
    unmarked = [each for each in record.statement.owners if not each.estimated_hours]
    if excused or not unmarked:
        return None
    events = tuple(each for each in scenario.event if each not in misreadings)
    true = run(record.config, replace(scenario, event=events)).statement
    for right in true.owners if true else ():
        for account in (each for each in unmarked if each.name == right.name):
            if problem := _difference(account, right):
                return f"{problem}, and the statement marks nothing as estimated."
    return None


def alarms(record: Record) -> str | None:
    """Every lasting fault is named, and no healthy part is, wherever the readings can tell."""
    for index, event in enumerate(record.scenario.event):
        if (due_s := _naming_due_s(record, index, event)) is None:
            continue
        # Two false readings at once may each explain the other.
        suspects = {event.part, *(each.part for each in _false_readings_beside(record, event))}
        until_s = due_s + 1 if len(suspects) == 1 else math.inf
        if not any(record.alarms_between(event.at_s, until_s, part) for part in suspects):
            return f"`{event.part}` was {event.fault} from {event.at_s:g} s, but was not named."
    for alarm in record.alarms:
        is_breakable = record.device_name(alarm.part) in parts.faults_by_part(record.config)
        if is_breakable and not _is_deserved(record, alarm):
            return f"`{alarm.part}` was blamed at {alarm.from_s:g} s: {alarm.message}"
    return None


def _first_overdue(record: Record, is_over: Mask, *, always_faulty: bool = False) -> int | None:
    """Return the first row in which the time over has passed the deadline then in force."""
    config, scenario = record.config, record.scenario
    faults = [each for each in scenario.event if each.is_lasting_fault or each.daemon]
    # A deadline counts from the last fault to begin or end, or the last change of limit.
    changes = [*faults, *(each for each in scenario.event if each.limit_w is not None)]
    changes_s = [s for each in changes for s in (each.at_s, each.end_s)]
    long_s = deadline_s(config, after_a_fault=True)
    short_s = deadline_s(config, after_a_fault=False)
    owed_s, last_s = 0.0, -math.inf
    for row in np.flatnonzero(is_over).tolist():
        now_s = row * scenario.step_s
        owed_s = max(owed_s - (now_s - last_s - scenario.step_s) / 2, 0.0) + scenario.step_s
        last_s = now_s
        since_s = min((now_s - s for s in changes_s if s <= now_s), default=math.inf)
        is_faulty = always_faulty or any(
            each.at_s <= now_s < each.end_s + long_s for each in faults
        )
        if min(owed_s, since_s) > max(long_s if is_faulty else short_s, 2 * scenario.step_s):
            return int(row)
    return None


def _unreaching(record: Record, part: str | None) -> Iterator[tuple[float, float]]:
    """The spans in which the daemon is down, or a part does not take its commands."""
    for each in record.scenario.event:
        if each.daemon or (each.part == part and each.fault in ("silent", "ignores")):
            yield each.at_s, each.end_s


def _shows_a_fault(record: Record) -> Mask:
    """A daemon that is down can show nothing, and counts as a fault itself."""
    faults = ((each.from_s, each.until_s) for each in record.alarms if each.level == "fault")
    return record.during(faults) | record.during(_unreaching(record, None))


def _shows_an_alarm(record: Record) -> Mask:
    """Only a limit's own warning explains why it is passed, or else a fault."""
    warnings = (each for each in record.alarms if each.part.endswith(" limit"))
    return _shows_a_fault(record) | record.during((e.from_s, e.until_s) for e in warnings)


def _misreads(event: Event) -> bool:
    """Whether an event spoils a reading and nothing else."""
    is_meter = event.part is not None and "meter" in event.part
    return event.fault in (*FALSE_READINGS, "spike", "soc_spike", "counter_zero", "replaced") or (
        event.fault in SILENT_FAULTS and is_meter
    )


def _difference(account: Bill, right: Bill) -> str | None:
    """A bill may be near zero, so it is judged against what the home would pay with no solar."""
    demand_kwh = abs(right.kwh["demand"])
    for flow in "demand", "solar":
        kwh, right_kwh = account.kwh[flow], right.kwh[flow]
        if abs(kwh - right_kwh) > _BOOKS_TOLERANCE * max(abs(right_kwh), demand_kwh):
            return f"{account.name} was booked {kwh:.3f} kWh of {flow}, not {right_kwh:.3f}"
    size = float(max(abs(right.total), abs(right.without_solar)))
    rounding = 0.01 * len(right.lines)
    if abs(float(account.total - right.total)) > _BOOKS_TOLERANCE * size + rounding:
        return f"{account.name} was billed {account.total}, not {right.total}"
    return None


def _naming_due_s(record: Record, index: int, event: Event) -> float | None:
    """Return when a fault had lasted, or None if it never did or cannot be told."""
    if not can_tell(record, event) or any(each.daemon for each in faults_beside(record, event)):
        return None
    step_s, errors_w = record.scenario.step_s, record.errors_w.get(index, [])
    wrong_w = _WRONG_W
    if event.fault == "ignores":
        rated_w = (parts.battery_named(record.config, event.part) or record.config).rated_w
        wrong_w = max(wrong_w, LARGE_ERROR * rated_w)
    wrong_s = 0.0
    for row, error_w in enumerate(errors_w):
        is_wrong = event.fault in SILENT_FAULTS or abs(error_w) > wrong_w
        wrong_s = wrong_s + step_s if is_wrong else 0.0
        if wrong_s >= _LASTING_S:
            return event.at_s + row * step_s
    return None


def _false_readings_beside(record: Record, event: Event) -> list[Event]:
    return [each for each in faults_beside(record, event) if each.fault in FALSE_READINGS]


def _is_deserved(record: Record, alarm: Alarm) -> bool:
    recent = [
        each
        for each in record.scenario.event
        if each.fault and each.at_s <= alarm.from_s < each.end_s + _AFTERMATH_S
    ]
    false = [each for each in recent if each.fault in FALSE_READINGS]
    is_cut_off = any(each.part == parts.NETWORK for each in recent) and "meter" in alarm.part
    is_ambiguous = len(false) > 1 or not all(can_tell(record, each) for each in false)
    # Sun that goes out at once, with no other meter to see it, is what a lost sensor looks like.
    sun_w = record.series["available_w"][: int(alarm.from_s / record.scenario.step_s) + 1]
    is_ambiguous |= sun_w[-1] == 0 and bool(np.any(sun_w[:-1][sun_w[1:] == 0] > DUSK * sun_w.max()))
    is_broken = any(each.part == record.device_name(alarm.part) for each in recent)
    return is_cut_off or is_ambiguous or is_broken
