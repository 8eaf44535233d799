"""Holding a record against its scenario's expectations."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from drivers.errors import FairsunError, suggestion
from firmware.config.site import SiteConfig
from firmware.traces.trace import JOULES_PER_KWH
from hal_sim.rehearsal import parts, rules
from hal_sim.rehearsal.record import Alarm, Record
from hal_sim.rehearsal.run import run
from hal_sim.rehearsal.scenario import BOOKED, SERIES, TOTALS, Bounds, Expectation, Scenario
from hal_sim.world.virtual_site import FLOWS

_RULES = {
    "limits": (rules.limits, "every limit is met within its deadline"),
    "reserve": (rules.reserve, "the battery's reserve holds"),
    "books": (rules.books, "the books are right, or say what was estimated"),
    "alarms": (rules.alarms, "lasting faults are named, and healthy parts are not"),
}


class Outcome(Struct):
    expectation: str
    passed: bool
    seen: str


class OwnerResult(Struct):
    name: str
    demand_kwh: float
    bill: float
    estimated_s: float


class Result(Struct):
    """One scenario's outcome. Its field names are the keys of `fairsun rehearse --json`."""

    name: str
    passed: bool
    expectations: list[Outcome]
    alarms: list[Alarm]
    kwh: dict[str, float]
    owners: list[OwnerResult]
    notes: list[str]


def rehearse(config: SiteConfig, scenario: Scenario) -> tuple[Result, Record]:
    record = run(config, scenario)
    verdicts = [_verdict(record, each) for each in scenario.expect]
    flows = (*FLOWS, "tested")
    result = Result(
        name=scenario.name,
        passed=all(each.passed for each in verdicts),
        expectations=verdicts,
        alarms=record.alarms,
        kwh={flow: round(_kwh(record, f"{flow}_w", slice(None)), 4) for flow in flows},
        owners=_owners(record),
        notes=record.notes + ["It has no [[expect]], so it cannot fail."] * (not verdicts),
    )
    return result, record


def _kwh(record: Record, power: str, rows: slice) -> float:
    return float(record.series[power][rows].sum()) * record.scenario.step_s / JOULES_PER_KWH


def _owners(record: Record) -> list[OwnerResult]:
    return [
        OwnerResult(each.name, each.kwh["demand"], float(each.total), 3600 * each.estimated_hours)
        for each in (record.statement.owners if record.statement else ())
    ]


def _verdict(record: Record, expectation: Expectation) -> Outcome:
    from_s, until_s = expectation.from_s or 0.0, expectation.until_s or record.scenario.duration_s
    outcomes = list(_outcomes(record, expectation, from_s, until_s))
    words = " and ".join(each.expectation for each in outcomes)
    if expectation.from_s is not None:
        words += f" from {from_s:g} s"
    if expectation.until_s is not None:
        words += f" until {until_s:g} s"
    failed = [each for each in outcomes if not each.passed]
    seen = " ".join(each.seen for each in failed or outcomes).strip()
    return Outcome(expectation.name or words, not failed, seen)


def _outcomes(
    record: Record, expectation: Expectation, from_s: float, until_s: float
) -> Iterator[Outcome]:
    step_s, steps = record.scenario.step_s, len(record.series["time_s"])
    first = min(int(from_s // step_s), steps - 1)
    rows = slice(first, max(int(np.ceil(until_s / step_s)), first + 1))
    for key in expectation.claims:
        wanted = getattr(expectation, key)
        if key in SERIES:
            yield _at_every_step(record, key, wanted, rows)
        elif key in TOTALS:
            yield _within(key, wanted, _kwh(record, key.replace("_kwh", "_w"), rows))
        elif key in BOOKED:
            owners = [each for each in _owners(record) if expectation.owner in (None, each.name)]
            whose = f" of {expectation.owner}" if expectation.owner else ""
            yield _within(key + whose, wanted, sum(getattr(each, key) for each in owners))
        elif key == "rule":
            rule, words = _RULES[wanted]
            problem = rule(record)
            yield Outcome(
                words, problem is None, problem[0].upper() + problem[1:] if problem else ""
            )
        else:
            yield _alarm(record, key == "alarm", wanted, from_s, until_s)


def _in_words(name: str, bounds: Bounds) -> str:
    ends = (("at least", bounds.at_least), ("at most", bounds.at_most))
    return f"{name} " + " and ".join(f"{end} {value:g}" for end, value in ends if value is not None)


def _excess(bounds: Bounds, value: "float | np.ndarray") -> np.ndarray:
    above = -np.inf if bounds.at_most is None else value - bounds.at_most
    below = -np.inf if bounds.at_least is None else bounds.at_least - value
    return np.asarray(np.maximum(above, below))


def _within(name: str, bounds: Bounds, value: float) -> Outcome:
    return Outcome(
        _in_words(name, bounds), bool(_excess(bounds, value) <= 0), f"It was {value:.6g}."
    )


def _at_every_step(record: Record, key: str, bounds: Bounds, rows: slice) -> Outcome:
    values, time_s = record.series[key][rows], record.series["time_s"][rows]
    excess = _excess(bounds, values)
    worst, breaches = int(excess.argmax()), np.flatnonzero(excess > 0)
    places = 3 if key == "soc" else 1 if key.endswith(("_v", "_a")) else 0
    value = f"{values[worst]:.{places}f}"
    seen = f"At worst {value}, at {time_s[worst]:g} s."
    if breaches.size:
        for_s = breaches.size * record.scenario.step_s
        seen += f" Outside for {for_s:g} s in all, first at {time_s[breaches[0]]:g} s."
    return Outcome(_in_words(key, bounds), not breaches.size, seen)


def _alarm(
    record: Record, is_wanted: bool, part: str | bool, from_s: float, until_s: float
) -> Outcome:
    name = part if isinstance(part, str) else None
    known = record.parts | {*parts.faults_by_part(record.config), *parts.aliases(record.config)}
    known.add(parts.IMPORT_LIMIT)  # which shows only while it is passed
    if name is not None and name not in known:
        raise FairsunError(
            f"{record.scenario.name}: the status has no part `{name[:80]}`. "
            f"{suggestion(name, known)}"
        )
    found = record.alarms_between(from_s, until_s, name)
    words = f"{'an' if is_wanted else 'no'} alarm" + (f" on {name}" if name else "")
    seen = f"From {found[0].from_s:g} s, {found[0].part}: {found[0].message}" if found else "None."
    return Outcome(words, bool(found) == is_wanted, seen)
