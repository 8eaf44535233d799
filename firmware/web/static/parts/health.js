// Each part's health: faults with their remedy, and the healthy in brief.

import { h } from "../lib/dom.js";
import { capital } from "../lib/format.js";
import { banner, card } from "./blocks.js";
import { icon } from "./icons.js";

const at = (level, findings) => findings.filter((finding) => finding.level === level);

/** The first fault, for the top of a page: the card with all of them is far below. */
export function faultNotice(findings) {
  const [first, ...more] = at("fault", findings);
  return h(
    "div.notices",
    { role: "status" },
    first &&
      banner(
        "fault",
        h("b", `${capital(first.part)}: `),
        `${first.message} ${first.remedy}`,
        more.length > 0 && ` (${more.length} more under Health)`,
      ),
  );
}

export function healthCard(findings) {
  const troubles = [...at("fault", findings), ...at("warning", findings)];
  const summary = troubles.length ? `${troubles.length} to look at` : "All is well";
  return card(
    { title: "Health", aside: h("span.chip", { class: troubles[0]?.level ?? "ok" }, summary) },
    h("ul.list.troubles", troubles.map(row)),
    h("ul.healthy", at("ok", findings).map(row)),
  );
}

function row({ part, level, message, remedy }) {
  return h(
    "li.finding",
    { class: level },
    h("span", { role: "img", "aria-label": level }, icon(level)),
    h("div", h("b", capital(part)), h("small", capital(message))),
    level !== "ok" && remedy !== "" && h("p.remedy", remedy),
  );
}
