// The live energy flow: places on a ring, joined by bands as wide as the power between them.

import { h } from "../lib/dom.js";
import { IDLE_W, clamp, power, sum } from "../lib/format.js";
import { ICONS } from "./icons.js";

const CENTRE = { x: 200, y: 190 };
const RADIUS = 41;
const WIDEST = 40;
const PLACES = {
  four: { sun: [200, 84], battery: [62, 190], grid: [338, 190], home: [200, 296] },
  five: {
    sun: [200, 84],
    battery: [62, 152],
    grid: [338, 152],
    home: [125, 296],
    neighbours: [275, 296],
  },
};

/**
 * Each node is `{kind, name, watts, note, fill}`: `watts` is positive for a source, negative for a
 * sink and null when unknown; `fill` is how much of its ring is drawn. List them in the order that
 * they give and take, so the sun serves the home before the grid.
 */
export function flowDiagram(nodes, fullScaleW) {
  const places = nodes.some((node) => node.kind === "neighbours") ? PLACES.five : PLACES.four;
  const placed = nodes.map((node) => ({
    ...node,
    x: places[node.kind][0],
    y: places[node.kind][1],
  }));
  const links = pairUp(placed);
  const scaleW = Math.max(
    fullScaleW,
    sum(links, (link) => link.watts),
  );
  for (const link of links) link.width = 4 + (WIDEST * link.watts) / scaleW;
  const summary = nodes.map((node) => `${node.name} ${size(node)} ${node.note ?? ""}`).join(", ");
  return h(
    "svg.flow",
    { viewBox: "0 0 400 380", role: "img", "aria-label": summary },
    h(
      "g",
      placed.map((node) => h("path.track", { d: `M${node.x} ${node.y}L${CENTRE.x} ${CENTRE.y}` })),
    ),
    h(
      "g",
      links.map((link) => band(link, links)),
    ),
    h("g", placed.map(place)),
  );
}

const size = (node) => power(node.watts == null ? null : Math.abs(node.watts));

function pairUp(nodes) {
  const left = new Map(nodes.map((node) => [node, node.watts ?? 0]));
  const links = [];
  for (const from of nodes) {
    for (const to of nodes) {
      const watts = Math.min(left.get(from), -left.get(to));
      if (watts < IDLE_W) continue;
      left.set(from, left.get(from) - watts).set(to, left.get(to) + watts);
      links.push({ from, to, watts });
    }
  }
  return links;
}

/** Where a band meets a node: beside the node's other bands, in an order that does not cross. */
function mouth(node, link, links) {
  const length = Math.hypot(CENTRE.x - node.x, CENTRE.y - node.y);
  const across = { x: (node.y - CENTRE.y) / length, y: (CENTRE.x - node.x) / length };
  const bearing = ({ from, to }) => {
    const other = from === node ? to : from;
    const [dx, dy] = [other.x - node.x, other.y - node.y];
    return (dx * across.x + dy * across.y) / Math.hypot(dx, dy);
  };
  const mine = links.filter(({ from, to }) => from === node || to === node);
  const before = mine.filter((other) => bearing(other) < bearing(link));
  const span = (some) => sum(some, (one) => one.width + 2);
  const offset = span(before) + (span([link]) - span(mine)) / 2;
  const [x, y] = [node.x + across.x * offset, node.y + across.y * offset];
  const pull = `${x + 0.75 * (CENTRE.x - node.x)} ${y + 0.75 * (CENTRE.y - node.y)}`;
  return { x, y, pull };
}

function band(link, links) {
  const [from, to] = [mouth(link.from, link, links), mouth(link.to, link, links)];
  const d = `M${from.x} ${from.y}C${from.pull} ${to.pull} ${to.x} ${to.y}`;
  const id = `${link.from.kind}-to-${link.to.kind}`;
  const ends = { x1: from.x, y1: from.y, x2: to.x, y2: to.y };
  return h(
    "g.band",
    { "data-key": id, class: link.from.kind },
    h(
      "linearGradient",
      { id, gradientUnits: "userSpaceOnUse", ...ends },
      h("stop", { offset: 0.25, class: link.from.kind }),
      h("stop", { offset: 0.85, class: link.to.kind }),
    ),
    h("path.ribbon", { d, stroke: `url(#${id})`, "stroke-width": link.width }),
    h("path.beads", { d, stroke: `url(#${id})`, "stroke-width": clamp(link.width * 0.6, 4, 7) }),
  );
}

function place(node) {
  const above = node.kind === "sun";
  const idle = Math.abs(node.watts ?? 0) < IDLE_W;
  return h(
    "g.node",
    { class: `${node.kind} ${idle ? "idle" : ""}`, transform: `translate(${node.x} ${node.y})` },
    h("circle.disc", { r: RADIUS + 4 }),
    h("circle.rim", { r: RADIUS }),
    h("circle.ring", {
      r: RADIUS,
      pathLength: 1,
      transform: "rotate(-90)",
      style: `stroke-dashoffset: ${1 - clamp(node.fill ?? (idle ? 0 : 1))}`,
    }),
    h("path.glyph", { d: ICONS[node.kind], transform: "translate(-12 -26)" }),
    h("text.value", { y: 17 }, size(node)),
    h("text.name", { y: above ? (node.note ? -70 : -54) : 63 }, node.name),
    h("text.note", { y: above ? -53 : 80 }, node.note ?? ""),
  );
}
