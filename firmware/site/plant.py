"""What the books need to know of a site: its meters' ratings, and how an outage is settled."""

from collections.abc import Iterator, Sequence

import msgspec
from msgspec.structs import replace

from drivers.hal import BatteryReading
from firmware.checks.signal import Rating
from firmware.config.site import SiteConfig
from firmware.control import ratings
from firmware.ledger.backlog import Span
from firmware.ledger.counts import GRID_METER, Count, array_register, meter_of, sign_of
from firmware.ledger.entries import SITE, entry_of
from firmware.ledger.outages import BelowReserve, Outage
from firmware.owners.community import Community
from firmware.owners.flats import meter_name
from firmware.owners.policies import BUILT_IN
from firmware.owners.settings import OwnerSettings
from firmware.owners.status import OwnerStatus
from firmware.owners.values import BatterySpec, Conditions, Measured
from firmware.site.counting import metered_counts
from firmware.site.outage_flows import estimate_flows
from firmware.tariffs.tariff import Tariff
from firmware.values.split import apportion


def battery_spec(config: SiteConfig) -> BatterySpec | None:
    if config.battery is None:
        return None
    return msgspec.convert(config.battery, BatterySpec, from_attributes=True)


def most_w(config: SiteConfig, register: str) -> float:
    """Return the most power that a counter can count, or zero for one that the site lacks."""
    name = meter_of(register)
    if config.meter and name == GRID_METER:
        return _bound_w(ratings.grid_rating(config, config.meter), register)
    for key, flat in config.flat_meters.items():
        if name == meter_name(key):
            return _bound_w(ratings.flat_rating(config, flat.settings), register)
    arrays = (each for each in config.array if array_register(each.name) == register)
    return sum(ratings.source_rating(each.rated_w).highest_w for each in arrays)


def _bound_w(rating: Rating, register: str) -> float:
    return rating.highest_w if sign_of(register) > 0 else -rating.lowest_w


class SitePlant:
    """Runs on the ledger's thread. The site replaces `config` and `owners` whole."""

    def __init__(self, config: SiteConfig, tariff: Tariff) -> None:
        self.config = config
        self.owners: Sequence[OwnerStatus] = ()
        self._tariff = tariff
        self.below_reserve: BelowReserve | None = None

    def note_charge(self, readings: Sequence[BatteryReading | None]) -> None:
        if readings and None not in readings:
            lack_wh = round(
                sum(
                    battery.capacity_wh * max(battery.reserve - reading.soc, 0.0)
                    for battery, reading in zip(self.config.batteries, readings, strict=True)
                    if reading
                )
            )
            first_wh = self.below_reserve.first_wh if self.below_reserve else lack_wh
            self.below_reserve = BelowReserve(first_wh, lack_wh)

    def most_w(self, register: str) -> float:
        return most_w(self.config, register)

    def replay(self, outage: Outage) -> Iterator[Span]:
        """Settle each quarter-hour as the cycle would have, with its own owners and shares."""
        config, battery = self.config, self.config.battery
        flows, community = estimate_flows(config, outage), self._community(config)
        community.set_stored(outage.stored_uwh)
        meters = {GRID_METER, *map(meter_name, config.flat_meters)}
        grid_wh = flows.grid_wh
        counted_uwh = [outage.counted_uwh.get(array_register(a.name), 0) + 1 for a in config.array]
        array_shares = [uwh / sum(counted_uwh) for uwh in counted_uwh]
        for step, (start_s, step_s) in enumerate(zip(flows.start_s, flows.length_s, strict=True)):
            per_h, stored_wh = 3600 / step_s, float(flows.stored_wh[step])
            solar_w, battery_w = flows.solar_wh[step] * per_h, flows.battery_wh[step] * per_h
            measured = Measured(
                elapsed_s=step_s,
                solar_w=float(solar_w),
                available_w=float(solar_w),
                demands_w={key: float(wh[step] * per_h) for key, wh in flows.flats_wh.items()},
                grid_w=float(grid_wh[step] * per_h),
                battery_w=float(battery_w),
                soc=battery.reserve + stored_wh / battery.capacity_wh if battery else None,
            )
            community.request(_conditions(start_s, measured))
            community.allot()
            settlement = community.settle(measured)
            settlement.site_estimated = True
            step_ms = round(step_s * 1000)
            counts = metered_counts(config, settlement, step_ms, meters)
            solar_uwh = apportion(settlement.site.solar_uwh, array_shares)
            for array, uwh in zip(config.array, solar_uwh, strict=True):
                counts[array_register(array.name)] = Count(SITE, "", uwh, step_ms)
            for register in flows.refused & counts.keys():
                counts[register] = replace(counts[register], doubted_ms=step_ms)
            yield Span(start_s, start_s + step_s, entry_of(settlement, step_s, counts)).shifted(0.0)

    def _community(self, config: SiteConfig) -> Community:
        chosen = {owner.name: owner for owner in self.owners}

        def as_chosen(owner: OwnerSettings) -> OwnerSettings:
            """A plug-in would be asked about the past, so `share` stands in."""
            choices = chosen.get(owner.name, owner)
            policy = choices.policy if choices.policy in BUILT_IN else "share"
            return replace(owner, policy=policy, reserve=choices.reserve)

        return Community(
            list(map(as_chosen, config.owner)),
            config.sharing,
            battery=battery_spec(config),
            tariff=self._tariff,
            zone=config.zone,
            has_loads=config.meter is not None,
        )


def _conditions(start_s: float, measured: Measured) -> Conditions:
    """The battery is shown as nearly full, so that only the owners' own stores limit them."""
    flows_w = measured.solar_w, measured.battery_w, measured.grid_w
    return Conditions(
        now_s=start_s,
        utc_s=start_s,
        step_s=measured.elapsed_s,
        available_w=measured.available_w,
        demands_w=measured.demands_w,
        load_w=sum(filter(None, flows_w)),
        battery=BatteryReading(start_s, 0.0, 0.999),
    )
