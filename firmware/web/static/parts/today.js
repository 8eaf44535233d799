// Today's solar against what was available, for the site or one owner.

import { address, resource } from "../lib/api.js";
import { SLOT_S, dateAt, slotsOf } from "../lib/calendar.js";
import { energy, percent, power } from "../lib/format.js";
import { historyAgeS } from "../lib/live.js";
import { flowsOf, selfSupplied, totalOf } from "../lib/rows.js";
import { card, stats, whenLoaded } from "./blocks.js";
import { chart } from "./chart.js";

/** `nowW` has the live `available`, `solar` and `load`, which finish each curve. */
export function todayCard(site, owner, nowW) {
  const date = dateAt(site.utc_s, site.timezone);
  const url = address("history", { site: site.name, owner, period: date, by: "slot" });
  const draw = ({ rows }) => [
    stats(
      ["Solar made", energy(totalOf(rows, "solar"))],
      ["Available", energy(totalOf(rows, "available"))],
      ["Used", energy(totalOf(rows, "load"))],
      ["Self-supplied", percent(selfSupplied(rows))],
    ),
    curves(rows, slotsOf(date, site.timezone), site.utc_s, nowW),
  ];
  return card({ title: "Today", width: "wide" }, whenLoaded(resource(url, historyAgeS()), draw));
}

function curves(rows, slots, utcS, nowW) {
  // The newest row is still filling and would show as a dip, so the live value stands in for it.
  const full = new Map(rows.slice(0, -1).map((row) => [row.start_s, flowsOf(row)]));
  const watts = (flow) =>
    slots.map(({ startS }) => {
      if (full.has(startS)) return (full.get(startS)[flow] * 3600) / SLOT_S;
      const current = startS <= utcS && utcS < startS + SLOT_S;
      const justEnded = startS === rows.at(-1)?.start_s && utcS < startS + 2 * SLOT_S;
      return current || justEnded ? nowW[flow] : null;
    });
  return chart({
    title: "Today's solar",
    columns: slots,
    format: power,
    unit: "W",
    series: [
      { name: "Available", kind: "sun", shape: "ghost", values: watts("available") },
      { name: "Made", kind: "sun", shape: "area", values: watts("solar") },
      { name: "Used", kind: "home", shape: "line", values: watts("load") },
    ],
  });
}
