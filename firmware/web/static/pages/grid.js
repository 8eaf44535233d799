// What limits the sites: a coordinator's constraints, a site's share of them, and its operator.

import { h } from "../lib/dom.js";
import { duration, number, percent, power } from "../lib/format.js";
import { card, empty, headline, limitChip, meter, stats } from "../parts/blocks.js";
import { constraintsCard, constraintsStory, fullestCard } from "../parts/constraints.js";
import { faultNotice, healthCard } from "../parts/health.js";
import { operatorCard, siteLimitsStory, streetCard } from "../parts/site-limits.js";

/** Sites that are asked to report do so every 5 s or sooner, and the others only now and then. */
const OLD_REPORT_S = 20;
const CHIPS = {
  active: { tone: "ok", icon: "ok", text: "Sharing out the room" },
  listening: { tone: "plain", icon: "warning", text: "Listening for another coordinator" },
  standby: { tone: "warning", icon: "warning", text: "Standing by for another coordinator" },
  offline: { tone: "fault", icon: "fault", text: "Offline: sites keep to their fallback" },
};

export function gridPage({ status, site }) {
  const operator = site?.operator && operatorCard(site, status.role !== "owner");
  if (status.coordinator) return coordinatorPage(status, operator);
  return [
    headline({ title: site.name, story: siteLimitsStory(site), chip: limitChip(site) }),
    faultNotice(site.health),
    h("div.cards", operator, site.grid && streetCard(site)),
  ];
}

function coordinatorPage({ coordinator: grid, left_out: leftOut }, operator) {
  const story = constraintsStory(grid.constraints);
  return [
    headline({ title: grid.name, story, chip: CHIPS[grid.state] }),
    faultNotice(grid.health),
    h(
      "div.cards",
      operator,
      constraintsCard(grid.constraints, leftOut),
      fairnessCard(grid),
      fullestCard(grid.constraints),
      healthCard(grid.health),
    ),
  ];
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
