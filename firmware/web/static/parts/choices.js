// The form where an owner sets their policy, reserve and away dates.

import { address, request, resource } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { capital, percent } from "../lib/format.js";
import { card, whenLoaded } from "./blocks.js";

// Only what was touched is sent, so that a change made elsewhere meanwhile is not undone.
let draft = { url: null, edits: {}, outcome: null };

export function choicesCard(site, owner) {
  const url = address("command", { site: site.name, owner: owner.name });
  if (draft.url !== url) draft = { url, edits: {}, outcome: null };
  const shown = { ...owner, ...draft.edits };
  const outcome = h(
    "span.outcome",
    { role: "status", class: draft.outcome?.tone },
    draft.outcome?.text,
  );
  const away = [
    dateField("First day", "away_from", shown),
    dateField("Last day", "away_until", shown),
  ];
  const form = (policies) =>
    h(
      "form",
      { onsubmit: save },
      h("fieldset.choices", h("legend", "Policy"), policyFields(policies, shown.policy)),
      owner.capacity_wh > 0 && h("fieldset", h("legend", "Battery"), reserveField(shown.reserve)),
      h("fieldset", h("legend", "Away"), h("div.row", away)),
      h("div.row", h("button.button.primary", "Save choices"), outcome),
    );
  const policies = resource(address("policies"), 600);
  return card({ title: "My choices", width: "wide" }, whenLoaded(policies, form));
}

function policyFields(policies, current) {
  return Object.entries(policies).map(([policy, sentence]) => {
    const [checked, onchange] = [policy === current, () => edit({ policy })];
    const radio = h("input", { type: "radio", name: "policy", checked, onchange });
    return h("label.choice", radio, h("b", capital(policy)), h("small", sentence));
  });
}

function reserveField(reserve) {
  const oninput = (event) => edit({ reserve: event.target.valueAsNumber / 100 });
  const slider = h("input", { type: "range", max: 100, value: Math.round(100 * reserve), oninput });
  return h("label.slider", "Keep in reserve", slider, h("output", percent(reserve)));
}

function dateField(label, key, shown) {
  const onchange = (event) => edit({ [key]: event.target.value || null });
  return h(
    "label.field",
    h("small", label),
    h("input", { type: "date", value: shown[key], onchange }),
  );
}

function edit(change) {
  Object.assign(draft.edits, change);
  draft.outcome = null;
  redraw();
}

async function save(event) {
  event.preventDefault();
  const saving = draft;
  try {
    await request(saving.url, { method: "POST", body: { kind: "preferences", ...saving.edits } });
    const outcome = (saving.outcome = { tone: "ok", text: "Saved." });
    // The edits stay on show until the status has had time to catch up with them.
    setTimeout(() => saving.outcome === outcome && (saving.edits = {}), 3000);
  } catch (error) {
    saving.outcome = { tone: "fault", text: capital(error.message) };
  }
  redraw();
}
