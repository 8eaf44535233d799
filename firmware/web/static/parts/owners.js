// Every owner on one line: where their power comes from, and what they do with the rest.

import { h } from "../lib/dom.js";
import { IDLE_W, percent, power, ratio, sum } from "../lib/format.js";
import { linkTo } from "../lib/route.js";
import { card, meter } from "./blocks.js";

const SUPPLIES = [
  { kind: "sun", name: "Solar", key: "solar_w" },
  { kind: "battery", name: "Battery", key: "discharge_w" },
  { kind: "neighbours", name: "Borrowed", key: "borrow_w" },
  { kind: "grid", name: "Grid", key: "draw_from_grid_w" },
];

export function ownersCard(site) {
  const mostW = Math.max(...site.owners.map((owner) => sum(SUPPLIES, ({ key }) => owner[key])));
  const keys = SUPPLIES.map(({ kind, name }) => h("span.key", { class: kind }, name));
  const rows = site.owners.map((owner) => h("li", row(site, owner, mostW)));
  return card({ title: "Owners", width: "wide", aside: h("div.legend", keys) }, h("ul.list", rows));
}

function row(site, owner, mostW) {
  const share = `${percent(owner.solar_share)} · ${owner.away ? "away" : owner.policy}`;
  const flows = `Makes ${power(owner.solar_w)} · uses ${power(owner.demand_w)}`;
  const level = ratio(owner.stored_wh, owner.capacity_wh);
  const supplies = meter(SUPPLIES.map(({ kind, key }) => [kind, ratio(owner[key], mostW)]));
  return h(
    "a.entry",
    { href: linkTo("owner", { site: site.name, owner: owner.name }) },
    h("div", h("b", owner.name), h("small", share)),
    h("div", supplies, h("small", flows, level !== null && ` · battery ${percent(level)}`)),
    activity(owner),
  );
}

function activity(owner) {
  const [tone, verb, watts] = [
    ["neighbours", "Lends", owner.lend_w],
    ["neighbours", "Borrows", owner.borrow_w],
    ["battery", "Stores", owner.charge_w],
    ["grid", "Exports", owner.send_to_grid_w],
    ["grid", "Imports", owner.draw_from_grid_w],
    ["battery", "Draws", owner.discharge_w],
  ].find((doing) => doing[2] >= IDLE_W) ?? ["plain", "In balance"];
  return h("span.chip", { class: tone }, verb, watts && ` ${power(watts)}`);
}
