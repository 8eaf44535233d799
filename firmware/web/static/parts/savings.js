// What an owner has saved, and their monthly statements.

import { address, resource } from "../lib/api.js";
import { dateAt, dateName, period, periodName, shift, startOf } from "../lib/calendar.js";
import { h } from "../lib/dom.js";
import { energy, money } from "../lib/format.js";
import { historyAgeS } from "../lib/live.js";
import { savingOf, totalOf } from "../lib/rows.js";
import { card, empty, stats, whenLoaded } from "./blocks.js";
import { chart } from "./chart.js";

const MONTHS_LISTED = 13;
const DAYS_DRAWN = 14;

export function savingsCard(site, owner, width) {
  const today = dateAt(site.utc_s, site.timezone);
  const subject = { site: site.name, owner };
  const since = (first, by) =>
    resource(address("history", { ...subject, period: `${first}..${today}`, by }), historyAgeS());
  const dateOf = (row) => dateAt(row.start_s, site.timezone);
  const days = Array.from({ length: DAYS_DRAWN }, (_, index) =>
    shift("day", today, index + 1 - DAYS_DRAWN),
  );
  const daily = new Map(
    since(days[0], "day").data?.rows.map((row) => [dateOf(row), Number(row.saving)]),
  );
  const months = since(shift("month", startOf("month", today), 1 - MONTHS_LISTED), "month");
  const aside = h("small", "Against having no solar");
  return card(
    { title: "Savings and statements", width, aside },
    whenLoaded(months, ({ rows, currency }) => {
      if (!rows.length) return empty("Your first statement appears within a few minutes.");
      const within = (span) => rows.filter((row) => dateOf(row).startsWith(period(span, today)));
      const saved = (some) => money(savingOf(some), currency);
      return [
        stats(
          ["Saved this month", saved(within("month"))],
          ["Saved this year", saved(within("year"))],
        ),
        stats(
          ["Lent this month", energy(totalOf(within("month"), "lend"))],
          ["Borrowed this month", energy(totalOf(within("month"), "borrow"))],
        ),
        dailyChart(days, daily, currency),
        h(
          "ul.list.statements",
          [...rows].reverse().map((row) => statementRow(subject, dateOf(row), saved([row]))),
        ),
      ];
    }),
  );
}

function dailyChart(days, daily, currency) {
  return chart({
    title: "Saved each day",
    unit: currency,
    least: 1,
    format: (amount) => money(amount, currency),
    columns: days.map((date, index) => ({
      label: periodName("day", date),
      tick: index % 4 === 1 && dateName(date, { day: "numeric", month: "short" }),
    })),
    series: [
      {
        name: "Saved each day",
        kind: "battery",
        shape: "bar",
        values: days.map((date) => daily.get(date) ?? null),
      },
    ],
  });
}

function statementRow(subject, month, saved) {
  const name = periodName("month", month);
  const link = (text, format) =>
    h(
      "a.button",
      {
        href: address("statement", { ...subject, period: period("month", month), format }),
        target: format === "html" && "_blank",
        "aria-label": `${text} for ${name}`,
      },
      text,
    );
  return h(
    "li.line-item",
    h("div", h("b", name), h("div", h("small", `Saved ${saved}`))),
    h("div.row", link("Statement", "html"), link("CSV", "csv")),
  );
}
