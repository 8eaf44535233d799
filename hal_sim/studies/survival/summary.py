"""What a fault campaign adds up to."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from msgspec import Struct

from hal_sim.studies.survival.campaign import Trial
from hal_sim.studies.survival.kills import Aftermath

_MOST_UNWRITTEN_S = 60
# Counters come in whole watt-hours and readings once a second, so each start errs either way.
_ERROR_A_START_WH = 3.0


class FaultResult(Struct):
    fault: str
    deadline_s: float
    trials: int
    failed: int
    slowest_safe_s: float
    slowest_recovery_s: float


class KillResult(Struct):
    kills: int
    problems: list[str]
    most_unwritten_s: float | None
    booked_solar_wh: float
    metered_solar_wh: float


class Report(Struct):
    faults: list[FaultResult]
    book_problems: list[str]
    kills: dict[str, KillResult]

    @property
    def passed(self) -> bool:
        missed = any(fault.failed for fault in self.faults)
        return not (missed or self.book_problems or any(k.problems for k in self.kills.values()))


def by_fault(trials: list[Trial]) -> list[FaultResult]:
    results = []
    for fault, group in groupby(sorted(trials, key=lambda t: t.fault), lambda t: t.fault):
        same = list(group)
        results.append(
            FaultResult(
                fault=fault,
                deadline_s=same[0].deadline_s,
                trials=len(same),
                failed=sum(not trial.passed for trial in same),
                slowest_safe_s=max(trial.safe_after_s for trial in same),
                slowest_recovery_s=max(trial.recovered_after_s or 0 for trial in same),
            )
        )
    return results


def of_kills(kills: int, aftermaths: list[Aftermath]) -> KillResult:
    problems = [problem for each in aftermaths for problem in each.problems]
    unwritten_s = max(
        (e.unwritten_s for e in aftermaths if e.unwritten_s is not None), default=None
    )
    if unwritten_s is not None and unwritten_s > _MOST_UNWRITTEN_S:
        problems.append(f"{unwritten_s:.0f} s had not been written.")
    booked_wh, metered_wh = aftermaths[-1].booked_solar_wh, aftermaths[-1].metered_solar_wh
    if abs(booked_wh - metered_wh) > _ERROR_A_START_WH * (kills + 2) ** 0.5:
        problems.append(f"{booked_wh:.0f} Wh were booked, and {metered_wh:.0f} Wh metered.")
    return KillResult(kills, problems, unwritten_s, booked_wh, metered_wh)


def tables(report: Report) -> Iterator[tuple[str, Sequence[str], list[Sequence[object]]]]:
    yield (
        f"Faults. The books: {' '.join(report.book_problems) or 'balanced'}",
        ["Fault", "Deadline, s", "Slowest to be safe, s", "Slowest to recover, s", "Failed"],
        [
            [
                f.fault,
                f.deadline_s,
                f.slowest_safe_s,
                f.slowest_recovery_s,
                f"{f.failed}/{f.trials}",
            ]
            for f in report.faults
        ],
    )
    yield (
        "Kills",
        ["Process", "Kills", "Most unwritten, s", "Solar booked, Wh", "Metered, Wh", "Problems"],
        [
            [
                name,
                result.kills,
                "" if result.most_unwritten_s is None else f"{result.most_unwritten_s:.0f}",
                f"{result.booked_solar_wh:.0f}",
                f"{result.metered_solar_wh:.0f}",
                " ".join(result.problems) or "none",
            ]
            for name, result in report.kills.items()
        ],
    )
