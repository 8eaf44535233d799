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

const OLD_READING_S = 10;
/** How far below its limit a voltage's bar begins: from zero, every bar would look full. */
const VOLTAGE_SPAN = 0.1;
const STATES = {
  slack: { tone: "ok", words: "Has room" },
  binding: { tone: "warning", words: "At its limit" },
  over: { tone: "fault", words: "Over its limit" },
  blind: { tone: "fault", words: "Sensor lost" },
};

export const nameOf = (constraint) => `${constraint.kind} ${constraint.id}`;
const isFull = ({ state }) => state === "binding" || state === "over";

function loadOf({ unit, value, limit }) {
  const part = ratio(value, limit);
  return unit === "V" && part !== null ? 1 - (1 - part) / VOLTAGE_SPAN : part;
}

export function fullest(constraints) {
  const load = (constraint) => Math.max(...constraint.limits.map((each) => loadOf(each) ?? 0));
  return constraints.reduce((a, b) => (load(b) > load(a) ? b : a));
}

/** "phase L2 of transformer T1", or "the voltage on feeder F1" */
function subject(constraint, { quantity: what, phase }) {
  const place = phase ? `phase L${phase} of ${nameOf(constraint)}` : nameOf(constraint);
  return what === "voltage" ? `the voltage on ${place}` : place;
}

function allowed({ quantity: what, share }) {
  const verb = what === "import" ? "draw" : "export";
  if (share == null) return `the sites behind it ${verb} less`;
  return share < 0.005
    ? `the sites behind it may ${verb} nothing`
    : `each site behind it may ${verb} up to ${percent(share)} of its rating`;
}

function sentence(constraint, limit) {
  const who = capital(subject(constraint, limit));
  if (limit.state === "blind") return `${who} cannot be measured, so ${allowed(limit)}.`;
  if (limit.state === "slack") return `${who} has room. For now, ${allowed(limit)}.`;
  const full = { voltage: "at its limit", export: "full of solar power", import: "fully loaded" };
  const state = limit.state === "over" ? "over its limit" : full[limit.quantity];
  return `${who} is ${state}, so ${allowed(limit)}.`;
}

/** For each direction of flow, the limit that leaves the sites least. */
function deciding(constraint) {
  const holding = constraint.limits.filter(
    (each) => each.state !== "slack" || each.share != null,
  );
  const order = (a, b) =>
    (a.state === "slack") - (b.state === "slack") || (a.share ?? 1) - (b.share ?? 1);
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
  const full = constraints.flatMap((each) =>
    deciding(each)
      .filter(isFull)
      .map((limit) => [each, limit]),
  );
  if (!full.length) return "There is room for everything that the sites offer.";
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

function constraintRow(constraint) {
  const sentences = deciding(constraint).map((limit) => sentence(constraint, limit));
  const ageS = constraint.sensor_age_s;
  return limitRow({
    name: capital(nameOf(constraint)),
    aside: constraint.parent && `under ${constraint.parent}`,
    chip: STATES[constraint.state],
    words: sentences.join(" ") || "It holds nobody back.",
    note: ageS > OLD_READING_S && `Last measured ${duration(ageS)} ago.`,
    gauges: constraint.limits.map(limitGauge),
  });
}

function limitGauge(limit) {
  const { unit, value, state } = limit;
  const amount = (each) => (unit === "V" ? quantity(each, unit, 1) : scaled(each, unit));
  return gauge({
    label: capital(limit.quantity) + (limit.phase ? ` on L${limit.phase}` : ""),
    figures: `${amount(value && Math.max(0, value))} of ${amount(limit.limit)}`,
    tone: state === "slack" ? "grid" : STATES[state].tone,
    part: loadOf(limit),
  });
}
