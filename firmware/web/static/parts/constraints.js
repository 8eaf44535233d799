// A coordinator's constraints: each of their limits, and in plain words which of them binds.

import { h } from "../lib/dom.js";
import {
  capital,
  duration,
  inWords,
  number,
  percent,
  quantity,
  ratio,
  scaled,
} from "../lib/format.js";
import { card, gauge, limitRow } from "./blocks.js";
import { recentChart } from "./recent.js";

const OLD_READING_S = 10;
/** How far below its limit a voltage's bar begins: from zero, every bar would look full. */
const VOLTAGE_SPAN = 0.1;
const STATES = {
  slack: { tone: "ok", words: "Has room" },
  binding: { tone: "warning", words: "At its limit" },
  over: { tone: "fault", words: "Over its limit" },
  blind: { tone: "fault", words: "Sensor lost" },
};

const nameOf = (constraint) => `${constraint.kind} ${constraint.id}`;
const labelOf = (limit) => capital(limit.quantity) + (limit.phase ? ` on L${limit.phase}` : "");
const amount = (value, unit) => (unit === "V" ? quantity(value, unit, 1) : scaled(value, unit));
const isFull = ({ state }) => state === "binding" || state === "over";

function loadOf({ unit, value, limit }) {
  const part = ratio(value, limit);
  return unit === "V" && part !== null ? 1 - (1 - part) / VOLTAGE_SPAN : part;
}

/** A strip chart of the limit that is nearest to full. */
export function fullestCard(constraints) {
  const pairs = constraints.flatMap((each) => each.limits.map((limit) => [each, limit]));
  if (!pairs.length) return null;
  const load = ([, limit]) => (isFull(limit) ? 1 : 0) + (loadOf(limit) ?? 0);
  const [constraint, limit] = pairs.reduce((a, b) => (load(b) > load(a) ? b : a));
  const isSame = (each) => ["quantity", "phase", "unit"].every((key) => each[key] === limit[key]);
  const of = (key) => (status) =>
    status.coordinator?.constraints.find(({ id }) => id === constraint.id)?.limits.find(isSame)?.[
      key
    ];
  const [value, most, name] = [of("value"), of("limit"), labelOf(limit)];
  const voltsLeft = (status) => (value(status) == null ? null : most(status) - value(status));
  const series =
    limit.unit === "V"
      ? [{ name: `${name}, below its limit`, kind: "grid", shape: "area", pick: voltsLeft }]
      : [
          { name, kind: "grid", shape: "area", pick: value },
          { name: "Limit", kind: "plain", shape: "dashed", pick: most },
        ];
  return card(
    { title: "The last moments", width: "narrow", aside: h("small", capital(nameOf(constraint))) },
    recentChart(`${name} and its limit`, series, {
      unit: limit.unit,
      format: (each) => amount(each, limit.unit),
      least: limit.unit === "V" ? 5 : undefined,
    }),
  );
}

/** "phase L2 of transformer T1", or "the voltage on feeder F1" */
function subject(constraint, { quantity: what, phase }) {
  const place = phase ? `phase L${phase} of ${nameOf(constraint)}` : nameOf(constraint);
  return what === "voltage" ? `the voltage on ${place}` : place;
}

function allowed({ quantity: what, share, state }) {
  const verb = what === "import" ? "draw" : "export";
  if (share == null) return `the sites behind it ${verb} less`;
  if (share < 0.005)
    return what === "import"
      ? "the sites behind it draw only what their batteries cannot cover"
      : "the sites behind it may export nothing";
  return what === "voltage" && state !== "blind"
    ? `the site where it is highest may export ${percent(share)} of its rating, and others up to twice that`
    : `each site behind it may ${verb} up to ${percent(share)} of its rating`;
}

function sentence(constraint, limit) {
  const who = capital(subject(constraint, limit));
  if (limit.state === "blind") return `${who} cannot be measured, so ${allowed(limit)}.`;
  const full = { voltage: "at its limit", export: "full of solar power", import: "fully loaded" };
  const state = limit.state === "over" ? "over its limit" : full[limit.quantity];
  return `${who} is ${state}, so ${allowed(limit)}.`;
}

/** For each direction of flow, the limit that leaves the sites least. */
function deciding(constraint) {
  const holding = constraint.limits.filter((each) => each.state !== "slack");
  const order = (a, b) => (a.share ?? 1) - (b.share ?? 1);
  return [false, true]
    .map(
      (imports) =>
        holding.filter((each) => (each.quantity === "import") === imports).sort(order)[0],
    )
    .filter(Boolean);
}

export function constraintsStory(constraints) {
  if (constraints.some(({ state }) => state === "blind"))
    return "A sensor is lost, so the sites behind it are held low.";
  const full = constraints.flatMap((each) => deciding(each).map((limit) => [each, limit]));
  if (!full.length) return "No limit is reached.";
  if (full.length === 1) return sentence(...full[0]);
  const names = [...new Set(full.map((pair) => subject(...pair)))];
  const who = names.length > 2 ? `${names.length} limits` : capital(inWords(names));
  return `${who} ${names.length > 1 ? "hold" : "holds"} sites back, and they share the room fairly.`;
}

export function constraintsCard(constraints, leftOut) {
  return card(
    { title: "Constraints" },
    h("ul.list", constraints.map(constraintRow)),
    leftOut > 0 &&
      h(
        "small",
        `${number(leftOut)} quieter constraints and sites are left out. /api/status has them all.`,
      ),
  );
}

/** A limit that has room may still have a price, as after a start or a cloud. */
function slackWords({ limits }) {
  if (!limits.length) return "No site is behind it.";
  return limits.some(({ price }) => price > 0)
    ? "It hands out its room step by step, as the sites take it up."
    : "It holds nobody back.";
}

function constraintRow(constraint) {
  const sentences = deciding(constraint).map((limit) => sentence(constraint, limit));
  const ageS = constraint.sensor_age_s;
  return limitRow({
    name: capital(nameOf(constraint)),
    aside: constraint.parent && `under ${constraint.parent}`,
    chip: STATES[constraint.state],
    words: sentences.join(" ") || slackWords(constraint),
    note: ageS > OLD_READING_S && `Last measured ${duration(ageS)} ago.`,
    gauges: constraint.limits.map(limitGauge),
  });
}

function limitGauge(limit) {
  const { unit, value, state } = limit;
  return gauge({
    label: labelOf(limit),
    figures: `${amount(value && Math.max(0, value), unit)} of ${amount(limit.limit, unit)}`,
    tone: state === "slack" ? "grid" : STATES[state].tone,
    part: loadOf(limit),
  });
}
