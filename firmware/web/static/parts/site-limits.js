// What limits one site's flows: its grid operator, and its share of the street.

import { address } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { capital, duration, inWords, number, percent, power, ratio } from "../lib/format.js";
import { card, empty, gauge, limitRow } from "./blocks.js";
import { icon } from "./icons.js";
import { negated } from "./story.js";

const VERBS = { export: "export", generation: "generate", import: "draw" };

const upTo = (kind, limitW) =>
  `${VERBS[kind]} ${limitW > 0 ? `up to ${power(limitW)}` : "nothing"}`;

function flowGauge(kind, flowW, limitW, tone = "grid") {
  return gauge({
    label: capital(kind),
    figures: `${power(flowW && Math.max(0, flowW))} of ${power(limitW)}`,
    tone,
    part: limitW > 0 ? ratio(flowW, limitW) : Number(tone === "fault"),
  });
}

export function siteLimitsStory(site) {
  const asked = Object.keys(VERBS).map((kind) => {
    const limitsW = (site.operator?.limits ?? []).filter((each) => each.kind === kind);
    return limitsW.length > 0 && upTo(kind, Math.min(...limitsW.map((each) => each.limit_w)));
  });
  if (asked.some(Boolean)) return `The grid operator lets the site ${inWords(asked)}.`;
  return site.grid
    ? "The site shares the street's cables and transformer with its neighbours."
    : "The grid operator may limit this site, and does not at present.";
}

/** An owner is shown the limits, but not the flows, which would tell of the neighbours. */
export function operatorCard(site, showsFlows) {
  const { limits, refused } = site.operator;
  const log = address("operator/log", { site: site.name, format: "csv" });
  const refusals = Object.entries(refused).map(
    ([why, n]) => `${number(n)} ${why.replace("_", " ")}`,
  );
  return card(
    {
      title: "The grid operator's limits",
      aside: showsFlows && h("a.button", { href: log }, icon("download"), "Log"),
    },
    limits.length
      ? h(
          "ul.list",
          limits.map((each) => orderRow(each, showsFlows)),
        )
      : empty("The operator asks for no limit."),
    refusals.length > 0 && h("small", `Commands refused since the start: ${inWords(refusals)}.`),
  );
}

function orderRow(order, showsFlows) {
  const { kind, source, reference, limit_w: limitW, is_within: isWithin } = order;
  const left = duration(order.expires_in_s);
  const why = {
    contacts: `The ${source} asks for this.`,
    command: `The operator's gateway asks for this, for another ${left}.`,
    restart: `It was in force before a restart, and holds for ${left} or until the next command.`,
    fallback: `This is the safe limit, as ${reference}.`,
  }[order.cause];
  const chip = {
    true: { tone: "ok", words: "Kept" },
    false: { tone: "fault", words: "Over the limit" },
    null: { tone: "warning", words: "Not measured" },
  }[isWithin];
  return limitRow({
    name: capital(kind),
    aside: source,
    chip: showsFlows && chip,
    words: `The site may ${upTo(kind, limitW)}. ${why}`,
    note: order.cause !== "fallback" && reference,
    gauges:
      showsFlows && flowGauge(kind, order.flow_w, limitW, isWithin === false ? "fault" : "grid"),
  });
}

export function streetCard({ grid, grid_w: gridW }) {
  const isFollowing = grid.state === "following";
  const row = (kind, flowW, limitW, source) =>
    limitRow({
      name: capital(kind),
      chip: isFollowing ? null : { tone: "warning", words: "No word from the street" },
      words: isFollowing
        ? `Because of ${source}, the site may ${upTo(kind, limitW)}.`
        : `Until it hears from the others again, the site may ${upTo(kind, limitW)}.`,
      note: kind === "import" && "Only a battery gives way: no home's demand is cut.",
      gauges: flowGauge(kind, flowW, limitW),
    });
  const rows = [
    grid.allowance_w !== null && row("export", negated(gridW), grid.allowance_w, grid.source),
    grid.import_allowance_w !== null &&
      row("import", gridW, grid.import_allowance_w, grid.import_source),
  ].filter(Boolean);
  return card(
    { title: "Shared with the street" },
    rows.length ? h("ul.list", rows) : empty("The street has room for all that this site offers."),
    grid.energy_fraction !== null &&
      h(
        "small",
        `It has exported ${percent(grid.energy_fraction)} of what it offered this billing period.`,
      ),
  );
}
