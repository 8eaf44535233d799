// Where a token is asked for.

import { address, request } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";

let failure = null;

async function signIn(event) {
  event.preventDefault();
  try {
    await request(address("session"), {
      method: "POST",
      body: { token: event.target.token.value },
    });
    location.reload();
  } catch (error) {
    failure = error.message;
    redraw();
  }
}

/** Reloading drops everything that the page has fetched with the old token. */
export async function signOut() {
  await request(address("session"), { method: "DELETE" });
  location.reload();
}

export function signInPage() {
  return h(
    "section.card.alone",
    h("h1", "Sign in"),
    h(
      "p.soft",
      "Paste your token. Whoever looks after this site can make one with ",
      h("code", "fairsun token create"),
      ".",
    ),
    h(
      "form",
      { onsubmit: signIn },
      h(
        "label.field",
        h("small", "Token"),
        h("input", {
          type: "password",
          name: "token",
          required: true,
          autocomplete: "current-password",
        }),
      ),
      h("button.button.primary", "Sign in"),
      h("span.outcome.fault", { role: "alert" }, failure),
    ),
  );
}
