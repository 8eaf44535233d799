"""Putting a cycle's decision into words and figures for people."""

from drivers.hal import Finding, MeterReading
from firmware.config.site import SiteConfig
from firmware.control.cycle import Decision
from firmware.control.import_loop import is_over
from firmware.grid.status import FollowerStatus
from firmware.owners.status import OwnerStatus
from firmware.site.status import (
    ArrayStatus,
    BatteryStatus,
    GridMeterStatus,
    NamedBatteryStatus,
    SiteStatus,
)
from firmware.values.limits import Limit


def describe(
    config: SiteConfig,
    decision: Decision,
    owners: list[OwnerStatus],
    grid: FollowerStatus | None,
    health: list[Finding],
) -> SiteStatus:
    snapshot, balance = decision.snapshot, decision.balance
    has_solar = any(snapshot.arrays)
    knows_the_sun = not any(each and each.is_unknown for each in balance.arrays)
    battery_w = snapshot.battery.power_w if snapshot.battery else 0.0
    load_w = None
    if snapshot.grid and balance.load_w is not None:
        # Not the smoothed load that the owners plan with: on a page the four must add up.
        load_w = (balance.solar_w or 0.0) + battery_w + snapshot.grid.power_w
    return SiteStatus(
        name=config.name,
        utc_s=snapshot.utc_s,
        timezone=config.timezone,
        solar_w=balance.solar_w if has_solar else None,
        available_w=balance.available_w if has_solar and knows_the_sun else None,
        load_w=load_w,
        grid_w=snapshot.grid.power_w if snapshot.grid else None,
        battery=_battery(config, decision),
        export_limit=_shown(decision.allowance),
        binding=_binding(config, decision),
        arrays=[_array(config, decision, index) for index in range(len(config.array))],
        owners=owners,
        grid=grid,
        health=health,
        dry_run=config.dry_run,
        batteries=[_named_battery(config, decision, i) for i in range(len(config.batteries))],
        grid_meter=_grid_meter(snapshot.grid) if snapshot.grid else None,
        import_limit=_shown(decision.allowances.get("import")),
    )


def _shown(limit: Limit | None) -> Limit | None:
    """One phase's limit can ask for flow the other way, which people know as a limit of zero."""
    return limit and Limit(max(limit.power_w, 0.0), limit.source)


def _import_binding(decision: Decision) -> str | None:
    plan, limit = decision.plan, _shown(decision.allowances.get("import"))
    if limit is None or not plan.import_limited:
        return None
    held = f"{limit.power_w / 1000:.1f} kW of import"
    if (plan.unmet_import_w or plan.limited) and is_over(decision.snapshot, limit):
        return f"over the {held} that {limit.source} allows, with nothing left to give"
    return f"held to {held} by {limit.source}"


def _binding(config: SiteConfig, decision: Decision) -> str | None:
    """Return words that complete "the site is ..."."""
    snapshot, plan = decision.snapshot, decision.plan
    if held := _import_binding(decision):
        return held
    for array, reading in zip(config.array, snapshot.arrays, strict=True):
        if reading and reading.held_by:
            return f"{array.name} {Limit(reading.power_w, reading.held_by)}"
    if decision.allowance and config.meter and snapshot.grid is None:
        limits_w = filter(None, decision.commands.array_limits_w)
        why = "doubted" if snapshot.doubts.grid_meter else "silent"
        return str(Limit(sum(limits_w), f"the fallback limit, as the grid meter is {why}"))
    if decision.allowance and plan.limited:
        return str(_shown(decision.allowance))
    if decision.is_testing:
        return "held back for a few seconds by a test of the grid meter"
    if plan.declined_w > 0:
        return str(Limit(max(plan.export_w, 0.0), "a negative export price"))
    if (battery := snapshot.battery) and config.battery:
        charging = plan.battery_w < 0
        own_w = battery.max_charge_w if charging else battery.max_discharge_w
        set_w = config.battery.max_charge_w if charging else config.battery.max_discharge_w
        if own_w and own_w < set_w and abs(plan.battery_w) >= own_w - 1:
            return f"battery {Limit(own_w, 'its own limit')}"
    return None


def _grid_meter(reading: MeterReading) -> GridMeterStatus:
    return GridMeterStatus(
        voltage_v=reading.voltage_v,
        phase_voltages_v=reading.phase_voltages_v,
        phase_powers_w=reading.phase_powers_w,
        apparent_va=reading.apparent_va,
        import_wh=reading.import_wh,
        export_wh=reading.export_wh,
    )


def _battery(config: SiteConfig, decision: Decision) -> BatteryStatus | None:
    if config.battery is None:
        return None
    reading = decision.snapshot.battery
    return BatteryStatus(
        capacity_wh=config.battery.capacity_wh,
        soc=reading.soc if reading else None,
        power_w=reading.power_w if reading else None,
        command_w=decision.commands.battery_w,
    )


def _named_battery(config: SiteConfig, decision: Decision, index: int) -> NamedBatteryStatus:
    battery, reading = config.batteries[index], decision.snapshot.batteries[index]
    return NamedBatteryStatus(
        name=battery.name,
        capacity_wh=battery.capacity_wh,
        soc=reading.soc if reading else None,
        power_w=reading.power_w if reading else None,
        command_w=decision.commands.batteries_w[index],
    )


def _array(config: SiteConfig, decision: Decision, index: int) -> ArrayStatus:
    array = config.array[index]
    reading = decision.snapshot.arrays[index]
    available = decision.balance.arrays[index]
    return ArrayStatus(
        name=array.name,
        kind=str(array.__struct_config__.tag),
        rated_w=array.rated_w,
        state=reading.state if reading else "unknown",
        power_w=reading.power_w if reading else None,
        available_w=available.power_w if available and not available.is_unknown else None,
        available_age_s=available.age_s if available else None,
        limit_w=decision.commands.array_limits_w[index],
    )
