"""A site's cross-checks, joined up: a snapshot in, and what may be believed of it out."""

from collections.abc import Iterator
from typing import Any, Literal

from msgspec.structs import replace

from drivers.hal import Finding, MeterReading
from drivers.meters.settings import MeterSettings
from firmware.checks.array import ArrayCheck
from firmware.checks.battery import BatteryCheck
from firmware.checks.charge import ChargeCheck
from firmware.checks.flat import FlatCheck
from firmware.checks.grid_meter.check import GridMeterCheck
from firmware.checks.grid_meter.witnesses import (
    LEAST_STEP_W,
    BoundedResidual,
    Caps,
    Cuttable,
    Flows,
    Witnesses,
)
from firmware.checks.part import PartCheck
from firmware.checks.residual import Residual
from firmware.checks.signal import RAISE_MAX_W, Signal
from firmware.config.site import SiteConfig
from firmware.config.site_tables import BatterySettings, InverterSettings
from firmware.control import ratings
from firmware.control.balance import delay_s
from firmware.control.batteries import combine
from firmware.control.commands import Commands
from firmware.control.export_loop import SKEW_S
from firmware.control.snapshot import MAX_AGE_S, Doubts, Snapshot, grid_age_s
from firmware.owners.flats import meter_name

# The usual test step, as a part of the arrays' rating. Less is lost in an inverter's whole
# percents; more costs energy.
_TEST_STEP = 0.02
# Below these parts of their rating, the arrays are in the dark, and some may have gone to sleep.
_DARK, _DUSK = 0.002, 0.02
_CHECK_RATING = "Check its `profile`, and its rating in the site file."


