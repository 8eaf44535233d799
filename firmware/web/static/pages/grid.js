// The coordinator: each constraint's load, and how fairly the sites have fared.

import { h } from "../lib/dom.js";
import { capital, duration, inWords, number, percent, power, ratio } from "../lib/format.js";
import { card, empty, headline, meter, stats } from "../parts/blocks.js";
import { faultNotice, healthCard } from "../parts/health.js";
import { recentChart } from "../parts/recent.js";

const OLD_REPORT_S = 120;
const STATES = {
  slack: { tone: "ok", words: "Has room" },
  binding: { tone: "warning", words: "At its limit" },
  over: { tone: "fault", words: "Over its limit" },
  blind: { tone: "fault", words: "Sensor lost" },
};
const CHIPS = {
  active: { tone: "ok", icon: "ok", text: "Sending prices" },
  listening: { tone: "plain", icon: "warning", text: "Listening for another coordinator" },
  standby: { tone: "warning", icon: "warning", text: "Standing by for another coordinator" },
  offline: { tone: "fault", icon: "fault", text: "Offline: sites keep to their fallback" },
};

const nameOf = (constraint) => `${constraint.kind} ${constraint.id}`;
const loadOf = (constraint) => ratio(constraint.export_w, constraint.capacity_w);

export function gridPage({ status }) {
  const grid = status.coordinator;
  const fullest = grid.constraints.reduce((a, b) => (loadOf(b) > loadOf(a) ? b : a));
  return [
    headline({ title: grid.name, story: gridStory(grid), chip: CHIPS[grid.state] }),
    faultNotice(grid.health),
    h(
      "div.cards",
      card(
        { title: "Constraints" },
        h("ul.list", grid.constraints.map(constraintRow)),
        status.left_out > 0 &&
          h(
            "small",
            `${number(status.left_out)} quieter constraints and sites are left out. /api/status has them all.`,
          ),
      ),
      fairnessCard(grid),
      card(
        { title: "The last moments", width: "narrow", aside: h("small", capital(nameOf(fullest))) },
        recent(fullest.id),
      ),
      healthCard(grid.health),
    ),
  ];
}

function gridStory({ constraints }) {
  const full = constraints.filter(({ state }) => state === "binding" || state === "over");
  if (constraints.some(({ state }) => state === "blind"))
    return "A sensor is lost, so the sites behind it are held low.";
  if (!full.length) return "There is room for everything that the sites offer.";
  const subject =
    full.length > 2 ? `${full.length} constraints` : capital(inWords(full.map(nameOf)));
  return `${subject} ${full.length > 1 ? "are" : "is"} full, and a price shares out the room.`;
}

function constraintRow(constraint) {
  const { tone, words } = STATES[constraint.state];
  const exportW = constraint.export_w;
  return h(
    "li.constraint",
    h(
      "div",
      h(
        "div.line-item",
        h(
          "b",
          capital(nameOf(constraint)),
          constraint.parent && h("small", ` under ${constraint.parent}`),
        ),
        h("span.chip", { class: tone }, words),
      ),
      meter([[constraint.state === "slack" ? "grid" : tone, loadOf(constraint)]], true),
    ),
    stats(
      [exportW < 0 ? "Import" : "Export", power(exportW && Math.abs(exportW))],
      ["Capacity", power(constraint.capacity_w)],
      ["Price", number(constraint.price, 2)],
      ["Sensor age", duration(constraint.sensor_age_s)],
    ),
  );
}

function recent(id) {
  const of = (key) => (status) =>
    status.coordinator?.constraints.find((each) => each.id === id)?.[key];
  return recentChart("Export and capacity", [
    { name: "Export", kind: "grid", shape: "area", pick: of("export_w") },
    { name: "Capacity", kind: "plain", shape: "dashed", pick: of("capacity_w") },
  ]);
}

function fairnessCard({ sites, fair_fraction: fair }) {
  const fractions = sites
    .map((site) => site.energy_fraction)
    .filter((fraction) => fraction !== null);
  const spread = 100 * (Math.max(...fractions) - Math.min(...fractions));
  return card(
    {
      title: "Fairness",
      width: "wide",
      aside: h("small", "Exported, of all that each site offered this billing period"),
    },
    sites.length
      ? [
          stats(
            ["Fair share", percent(fair, 1)],
            ["Best to worst", fractions.length ? `${number(spread, 1)} points` : percent(null)],
          ),
          h("ul.list", sites.map(siteRow)),
        ]
      : empty("No site reports its share."),
  );
}

function siteRow(site) {
  const old = site.age_s > OLD_REPORT_S;
  return h(
    "li.entry",
    h("div", h("b", site.name), h("small", `under ${site.constraint}`)),
    h(
      "div",
      meter([[old ? "plain" : "sun", site.energy_fraction]]),
      h(
        "small",
        old
          ? `Last heard ${duration(site.age_s)} ago`
          : `Exports ${power(Math.max(0, site.export_w))} of ${power(Math.max(0, site.offered_w))} offered`,
      ),
    ),
    h("b", percent(site.energy_fraction, 1)),
  );
}
