"""Settling a slot again, after a meter's energy in it has changed.

The arrays and the battery stay as they were. What the meters no longer explain is common use, or,
where the grid meter measured nothing, comes from the grid.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from firmware.ledger.counts import GRID_IN, GRID_OUT, is_flat, sign_of
from firmware.ledger.entries import (
    ALONE_MS,
    BOOKED_MS,
    COMMON_SHARE_US,
    SITE,
    SUPPLIER_MS,
    Entry,
    owner_flows,
    site_flows,
    with_flows,
)
from firmware.values.flows import OwnerFlows, SiteFlows
from firmware.values.split import apportion, water_fill


def restate(entry: Entry, changes_uwh: Mapping[str, int]) -> Entry:
    """Return the entry with this much more booked for each of these registers, still balanced."""
    counts, metered_uwh = dict(entry.counts), Counter[str]()
    for register, change_uwh in changes_uwh.items():
        count = counts[register]
        counts[register] = replace(count, booked_uwh=count.booked_uwh + change_uwh)
        if is_flat(register):
            metered_uwh[count.account] += sign_of(register) * change_uwh
    site = site_flows(entry.accounts[SITE])
    load_uwh = metered_uwh.total()
    if (grid := counts.get(GRID_IN)) and is_grid_fixed(entry, changes_uwh):
        site.import_uwh += changes_uwh.get(GRID_IN, 0)
        site.export_uwh += changes_uwh.get(GRID_OUT, 0)
        load_uwh = changes_uwh.get(GRID_IN, 0) - changes_uwh.get(GRID_OUT, 0)
    else:
        site.export_uwh, site.import_uwh = _shifted(site.export_uwh, site.import_uwh, load_uwh)
        if grid:
            counts[GRID_IN] = replace(grid, booked_uwh=site.import_uwh)
            counts[GRID_OUT] = replace(counts[GRID_OUT], booked_uwh=site.export_uwh)
    site.load_uwh += load_uwh

    rows = {name: row for name, row in entry.accounts.items() if name != SITE}
    weights = [row[COMMON_SHARE_US] or 1e-9 for row in rows.values()]
    shares = [weight / sum(weights) for weight in weights]
    common = apportion(load_uwh - metered_uwh.total(), shares)
    owners = [
        _with_more_demand(row, metered_uwh[name], common_uwh)
        for (name, row), common_uwh in zip(rows.items(), common, strict=True)
    ]
    _add_both_ways(site, owners, shares, [row[ALONE_MS] > 0 for row in rows.values()])
    _exchange(site, owners, [row[SUPPLIER_MS] > 0 for row in rows.values()])
    accounts = {
        name: with_flows(row, flows)
        for (name, row), flows in zip(rows.items(), owners, strict=True)
    }
    accounts[SITE] = with_flows(entry.accounts[SITE], site)
    return Entry(accounts, entry.stored_uwh, counts)


def is_grid_fixed(entry: Entry, changes_uwh: Mapping[str, int]) -> bool:
    """Return whether the grid meter has a say in this slot."""
    booked_ms = entry.accounts[SITE][BOOKED_MS]
    return any(
        register in changes_uwh
        or count.reading
        or count.opening
        or count.estimated_ms < booked_ms - 1
        for register, count in entry.counts.items()
        if register in (GRID_IN, GRID_OUT)
    )


def _shifted(out_uwh: int, in_uwh: int, demand_uwh: int) -> tuple[int, int]:
    """Return flows out and in under more demand. What went both ways within the slot stays."""
    both_ways_uwh, spare_uwh = min(out_uwh, in_uwh), out_uwh - in_uwh - demand_uwh
    return both_ways_uwh + max(spare_uwh, 0), both_ways_uwh + max(-spare_uwh, 0)


def _with_more_demand(row: list[int], metered_uwh: int, common_uwh: int) -> OwnerFlows:
    """Return an owner's flows, with their loans counted among the grid flows for now."""
    flows, demand_uwh = owner_flows(row), metered_uwh + common_uwh
    flows.demand_uwh += demand_uwh
    flows.common_uwh += common_uwh
    flows.send_to_grid_uwh, flows.draw_from_grid_uwh = _shifted(
        flows.send_to_grid_uwh + flows.lend_uwh,
        flows.draw_from_grid_uwh + flows.borrow_uwh,
        demand_uwh,
    )
    if row[ALONE_MS]:
        flows.alone_send_uwh, flows.alone_draw_uwh = _shifted(
            flows.alone_send_uwh, flows.alone_draw_uwh, demand_uwh
        )
    return flows


def _add_both_ways(
    site: SiteFlows, owners: list[OwnerFlows], shares: list[float], has_alone: list[bool]
) -> None:
    """Share out what the grid meter saw go both ways, beyond what the owners' flows show.

    It is no cost of sharing, since a grid meter of their own would have seen it too.
    """
    unseen_uwh = max(site.import_uwh - sum(each.draw_from_grid_uwh for each in owners), 0)
    for i, extra_uwh in enumerate(apportion(unseen_uwh, shares)):
        flows = owners[i]
        flows.send_to_grid_uwh += extra_uwh
        flows.draw_from_grid_uwh += extra_uwh
        flows.alone_send_uwh += extra_uwh * has_alone[i]
        flows.alone_draw_uwh += extra_uwh * has_alone[i]


def _exchange(site: SiteFlows, owners: list[OwnerFlows], own_suppliers: list[bool]) -> None:
    """Divide what passed between the owners into loans and netting, as near as can be to before."""
    exchanged_uwh = sum(each.draw_from_grid_uwh for each in owners) - site.import_uwh
    lent = [min(each.lend_uwh, each.send_to_grid_uwh) for each in owners]
    borrowed = [min(each.borrow_uwh, each.draw_from_grid_uwh) for each in owners]
    loans_uwh = min(sum(lent), sum(borrowed), exchanged_uwh)
    lent, borrowed = water_fill(loans_uwh, lent, lent), water_fill(loans_uwh, borrowed, borrowed)
    for i, flows in enumerate(owners):
        flows.lend_uwh, flows.borrow_uwh = lent[i], borrowed[i]
        flows.send_to_grid_uwh -= lent[i]
        flows.draw_from_grid_uwh -= borrowed[i]
        metered_uwh = max(flows.demand_uwh - flows.common_uwh, 0)
        flows.supplied_uwh = min(flows.draw_from_grid_uwh, metered_uwh) * own_suppliers[i]

    sends = [each.send_to_grid_uwh for each in owners]
    draws = [each.draw_from_grid_uwh - each.supplied_uwh for each in owners]
    site.netting_uwh = exchanged_uwh - loans_uwh
    netted_uwh = min(site.netting_uwh, sum(draws))
    site.passed_uwh = site.netting_uwh - netted_uwh
    site.supplied_uwh = sum(each.supplied_uwh for each in owners)
    sold = _refitted([each.netted_sold_uwh for each in owners], sends, netted_uwh)
    bought = _refitted([each.netted_bought_uwh for each in owners], draws, netted_uwh)
    for i, flows in enumerate(owners):
        flows.netting_uwh, flows.netted_sold_uwh, flows.netted_bought_uwh = 0, sold[i], bought[i]


def _refitted(before: Sequence[int], caps: Sequence[int], total: int) -> list[int]:
    kept = water_fill(total, list(map(min, before, caps)), before)
    room = [cap - part for cap, part in zip(caps, kept, strict=True)]
    return [a + b for a, b in zip(kept, water_fill(total - sum(kept), room, room), strict=True)]