class CrossCheck:
    def __init__(self, config: SiteConfig) -> None:
        self._config = config
        delays_s = [*map(delay_s, config.array), config.battery.delay_s if config.battery else 0]
        settle_s = SKEW_S + max(delays_s) + (config.meter.held_s if config.meter else 0.0)
        self._residual = residual = Residual(settle_s)
        self._arrays = [
            ArrayCheck(
                Signal(each.name, ratings.source_rating(each.rated_w), MAX_AGE_S, _CHECK_RATING),
                residual,
                each.rated_w,
                settle_s=SKEW_S + delay_s(each),
            )
            for each in config.array
        ]
        self._references: dict[str, Signal[MeterReading]] = {
            each.name: Signal(
                f"{each.name} reference",
                ratings.source_rating(each.reference.rated_w),
                MAX_AGE_S,
                "Check its `rated_w` and `invert`.",
            )
            for each in config.array
            if isinstance(each, InverterSettings) and each.reference
        }
        self.batteries = [_battery_check(each, residual) for each in config.batteries]
        self._grid = None
        if config.meter:
            rating = ratings.grid_rating(config, config.meter)
            self._grid = GridMeterCheck(
                Signal("grid meter", rating, grid_age_s(config), RAISE_MAX_W),
                usual_step_w=max(_TEST_STEP * config.rated_w, LEAST_STEP_W),
                settle_s=settle_s,
            )
        self._flats: dict[str, FlatCheck] = {}
        self._flat_meters: dict[str, MeterSettings] = {}
        self.change_owners(config)

    def change_owners(self, config: SiteConfig) -> None:
        """Keep what is known of each meter that stays."""
        meters = {key: meter.settings for key, meter in config.flat_meters.items()}
        self._flats = {
            key: self._flats[key]
            if meter == self._flat_meters.get(key)
            else FlatCheck(
                Signal(
                    meter_name(key),
                    ratings.flat_rating(config, meter),
                    meter.max_age_s,
                    RAISE_MAX_W,
                ),
                self._residual,
            )
            for key, meter in meters.items()
        }
        self._flat_meters = meters
        self._meters_every_owner = config.meters_every_owner
        if self._grid and config.meter:
            self._grid.signal.rating = ratings.grid_rating(config, config.meter)
        self._sources: list[PartCheck[Any]] = [*self._arrays, *self.batteries]
        self._parts: list[PartCheck[Any]] = [*self._sources, *self._flats.values()]

    @property
    def is_testing(self) -> bool:
        return self._grid is not None and self._grid.is_testing

    @property
    def caps(self) -> Caps | None:
        """What the check of the grid meter asks of the next commands."""
        caps = self._grid.caps if self._grid else None
        if caps is None or caps.solar_w is None:
            return caps
        ignoring_w = sum(_believed_w(each) for each in self._arrays if each.ignores_limit)
        return Caps(caps.solar_w + ignoring_w, caps.battery_w)

    def update(
        self, snapshot: Snapshot, elapsed_s: float, sent: Commands, export_limit_w: float | None
    ) -> Snapshot:
        """Return the snapshot without what is doubted. `sent` has been in force since the last."""
        # Over a long step, readings are means and show nothing of who answered what.
        step_s = elapsed_s if elapsed_s <= MAX_AGE_S else 0.0
        if self._config.dry_run:
            sent = Commands(None, [None] * len(self.batteries), [None] * len(self._arrays))
        self._take_readings(snapshot, step_s)
        self._judge_parts(step_s, sent)
        if grid := self._grid:
            grid.update(step_s, self._witnesses(sent, export_limit_w) if step_s else None)
            # Beside an array in the sun, one that reads zero is a likelier cause than the meter.
            if grid.shows_unknown_source or (grid.shows_surplus and not self._is_dim(_DUSK)):
                for array in self._arrays:
                    array.doubt_zero()
        return self._believed(snapshot)

    def findings(self) -> Iterator[Finding]:
        for check in [*self._parts, self._grid]:
            if check and (finding := check.finding()):
                yield finding
        for reference in self._references.values():
            if finding := reference.finding("Check the reference and its meter."):
                yield finding

    def _take_readings(self, snapshot: Snapshot, step_s: float) -> None:
        now_s = snapshot.now_s
        for array, reading in zip(self._arrays, snapshot.arrays, strict=True):
            array.take(now_s, step_s, reading)
        for battery, sample in zip(self.batteries, snapshot.batteries, strict=True):
            battery.signal.update(now_s, step_s, sample)
        for name, flat in self._flats.items():
            flat.signal.update(now_s, step_s, snapshot.owners.get(name))
        for name, reference in self._references.items():
            reference.update(now_s, step_s, snapshot.references.get(name))
        if self._grid:
            grid = self._grid.signal.update(now_s, step_s, snapshot.grid)
            inflows_w = [
                each.signal.reading.power_w for each in self._sources if each.signal.reading
            ]
            flats_w = [
                -each.signal.reading.power_w for each in self._flats.values() if each.signal.reading
            ]
            flows_w = None
            if grid and len(inflows_w) + len(flats_w) == len(self._parts):
                flows_w = [grid.power_w, *inflows_w, *flats_w]
            self._residual.update(step_s, flows_w, sum(inflows_w))

    def _judge_parts(self, step_s: float, sent: Commands) -> None:
        """The residual can implicate only one part at a time: a doubted one, or the last frozen."""
        suspects = [each for each in self._parts if each.is_doubted] or sorted(
            (each for each in self._parts if each.signal.is_frozen),
            key=lambda each: each.signal.unchanged_s,
        )[:1]
        is_metered = self._grid is not None and not self._grid.is_suspect

        def may_be_at_fault(part: PartCheck[Any]) -> bool:
            return is_metered and suspects in ([], [part])

        for array, limit_w in zip(self._arrays, sent.array_limits_w, strict=True):
            array.update(step_s, limit_w, others_are_trusted=may_be_at_fault(array))
        for battery, command_w in zip(self.batteries, sent.batteries_w, strict=True):
            battery.update(
                step_s,
                command_w,
                others_are_trusted=may_be_at_fault(battery),
                is_metered=is_metered,
            )
        is_dark = self._is_dim(_DARK) and all(each.is_free for each in self._arrays)
        for flat in self._flats.values():
            flat.update(step_s, others_are_trusted=may_be_at_fault(flat), is_dark=is_dark)
        for reference in self._references.values():
            is_zero = reference.reading is not None and reference.reading.power_w == 0
            reference.is_pause_expected = is_zero and self._is_dim(_DUSK)
        if is_metered and not (suspects or any(f.shows_export for f in self._flats.values())):
            self._residual.learn(step_s)

    def _is_dim(self, fraction: float) -> bool:
        return sum(map(_believed_w, self._arrays)) <= fraction * self._config.rated_w

    def _lowest_for_a_test_w(self, sent: Commands) -> float | None:
        """Return how far a test may lower the batteries' power, or None if it may not steer them.

        One that is lost or astray is out of reach anyway, and must not keep the others from it.
        """
        lowest_w, steers_any = 0.0, False
        for each, command_w in zip(self.batteries, sent.batteries_w, strict=True):
            if each.can_be_steered(command_w):
                lowest_w, steers_any = lowest_w + each.lowest_for_a_test_w, True
            elif each.trusted is None or each.ignores_command:
                lowest_w += _believed_w(each)
            else:
                return None
        return lowest_w if steers_any else None

    def _witnesses(self, sent: Commands, export_limit_w: float | None) -> Witnesses | None:
        if self._grid is None or (grid := self._grid.signal.reading) is None:
            return None
        config, batteries = self._config, self.batteries
        battery_w = sum(map(_believed_w, batteries), 0.0)
        flows = Flows(grid.power_w, sum(map(_believed_w, self._arrays)), battery_w)
        # An inverter's limit is left alone at a site that has none of its own.
        is_limited = config.export.safe_w is not None or export_limit_w is not None
        solar_w = sum(_believed_w(each) for each in self._arrays if not each.ignores_limit)
        cuttable = Cuttable(solar_w if is_limited else None, None)
        if (lowest_w := self._lowest_for_a_test_w(sent)) is not None:
            cuttable = Cuttable(cuttable.solar_w, battery_w, lowest_w)
        mode: Literal["steered", "own mode", "silent"] = "steered"
        if not all(each.is_under_command for each in batteries):
            mode = "own mode" if all(each.signal.reading for each in batteries) else "silent"
        return Witnesses(
            flows=flows,
            sources=sum(each.trusted is not None for each in self._sources),
            cuttable=Cuttable(None, None) if config.dry_run else cuttable,
            export_limit_w=None if config.dry_run else export_limit_w,
            battery=mode,
            battery_vouches=any(each.has_room_in_own_mode for each in batteries),
            array_has_paused=any(each.is_untested_pause for each in self._arrays),
            array_spares_flash=any(each.spares_flash for each in self._arrays),
            residual=self._bounded_residual(flows),
        )

    def _bounded_residual(self, flows: Flows) -> BoundedResidual | None:
        """Return the residual and its bounds, from the parts that nothing speaks against."""
        if not all(each.is_sound for each in self._sources):
            return None
        flats_w = [
            _believed_w(flat)
            for flat in self._flats.values()
            if flat.is_sound and not flat.signal.is_late and flat.signal.interval_s <= MAX_AGE_S
        ]
        tolerance_w = self._residual.tolerance_w(sum(map(abs, [*flows, *flats_w])))
        is_whole = self._meters_every_owner and len(flats_w) == len(self._flats)
        highest_w = self._residual.usual_w + tolerance_w if is_whole else float("inf")
        return BoundedResidual(sum(flows) - sum(flats_w), -tolerance_w, highest_w)

    def _believed(self, snapshot: Snapshot) -> Snapshot:
        grid, socs = self._grid, [each.charge.soc for each in self.batteries]
        batteries = [
            replace(reading, soc=soc) if (reading := each.trusted) else None
            for each, soc in zip(self.batteries, socs, strict=True)
        ]
        is_unconfirmed = (
            any(each.signal.is_frozen for each in self._sources)
            or (grid is not None and (grid.is_suspect or grid.shows_unknown_source))
            or (any(batteries) and None in batteries)
        )
        return Snapshot(
            now_s=snapshot.now_s,
            utc_s=snapshot.utc_s,
            arrays=[each.trusted for each in self._arrays],
            batteries=batteries,
            battery=combine(self._config.batteries, batteries, socs),
            grid=grid.signal.reading if grid and not grid.is_doubted else None,
            owners={name: flat.trusted for name, flat in self._flats.items()},
            meters_every_owner=self._meters_every_owner,
            references={
                name: None if reference.is_frozen else reference.reading
                for name, reference in self._references.items()
            },
            doubts=Doubts(
                grid_meter=bool(
                    grid and snapshot.grid and (grid.is_doubted or not grid.signal.reading)
                ),
                batteries=frozenset(
                    index
                    for index, sample in enumerate(snapshot.batteries)
                    if sample and not batteries[index]
                ),
                ignoring_command=frozenset(
                    index for index, each in enumerate(self.batteries) if each.ignores_command
                ),
                ignoring_limit=frozenset(
                    index for index, each in enumerate(self._arrays) if each.ignores_limit
                ),
                unconfirmed_site=is_unconfirmed,
                frozen_arrays=frozenset(
                    index for index, each in enumerate(self._arrays) if each.signal.is_frozen
                ),
                frozen_owners=frozenset(
                    name for name, flat in self._flats.items() if flat.signal.is_frozen
                ),
                late_owners=frozenset(
                    name for name, flat in self._flats.items() if flat.signal.is_late
                ),
            ),
        )


def _battery_check(settings: BatterySettings, residual: Residual) -> BatteryCheck:
    rated_w = settings.rated_w
    return BatteryCheck(
        Signal(settings.name, ratings.battery_rating(rated_w), MAX_AGE_S, _CHECK_RATING),
        residual,
        ChargeCheck(settings.name, settings.capacity_wh, rated_w, settings.efficiency),
        rated_w=rated_w,
        max_charge_w=settings.max_charge_w,
        reserve=settings.reserve,
        settle_s=SKEW_S + settings.delay_s,
    )


def _believed_w(part: PartCheck[Any]) -> float:
    reading = part.trusted
    return float(reading.power_w) if reading else 0.0
