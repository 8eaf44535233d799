"""A running site: its cycle joined to its hardware, its books and its saved state."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import msgspec

from drivers.hal import Clock, Finding, MessageBus, Meter
from firmware.config.site import SiteConfig
from firmware.config.site_tables import SOLE_BATTERY
from firmware.control.cycle import CYCLE_S, Decision, SiteCycle
from firmware.control.snapshot import Parts, Snapshot, take_snapshot
from firmware.forecast.forecaster import Forecaster
from firmware.grid.follower.follower import GridFollower
from firmware.hardware.converter import BenchView, ConverterArray
from firmware.ledger.ledger import FLUSH_EVERY_S, Ledger, Saved
from firmware.operator.status import OperatorStatus
from firmware.owners.commands import Command, Preferences
from firmware.owners.community import Community
from firmware.owners.flats import meter_name
from firmware.site.counting import CounterWatch
from firmware.site.plant import SitePlant, battery_spec
from firmware.site.report import describe
from firmware.site.saved_state import FORECAST, Saveable, SavedState
from firmware.site.status import SiteStatus
from firmware.site.wall_clock import WallClock
from firmware.tariffs.tariff import Tariff
from firmware.values.limits import FixedLimit, Limit, LimitKind, LimitSource

if TYPE_CHECKING:
    from firmware.control.measured.source import MeasuredLimit
    from firmware.operator.limits import OperatorLimits

_log = logging.getLogger(__name__)

_SAVE_FORECAST_EVERY_S = 6 * 3600  # it is large, and changes slowly


class Site:
    """One thread calls `step`, `seal` and `change_owners`. Any thread may use the rest."""

    def __init__(
        self,
        config: SiteConfig,
        parts: Parts,
        *,
        tariff: Tariff,
        ledger: Ledger,
        bus: MessageBus | None,
        clock: Clock,
        wall_clock: WallClock,
        more_limits: Sequence[LimitSource] = (),
        operator: "OperatorLimits | None" = None,
    ) -> None:
        self.config = config
        self.parts = parts
        self.tariff = tariff
        self.ledger = ledger
        self.clock = clock
        self.operator = operator
        self.forecaster = Forecaster(config.forecast, config.zone)
        self.health_sources: list[Callable[[], Finding]] = [
            source.health for source in (bus, ledger, tariff, wall_clock) if source
        ]
        self.status_at_s = clock()
        self.status: SiteStatus | None = None
        self._wall_clock = wall_clock
        self._community = Community(
            config.owner,
            config.sharing,
            battery=battery_spec(config),
            tariff=tariff,
            zone=config.zone,
            forecaster=self.forecaster,
            has_loads=config.meter is not None,
            import_limit_w=config.imports.most_w,
        )
        self._follower = _follower(config, bus, clock)
        if operator:
            more_limits = [*more_limits, *operator.sources]
            self._set_fallbacks(operator)  # before the devices hear anything
        self._measured = _measured_limits(config)
        self.health_sources += [each.health for each in self._measured]
        # The grid comes last, so that it is offered only what the other limits leave.
        sources = [
            *_fixed_limits(config),
            *self._measured,
            *more_limits,
            *filter(None, [self._follower and self._follower.imports, self._follower]),
        ]
        self._cycle = SiteCycle(config, self._community, sources)
        self._doubts: dict[str, Finding] = {}
        self._snapshot: Snapshot | None = None
        self._sealed_s = self._forecast_saved_s = clock()
        saveable: dict[str, Saveable] = {FORECAST: self.forecaster}
        if self._follower:
            saveable["grid"] = self._follower
        for battery, check in zip(config.batteries, self._cycle.cross_check.batteries, strict=True):
            key = "charge" if battery.name == SOLE_BATTERY else f"charge of {battery.name}"
            saveable[key] = check.charge
        self._state = SavedState(ledger, self._community, saveable)
        self._counters = CounterWatch()
        self._awaited: frozenset[str] = frozenset()
        self._plant = SitePlant(config, tariff)
        if saved := ledger.begin_run(self._plant):
            self._resume(saved, is_late=False)

    def step(self, step_s: float = CYCLE_S) -> Decision:
        """Book the step that has ended, and command the next, which should last `step_s`."""
        raw = take_snapshot(self.config, self.parts, self.clock(), self._wall_clock.utc_s())
        snapshot, balance, settlement = self._cycle.observe(raw)
        if settlement and self._snapshot:
            start_s = self._snapshot.now_s
            elapsed_s = snapshot.now_s - start_s
            counts = self._counters.counts(self.config, raw, snapshot, elapsed_s, settlement)
            self.ledger.record(start_s, elapsed_s, settlement, counts)
        else:
            self._counters.begin(self.config, snapshot)
        self._snapshot = snapshot
        self._plant.owners = owners = self._community.status()
        self._plant.note_charge(snapshot.batteries)
        if snapshot.now_s - self._sealed_s >= FLUSH_EVERY_S or self._can_book_outage(snapshot):
            self.seal(everything=snapshot.now_s - self._forecast_saved_s >= _SAVE_FORECAST_EVERY_S)
        self._take_news()
        for limit in self._measured:
            limit.observe(snapshot)
        if self._follower:
            self._follower.voltage.volts = snapshot.phase_voltages_v
        decision = self._cycle.decide(snapshot, balance, step_s)
        for battery, power_w in zip(
            self.parts.batteries, decision.commands.batteries_w, strict=True
        ):
            battery.command(power_w)
        limits_w = decision.commands.array_limits_w
        for array, seen, limit_w in zip(self.parts.arrays, snapshot.arrays, limits_w, strict=True):
            hybrid_w = seen.battery_w if seen else 0.0
            array.set_limit(None if limit_w is None else max(limit_w + hybrid_w, 0.0))
        grid = self._follower.status() if self._follower else None
        operator = self._tell_operator(self.operator, snapshot) if self.operator else None
        status = describe(self.config, decision, owners, grid, self._health())
        self.status = msgspec.structs.replace(status, operator=operator) if operator else status
        self.status_at_s = snapshot.now_s
        return decision

    def seal(self, *, everything: bool = True) -> None:
        """Hand the ledger the state that goes with the steps recorded so far."""
        if self._snapshot is None:
            return
        self._sealed_s, self._awaited = self._snapshot.now_s, frozenset()
        if everything:
            self._forecast_saved_s = self._sealed_s
        offset_s, state = (
            self._wall_clock.trusted_offset_s(),
            self._state.save(everything=everything),
        )
        self.ledger.seal(
            offset_s, state, is_clock_set=self._wall_clock.is_set, places=self._counters.places
        )

    def change_owners(self, config: SiteConfig, meters: Mapping[str, Meter]) -> None:
        self._community.reconfigure(config.owner, config.sharing)
        self.config = self._plant.config = msgspec.structs.replace(
            self.config, owner=config.owner, sharing=config.sharing, tariff=config.tariff
        )
        self.parts.owner_meters = meters
        self._cycle.cross_check.change_owners(self.config)

    def submit(self, owner: str, command: Command) -> None:
        """A lasting choice is on disk when this returns, so it may wait for seconds."""
        self._community.submit(owner, command, self.clock())
        if isinstance(command, Preferences):
            self._state.write_choices()

    def bench_views(self) -> list[BenchView]:
        converters = [each for each in self.parts.arrays if isinstance(each, ConverterArray)]
        for converter in converters:
            converter.ask_for_curve()
        return [converter.bench_view() for converter in converters]

    def _tell_operator(self, operator: "OperatorLimits", snapshot: Snapshot) -> OperatorStatus:
        self._set_fallbacks(operator)
        return operator.observe(snapshot.now_s, snapshot.utc_s, _measured_w(self.config, snapshot))

    def _set_fallbacks(self, operator: "OperatorLimits") -> None:
        """So that neither a stop nor a crash lifts a limit in force."""
        operator_w = operator.arrays_fallback_w()
        for settings, array in zip(self.config.array, self.parts.arrays, strict=True):
            if (fallback_w := self.config.fallback_w(settings, operator_w)) is not None:
                array.set_fallback(fallback_w)

    def _health(self) -> list[Finding]:
        self._log_doubts({each.part: each for each in self._cycle.cross_check.findings()})
        findings = [_graver(part.health(), self._doubts) for part in self.parts.all()]
        if names := self._inherited_meters():
            findings = [
                msgspec.structs.replace(f, part=names.get(f.part, f.part)) for f in findings
            ]
        if self._follower:
            findings.append(self._follower.health())
        if self.operator:
            findings += self.operator.health()
        if self._cycle.import_loop:
            findings += self._cycle.import_loop.findings()
        return [*findings, *self._community.health(), *(each() for each in self.health_sources)]

    def _log_doubts(self, doubts: dict[str, Finding]) -> None:
        for part in doubts.keys() - self._doubts.keys():
            _log.warning("%s: %s %s", part, doubts[part].message, doubts[part].remedy)
        for part in self._doubts.keys() - doubts.keys():
            _log.info("%s: agrees with the other readings again.", part)
        self._doubts = doubts

    def _inherited_meters(self) -> dict[str, str]:
        """Return the name that each goes by today: that of its present holder."""
        day = self._community.day
        return {
            meter_name(key): meter_name(flat.tenancy_on(day).key)
            for key, flat in self.config.flat_meters.items()
            if day and len(flat.tenancies) > 1
        }

    def _can_book_outage(self, snapshot: Snapshot) -> bool:
        """The first seal books it, and need not wait once every part has answered."""
        has_batteries = None not in snapshot.batteries
        return bool(self._awaited) and has_batteries and self._counters.has_read(self._awaited)

    def _take_news(self) -> None:
        while self.ledger.news:
            if isinstance(news := self.ledger.news.popleft(), Saved):
                self._resume(news, is_late=True)
            else:
                self._state.take_over(news)

    def _resume(self, saved: Saved, *, is_late: bool) -> None:
        self._state.restore(saved.state, is_late=is_late)
        self._awaited = saved.registers
        if saved.reached_utc_s is not None:
            self._wall_clock.resume_after(saved.reached_utc_s)


def _measured_w(config: SiteConfig, snapshot: Snapshot) -> dict[LimitKind, float | None]:
    """Return each limited flow, or None. A site with no grid meter gives the most it may export."""
    knows_sources = None not in (*snapshot.arrays, *snapshot.batteries)
    is_known: dict[LimitKind, bool] = {
        "export": snapshot.grid is not None if config.meter else knows_sources,
        "generation": knows_sources,
        "import": snapshot.grid is not None,
    }
    return {kind: snapshot.delivered_w(kind) if known else None for kind, known in is_known.items()}


def _graver(own: Finding, doubts: Mapping[str, Finding]) -> Finding:
    """A driver's own fault is the nearer cause of whatever a cross-check sees."""
    return own if own.level == "fault" else doubts.get(own.part, own)


def _fixed_limits(config: SiteConfig) -> list[LimitSource]:
    limits_w: dict[LimitKind, float | None] = {
        config.export.applies_to: config.export.limit_w,
        "import": config.imports.limit_w,
    }
    return [
        FixedLimit(kind, Limit(limit_w, f"the site's {kind} limit"))
        for kind, limit_w in limits_w.items()
        if limit_w is not None
    ]


def _measured_limits(config: SiteConfig) -> "list[MeasuredLimit]":
    if not config.has_measured_limits:
        return []
    from firmware.control.measured.site_file import measured_limits

    return measured_limits(config)


def _follower(config: SiteConfig, bus: MessageBus | None, clock: Clock) -> GridFollower | None:
    if config.grid is None or bus is None:
        return None
    return GridFollower(
        config.grid,
        site_name=config.name,
        rated_w=config.rated_w,
        fallback_w=config.export.safe_w or 0.0,
        zone=config.zone,
        bus=bus,
        clock=clock,
        kind=config.export.applies_to,
        import_fallback_w=config.imports.fallback_w,
    )
