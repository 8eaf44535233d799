// One owner's share: flows, savings, statements and choices.

import { h } from "../lib/dom.js";
import { IDLE_W, duration, percent, power, ratio } from "../lib/format.js";
import { linkTo } from "../lib/route.js";
import { banner, card, headline, limitChip, picker } from "../parts/blocks.js";
import { choicesCard } from "../parts/choices.js";
import { flowDiagram } from "../parts/flow.js";
import { healthCard } from "../parts/health.js";
import { historyCard } from "../parts/history.js";
import { savingsCard } from "../parts/savings.js";
import { batteryNote, direction, gridNote, negated, story } from "../parts/story.js";
import { todayCard } from "../parts/today.js";

export function ownerPage({ status, site, route }) {
  const owner = site.owners.find(({ name }) => name === route.owner) ?? site.owners[0];
  if (!owner) return formerOwnerPage(site, status.owner);
  const names = site.owners.map(({ name }) => name);
  const powers = netPowers(owner);
  const availableW = owner.solar_w === null ? null : owner.solar_w + owner.curtailed_w;
  return [
    headline({
      title: owner.name,
      picker: picker("Owner", names, owner.name, (name) =>
        linkTo("owner", { site: site.name, owner: name }),
      ),
      story: story({ ...powers, whose: "your home" }),
      chip: limitChip(site, "the site is "),
    }),
    h("div.notices", notices(owner)),
    h(
      "div.cards",
      card(
        { title: "Right now", width: "narrow", aside: h("small", shares(owner)) },
        flow(owner, powers, availableW),
      ),
      todayCard(site, owner.name, {
        available: availableW,
        solar: owner.solar_w,
        load: owner.demand_w,
      }),
      savingsCard(site, owner.name, "narrow"),
      choicesCard(site, owner),
      historyCard(site, owner.name),
      status.role === "owner" && site.health.length > 0 && healthCard(site.health),
    ),
  ];
}

function formerOwnerPage(site, name) {
  return [
    headline({ title: name, story: `You hold no share of ${site.name} today.` }),
    h("div.cards", savingsCard(site, name, "full"), historyCard(site, name)),
  ];
}

function netPowers(owner) {
  const net = (inW, outW) => (inW === null ? null : inW - outW);
  return {
    solarW: owner.solar_w,
    loadW: owner.demand_w,
    batteryW: net(owner.discharge_w, owner.charge_w),
    neighboursW: net(owner.borrow_w, owner.lend_w),
    gridW: net(owner.draw_from_grid_w, owner.send_to_grid_w),
  };
}

function shares(owner) {
  const battery = owner.capacity_wh > 0 ? `, ${percent(owner.battery_share)} of the battery` : "";
  return `${percent(owner.solar_share)} of the solar${battery}`;
}

function notices(owner) {
  return [
    owner.estimated &&
      banner("warning", "No meter reports your use just now, so it is an estimate."),
    owner.policy_fault &&
      banner("fault", `Your policy failed, and “solo” stands in: ${owner.policy_fault}`),
    owner.command_left_s &&
      banner(
        "plain",
        `A remote command drives your share for ${duration(owner.command_left_s)} more.`,
      ),
  ].filter(Boolean);
}

function flow(owner, { solarW, loadW, batteryW, neighboursW, gridW }, availableW) {
  const level = ratio(owner.stored_wh, owner.capacity_wh);
  const shared = owner.solar_share < 1 || Math.abs(neighboursW) >= IDLE_W;
  return flowDiagram(
    [
      {
        kind: "sun",
        name: "My solar",
        watts: solarW,
        fill: ratio(solarW, availableW) ?? 0,
        note: owner.curtailed_w >= IDLE_W ? `of ${power(availableW)} available` : null,
      },
      { kind: "home", name: "My home", watts: negated(loadW), note: owner.away ? "away" : null },
      level !== null && {
        kind: "battery",
        name: `Battery ${percent(level)}`,
        watts: batteryW,
        fill: level,
        note: batteryNote(batteryW),
      },
      shared && {
        kind: "neighbours",
        name: "Neighbours",
        watts: neighboursW,
        note: direction(neighboursW, "lending to me", "borrowing from me"),
      },
      { kind: "grid", name: "Grid", watts: gridW, note: gridNote(gridW) },
    ].filter(Boolean),
    2000,
  );
}
