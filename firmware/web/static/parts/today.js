// Today's solar against what was available, for the site or one owner.

import { address, resource } from "../lib/api.js";
import { SLOT_S, dateAt, slotsOf } from "../lib/calendar.js";
import { energy, percent, power, ratio, sum } from "../lib/format.js";
import { historyAgeS } from "../lib/live.js";
import { card, stats, whenLoaded } from "./blocks.js";
import { chart } from "./chart.js";

/** One history row in the same terms for a site and for an owner. */
export function flowsOf({ wh }) {
  return {
    ...wh,
    available: wh.available ?? wh.solar + wh.curtailed,
    load: wh.load ?? wh.demand,
    import: wh.import ?? wh.draw_from_grid,
    export: wh.export ?? wh.send_to_grid,
  };
}

export const totalOf = (rows, flow) => sum(rows, (row) => flowsOf(row)[flow] ?? 0);

/** The part of the load that did not come from the grid. */
export function selfSupplied(rows) {
  const imported = ratio(totalOf(rows, "import"), totalOf(rows, "load"));
  return imported === null ? null : Math.max(0, 1 - imported);
}

/** `nowW` has the live `available`, `solar` and `load`, which finish each curve. */
export function todayCard(site, owner, nowW) {
  const date = dateAt(site.utc_s, site.timezone);
  const url = address("history", { site: site.name, owner, period: date, by: "slot" });
  const slots = slotsOf(date, site.timezone);
  return card({ title: "Today", width: "wide" }, whenLoaded(resource(url, historyAgeS()), ({ rows }) => {
    const bySlot = new Map(rows.map((row) => [row.start_s, flowsOf(row)]));
    // The newest row is still filling, and would show as a dip.
    const liveFromS = rows.at(-1)?.start_s ?? site.utc_s - SLOT_S;
    const watts = (flow) => slots.map(({ startS }) => {
      if (startS >= liveFromS) return startS <= site.utc_s && site.utc_s - startS < 2 * SLOT_S ? nowW[flow] : null;
      return bySlot.has(startS) ? (bySlot.get(startS)[flow] * 3600) / SLOT_S : null;
    });
    const [made, available] = [totalOf(rows, "solar"), totalOf(rows, "available")];
    return [
      stats(
        ["Solar made", energy(made)],
        ["Available", energy(available)],
        ["Used", energy(totalOf(rows, "load"))],
        ["Self-supplied", percent(selfSupplied(rows))]),
      chart({
        title: "Today's solar", columns: slots, format: power, unit: "W",
        series: [
          { name: "Available", kind: "sun", shape: "ghost", values: watts("available") },
          { name: "Made", kind: "sun", shape: "area", values: watts("solar") },
          { name: "Used", kind: "home", shape: "line", values: watts("load") },
        ],
      }),
    ];
  }));
}
