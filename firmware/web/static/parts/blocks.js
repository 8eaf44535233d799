// The small pieces that pages are built from.

import { h } from "../lib/dom.js";
import { capital, clamp } from "../lib/format.js";
import { icon } from "./icons.js";

/** `width` is "narrow", "wide" or "full"; `aside` sits opposite the title. */
export function card({ title, width = "full", aside }, ...content) {
  return h("section.card", { class: width, "aria-label": title, "data-key": title },
    h("header", h("h2", title), aside), content);
}

export function headline({ title, picker, story, chip }) {
  return h("div.headline",
    h("div", h("div.title", h("h1", title), picker), h("p", story)),
    chip && h("span.chip.large", { class: chip.tone }, icon(chip.icon), chip.text));
}

export function limitChip(site) {
  return site.binding
    ? { tone: "warning", icon: "limit", text: capital(site.binding) }
    : { tone: "ok", icon: "ok", text: "Nothing is held back" };
}

/** A menu that opens another subject. With only one there is nothing to pick. */
export function picker(label, names, current, linkFor) {
  const onchange = (event) => location.assign(linkFor(event.target.value));
  return names.length > 1 && h("select", { "aria-label": label, onchange },
    names.map((name) => h("option", { value: name, selected: name === current }, name)));
}

/** `[label, value]` pairs, in large type. */
export function stats(...pairs) {
  return h("dl.stats", pairs.filter(Boolean).map(([label, value]) => h("div", h("dt", label), h("dd", value))));
}

/** A bar of `[tone, fraction]` parts. The same figure is always given in words beside it. */
export function meter(parts, thick = false) {
  return h("div.meter", { class: thick && "thick", "aria-hidden": "true" },
    parts.map(([tone, part]) => h("i", { class: tone, style: `width: ${100 * clamp(part ?? 0)}%` })));
}

export const lineItem = (label, value) => h("li.line-item", h("span", label), h("b", value));
export const banner = (tone, ...text) => h("p.banner", { class: tone }, icon("warning"), h("span", text));
export const empty = (text) => h("p.empty", text);

/** `draw(data)` once a resource has arrived; until then, why it has not. */
export function whenLoaded({ data, error }, draw) {
  if (error) return empty(error);
  return data ? draw(data) : empty("Loading…");
}

export function healthCard(findings, width) {
  const order = ["fault", "warning", "ok"];
  const sorted = [...findings].sort((a, b) => order.indexOf(a.level) - order.indexOf(b.level));
  const troubles = sorted.filter(({ level }) => level !== "ok");
  // A site may have dozens of meters. The troubled are always listed, the healthy while few.
  const listed = sorted.slice(0, Math.max(6, troubles.length));
  const summary = troubles.length ? `${troubles.length} to look at` : "All is well";
  return card({ title: "Health", width, aside: h("span.chip", { class: troubles[0]?.level ?? "ok" }, summary) },
    h("ul.list", listed.map(({ part, level, message, remedy }) => h("li.finding", { class: level },
      h("span", { role: "img", "aria-label": level }, icon(level)),
      h("div", h("b", capital(part)), " ", h("span.soft", message)),
      remedy && level !== "ok" ? h("p.remedy", remedy) : null))),
    sorted.length > listed.length && h("small", `${sorted.length - listed.length} more parts are well.`));
}
