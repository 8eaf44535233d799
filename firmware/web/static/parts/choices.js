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
  return card(
    { title: "My choices", width: "wide" },
    whenLoaded(resource(address("policies"), 600), (policies) =>
      h(
        "form",
        { onsubmit: save },
        h(
          "fieldset.choices",
          h("legend", "Policy"),
          Object.entries(policies).map(([name, sentence]) =>
            h(
              "label.choice",
              h("input", {
                type: "radio",
                name: "policy",
                checked: name === shown.policy,
                onchange: () => edit({ policy: name }),
              }),
              h("b", capital(name)),
              h("small", sentence),
            ),
          ),
        ),
        owner.capacity_wh > 0 &&
          h(
            "fieldset",
            h("legend", "Battery"),
            h(
              "label.slider",
              "Keep in reserve",
              h("input", {
                type: "range",
                min: 0,
                max: 100,
                value: Math.round(100 * shown.reserve),
                oninput: (event) => edit({ reserve: event.target.valueAsNumber / 100 }),
              }),
              h("output", percent(shown.reserve)),
            ),
          ),
        h(
          "fieldset",
          h("legend", "Away"),
          h(
            "div.row",
            dateField("First day", "away_from", shown),
            dateField("Last day", "away_until", shown),
          ),
        ),
        h(
          "div.row",
          h("button.button.primary", "Save choices"),
          h("span.outcome", { role: "status", class: draft.outcome?.tone }, draft.outcome?.text),
        ),
      ),
    ),
  );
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
