// The small pieces that pages are built from.

import { h } from "../lib/dom.js";
import { capital, clamp } from "../lib/format.js";
import { icon } from "./icons.js";

/** `width` is "narrow", "wide" or "full"; `aside` sits opposite the title. */
export function card({ title, width = "full", aside }, ...content) {
  return h(
    "section.card",
    { class: width, "aria-label": title, "data-key": title },
    h("header", h("h2", title), aside),
    content,
  );
}

export function headline({ title, picker, story, chip }) {
  return h(
    "div.headline",
    h("div.title", h("h1", title), picker && [icon("open"), picker]),
    chip && h("span.chip.large", { class: chip.tone }, icon(chip.icon), chip.text),
    h("p", story),
  );
}

export function limitChip(site, subject = "") {
  return site.binding
    ? { tone: "warning", icon: "limit", text: capital(subject + site.binding) }
    : { tone: "ok", icon: "ok", text: "Nothing is held back" };
}

/** A menu, laid over the title, that opens another subject. With only one there is none. */
export function picker(label, names, current, linkFor) {
  const onchange = (event) => location.assign(linkFor(event.target.value));
  return (
    names.length > 1 &&
    h(
      "select",
      { "aria-label": label, onchange },
      names.map((name) => h("option", { value: name, selected: name === current }, name)),
    )
  );
}

/** `[label, value]` pairs, in large type. */
export function stats(...pairs) {
  return h(
    "dl.stats",
    pairs.filter(Boolean).map(([label, value]) => h("div", h("dt", label), h("dd", value))),
  );
}

/** A bar of `[tone, fraction]` parts. The same figure is always given in words beside it. */
export function meter(parts, thick = false) {
  return h(
    "div.meter",
    { class: thick && "thick", "aria-hidden": "true" },
    parts.map(([tone, part]) =>
      h("i", { class: tone, style: `width: ${100 * clamp(part ?? 0)}%` }),
    ),
  );
}

/** A flow or a voltage against its limit. */
export function gauge({ label, figures, tone, part }) {
  return h("div.gauge", h("span", label), h("b", figures), meter([[tone, part]]));
}

/** One thing that may hold sites back: what it means in `words`, beside its gauges. */
export function limitRow({ name, aside, chip, words, note, gauges }) {
  return h(
    "li.constraint",
    h(
      "div",
      h(
        "div.line-item",
        h("b", name, aside && h("small", ` ${aside}`)),
        h("span", { class: chip && `chip ${chip.tone}` }, chip ? chip.words : null),
      ),
      h("p", words),
      note ? h("small", note) : null,
    ),
    gauges && h("div.gauges", gauges),
  );
}

export const lineItem = (label, value) => h("li.line-item", h("span", label), h("b", value));
export const banner = (tone, ...text) =>
  h("p.banner", { class: tone }, icon("warning"), h("span", text));
export const empty = (text) => h("p.empty", text);

/** `draw(data)` once a resource has arrived; until then, why it has not. */
export function whenLoaded({ data, error }, draw) {
  return data ? draw(data) : empty(error ?? "Loading…");
}
