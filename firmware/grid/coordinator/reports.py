"""The sites' newest reports, which caps and energy fairness need."""

import math
import threading
from collections import Counter
from typing import NamedTuple

import numpy as np

from drivers.hal import Clock, Message, MessageBus
from firmware.grid.fairness import EnergyTotals
from firmware.grid.messages import ALL_REPORTS, Reader, Report, report_topic
from firmware.grid.response import MAX_LIFETIME_S, Freshness
from firmware.grid.tree import Floats, Indices, Tree

# How long a silent site still counts. Less drops it from the fair fraction in a short outage; more
# keeps a site that has left.
FORGET_S = 3600.0
# The longest time between reports that are asked for, which energy fairness always has. Less loads
# the broker; more leaves the installed weight out of date.
SLOW_REPORT_S = 5.0
_REPORTS_PER_S = 500


def report_period_s(sites: float) -> float:
    """Return how often this many sites may report without flooding the coordinator."""
    return min(max(sites / _REPORTS_PER_S, 1.0), SLOW_REPORT_S)


class Reported(NamedTuple):
    """The newest reports as a table: a column for each quantity, a row for each site."""

    names: list[str]
    nodes: Indices
    phases: Indices  # 0 for a three-phase site
    volts: Floats  # on L1, L2 and L3; NaN where it gives none
    age_s: Floats
    rated_w: Floats
    weight: Floats
    utility_weight_w: Floats
    offered_w: Floats
    export_w: Floats
    import_w: Floats
    pending_export_w: Floats
    pending_import_w: Floats
    held_by_voltage: Floats  # 1 or 0
    hidden_w: Floats
    offered_wh: Floats
    exported_wh: Floats

    @property
    def energy_totals(self) -> EnergyTotals:
        return EnergyTotals(self.weight, self.offered_wh, self.exported_wh)


_COPIED = Reported._fields[5:]


class ReportTable:
    def __init__(
        self, tree: Tree, sites: int, bus: MessageBus, clock: Clock, dropped: Counter[str]
    ) -> None:
        self._tree, self._clock, self._dropped = tree, clock, dropped
        self._reader = Reader(Report, dropped)
        self._lock = threading.Lock()
        self._senders: dict[str, tuple[int, str, Freshness]] = {}  # row, run, its order
        self._names: list[str] = []
        # Room for sites that the grid file does not know of yet, but not without end.
        self._table = np.zeros((2 * sites + 100, 6 + len(_COPIED)))
        bus.subscribe(ALL_REPORTS, self._receive)

    def read(self, now_s: float) -> Reported:
        with self._lock:
            rows = np.flatnonzero(self._table[: len(self._names), 1] > now_s - FORGET_S)
            table = self._table[rows].T
            names = [self._names[row] for row in rows.tolist()]
        nodes, phases = table[[0, 2]].astype(np.intp)
        return Reported(names, nodes, phases, table[3:6].T, now_s - table[1], *table[6:])

    def _receive(self, raw: Message) -> None:
        if (report := self._reader.read(raw)) is None:
            return
        # The broker vouches for the topic, not for the name inside.
        if raw.topic != report_topic(report.site) or report.constraint not in self._tree:
            self._dropped["invalid"] += 1
            return
        with self._lock:
            if reason := self._keep(report, self._clock()):
                self._dropped[reason] += 1

    def _keep(self, report: Report, now_s: float) -> str | None:
        sender = self._senders.get(report.site)
        if sender is None or sender[1] != report.run:
            row = sender[0] if sender else self._new_row(report.site, now_s)
            if row is None:
                return "crowded"
            sender = self._senders[report.site] = (row, report.run, Freshness())
        row, _, freshness = sender
        age_s = freshness.age_s(report.seq, report.sent_s, now_s)
        if age_s is None:
            return "replayed"
        if age_s >= MAX_LIFETIME_S:
            return "expired"
        node = self._tree.index(report.constraint)
        copied = (getattr(report, name) for name in _COPIED)
        self._table[row] = (node, now_s - age_s, report.phase or 0, *_volts(report), *copied)
        return None

    def _new_row(self, site: str, now_s: float) -> int | None:
        if len(self._names) < len(self._table):
            self._names.append(site)
            return len(self._names) - 1
        row = int(self._table[:, 1].argmin())
        if self._table[row, 1] > now_s - FORGET_S:
            return None
        del self._senders[self._names[row]]
        self._names[row] = site
        return row


def _volts(report: Report) -> list[float]:
    """Return a site's volts by the street's phases. Only a set of three says which is which."""
    if len(report.volts) == 3:
        return [volts or math.nan for volts in report.volts]
    highest_v = max(report.volts, default=0.0) or math.nan
    return [highest_v if report.phase in (None, phase) else math.nan for phase in (1, 2, 3)]
