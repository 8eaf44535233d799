"""The coordinator's round: sense, price, broadcast."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from drivers.hal import Clock, Finding, MessageBus, Meter
from firmware.grid.coordinator.broadcast import Broadcaster, Outgoing
from firmware.grid.coordinator.gauges import Gauges, Readings
from firmware.grid.coordinator.inputs import PricingInputs, pricing_inputs
from firmware.grid.coordinator.layout import Layout
from firmware.grid.coordinator.meter_check import MeterChecks
from firmware.grid.coordinator.overloads import Overloads, listed
from firmware.grid.coordinator.pricing import Pricing
from firmware.grid.coordinator.reports import SLOW_REPORT_S, Reported, ReportTable, report_period_s
from firmware.grid.coordinator.response_fit import LagFit
from firmware.grid.coordinator.settings import GridSettings
from firmware.grid.coordinator.status import constraint_statuses, site_shares
from firmware.grid.status import CoordinatorStatus
from firmware.grid.tree import Floats

# The oldest checkpoint to resume from. Less makes a reboot start cold; more trusts levels from
# before the loads changed.
RESUME_WITHIN_S = 600.0
_UNWATCHED_S = 60.0  # without volts from a site; less warns of a few lost reports

Checkpoint = dict[str, tuple[float, float]]
"""For each limit, what its sites could safely be allowed in all, and its capacity then."""


class _Round(NamedTuple):
    readings: Readings
    reported: Reported
    inputs: PricingInputs
    levels: Floats


class Coordinator:
    """Reads the constraints' meters and broadcasts grid prices (rate control, Algorithm 2).

    `sensors` gives each constraint's meters, and `references` each cap's `reference`.
    """

    def __init__(
        self,
        settings: GridSettings,
        sensors: Mapping[str, Sequence[Meter]],
        bus: MessageBus,
        clock: Clock,
        references: Mapping[str, Meter] | None = None,
    ) -> None:
        self._settings, self._bus, self._clock = settings, bus, clock
        self._layout = layout = Layout(settings)
        self._gauges = Gauges(settings, layout, sensors, references or {})
        self._dropped: Counter[str] = Counter()
        self._reports = ReportTable(layout.tree, layout.arrays, bus, clock, self._dropped)
        self._needs_offers = self._gauges.needs_reports or settings.fairness != "instant"
        self._report_s = np.full(len(layout.tree), np.inf)  # by constraint
        if self._gauges.needs_reports:
            self._report_s[:] = settings.round_s
        elif settings.reports or settings.fairness != "instant":
            self._report_s[:] = SLOW_REPORT_S
        self._entries = {site.name: site for site in settings.site}
        self._by_voltage = layout.tree.subtree(*layout.nodes[layout.is_voltage])  # by constraint
        self._report_s[self._by_voltage] = settings.round_s
        self._broadcaster = Broadcaster(settings, layout, bus, clock, self._dropped)
        self._checks = MeterChecks(layout, self._gauges.is_metered, settings.round_s)
        self._overloads = Overloads(layout, settings.round_s)
        self._lag_fit = LagFit(settings, layout)
        self._pricing: Pricing | None = None
        self._resumable: tuple[Checkpoint, float] = ({}, -math.inf)
        self._findings: list[Finding] = []  # of the round's own thread, for any other to read
        self._round = self._sense(clock())

    @property
    def rounds(self) -> int:
        """How many rounds of prices have gone out."""
        return self._broadcaster.round

    def step(self) -> None:
        """Run one round. Call it every `round_s`."""
        now_s = self._clock()
        sensed = self._sense(now_s)
        if self._broadcaster.update_state(now_s) == "active":
            sensed = sensed._replace(levels=self._price(now_s, sensed))
        elif self._pricing is not None:
            # With no price sent, the rule would mistake the sites' fallback for headroom.
            self.resume(self.checkpoint(), age_s=0.0)
            self._pricing = None
            self._checks.pause()
            self._overloads = Overloads(self._layout, self._settings.round_s)
        self._findings = [
            *self._doubted_meters(),
            *self._overloads.findings(sensed.levels, sensed.reported),
        ]
        self._round = sensed

    def set_capacity(self, constraint: str, capacity_w: float) -> None:
        self._gauges.fixed[self._layout.limit_tree.index(constraint)] = capacity_w

    def checkpoint(self) -> Checkpoint:
        """Return what a restart needs to carry on without a dip; empty unless prices go out."""
        if (pricing := self._pricing) is None:
            return {}
        now, ids = self._round.inputs, self._layout.limit_tree.ids
        allowed_w = np.minimum(pricing.safe_levels * now.weight_w, 1e12)
        return {
            ids[row]: (float(allowed_w[row]), float(now.capacity_w[row]))
            for row in np.flatnonzero(self._gauges.is_sensed)
        }

    def resume(self, checkpoint: Checkpoint, *, age_s: float) -> None:
        self._resumable = (checkpoint, self._clock() - age_s + RESUME_WITHIN_S)

    def status(self) -> CoordinatorStatus:
        readings, reported, inputs, levels = self._round
        lags_s = self._lag_fit.lag.astype(np.float64) * self._settings.round_s
        return CoordinatorStatus(
            name=self._settings.name,
            rule=self._settings.rule,
            fairness=self._settings.fairness,
            state=self._broadcaster.state,
            round=self.rounds,
            constraints=constraint_statuses(
                self._settings, self._layout, readings, inputs, levels, lags_s
            ),
            sites=site_shares(self._layout, reported),
            fair_fraction=reported.energy_totals.fair_fraction,
            dropped=dict(self._dropped),
            health=self.health(),
        )

    def health(self) -> list[Finding]:
        named = {each.part for each in self._findings}
        gauges = [each for each in self._gauges.findings() if each.part not in named]
        findings = [self._bus.health(), *self._findings, *gauges]
        if self._broadcaster.has_peer:
            standing_by = self._broadcaster.state == "standby"
            message = "Another coordinator is sending prices on the same topics"
            message += ", so this one is standing by." if standing_by else ", or lately was."
            remedy = "Stop one of them, unless it is meant as a spare."
            findings.append(Finding("coordinator", "warning", message, remedy))
        return [*findings, *self._blind_limits(), *self._site_findings()]

    @property
    def _has_asked(self) -> bool:
        """Whether the sites have had time to answer the first price."""
        return self.rounds * self._settings.round_s > self._settings.sensor_timeout_s

    def _sense(self, now_s: float) -> _Round:
        reported = self._reports.read(now_s)
        readings = self._gauges.read(now_s, reported, self._checks.doubts)
        now = pricing_inputs(self._settings, self._layout, readings, reported)
        return _Round(readings, reported, now, levels=np.full(len(now.scale_w), np.inf))

    def _price(self, now_s: float, sensed: _Round) -> Floats:
        """Send this round's prices, check what the last ones did, and return the levels."""
        readings, reported, now, _ = sensed
        layout = self._layout
        if self._pricing is None:
            resumed, is_first = self._resumed_levels(now_s, now), self.rounds == 0
            self._pricing = Pricing(
                self._settings, layout, now, resumed, self._lag_fit, is_first=is_first
            )
        levels, feedback = self._pricing.levels(now, self._checks.caps)
        self._checks.update(now_s, readings, now, feedback, reported, self._pricing.noise.is_lively)
        self._overloads.update(now, readings.flow_w, feedback)
        report_s = self._report_s.copy()
        if rows := [*self._checks.listening(now_s), *self._overloads.rows]:
            asked_s = report_period_s(layout.limit_arrays[rows].sum())
            asked = layout.tree.subtree(*layout.nodes[rows])
            report_s[asked] = np.minimum(report_s[asked], asked_s)
        outgoing = Outgoing(
            levels, self._pricing.join_rates(now), readings.value, report_s, self._needs_offers
        )
        self._broadcaster.send(now_s, outgoing, reported)
        return levels

    def _resumed_levels(self, now_s: float, now: PricingInputs) -> Floats:
        checkpoint, expires_s = self._resumable
        usable = checkpoint if now_s < expires_s else {}
        saved = [usable.get(name, (math.nan, math.nan)) for name in self._layout.limit_tree.ids]
        allowed_w, capacity_w = np.array(saved).reshape(-1, 2).T
        lost_w = np.maximum(capacity_w - now.capacity_w, 0.0)
        return np.asarray(np.maximum(allowed_w - lost_w, 0.0) / now.weight_w)

    def _doubted_meters(self) -> Iterator[Finding]:
        for node, doubt in self._checks.doubts.items():
            message = (
                f"The meter of {self._layout.tree.ids[node]} {doubt}, so the fallback applies."
            )
            for name in dict.fromkeys(self._gauges.meters.names(node)):
                yield Finding(name, "fault", message, "Check its clamps, `invert` and address.")

    def _blind_limits(self) -> Iterator[Finding]:
        layout, readings, sensed = self._layout, self._round.readings, self._gauges.is_sensed
        blind = np.isnan(readings.metered_w) & (layout.limit_rated_w > 0)
        answers = (readings.age_s <= self._settings.sensor_timeout_s) & self._gauges.is_metered
        silent = blind & sensed & ~answers & ~layout.is_voltage
        for rows, problem, remedy in (
            (silent, "No fresh reading for", "Check the meters and sites."),
            (blind & answers, "No phases or VA from the meter of", "Use a meter that gives them."),
            (
                blind & layout.is_voltage & self._has_asked,
                "No site gives a voltage for",
                "Check or upgrade them.",
            ),
            (blind & ~sensed, "No meter for", "Add a `meter`, or set `fallback_w`."),
        ):
            if names := [layout.tree.ids[node] for node in np.unique(layout.nodes[rows])]:
                message = f"{problem} {listed(names)}, so the fallback applies."
                yield Finding("sensors", "warning", message, remedy)

    def _site_findings(self) -> Iterator[Finding]:
        """Name the sites that could pass a limit unseen. One with no phase obeys all three."""
        layout, reported = self._layout, self._round.reported
        entries, by_voltage = self._entries, self._by_voltage
        has_volts = ~np.isnan(reported.volts).all(axis=1) & (reported.age_s < _UNWATCHED_S)
        misplaced, watched = [], {reported.names[row] for row in np.flatnonzero(has_volts)}
        for name, node, phase in zip(reported.names, reported.nodes, reported.phases, strict=True):
            if (site := entries.get(name)) is None:
                misplaced += [name] * bool(entries and by_voltage[node])
            elif site.constraint != layout.tree.ids[node] or phase not in (0, site.phase):
                misplaced.append(name)
        if misplaced:
            message = f"The grid file does not list {listed(misplaced)} where its own file puts it."
            yield Finding("sites", "warning", message, "Give both the same constraint and `phase`.")
        unwatched = [
            name
            for name, site in entries.items()
            if by_voltage[layout.tree.index(site.constraint)] and name not in watched
        ]
        if unwatched and watched and self._has_asked:
            message = f"No voltage comes from {listed(unwatched)}, so it may pass the limit there."
            yield Finding("sites", "warning", message, "Check its `constraint`, meter and version.")
