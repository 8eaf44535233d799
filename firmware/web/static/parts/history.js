// Energy by day, month and year: where it came from above the line, where the rest went below.

import { address, resource } from "../lib/api.js";
import { dateAt, dateName, period, periodName, shift, slotsOf, startOf } from "../lib/calendar.js";
import { h, redraw } from "../lib/dom.js";
import { capital, energy, money, percent, sum } from "../lib/format.js";
import { historyAgeS } from "../lib/live.js";
import { card, empty, stats, whenLoaded } from "./blocks.js";
import { chart } from "./chart.js";
import { icon } from "./icons.js";
import { flowsOf, selfSupplied, totalOf } from "./today.js";

const STEPS = { day: "slot", month: "day", year: "month" };
const SERIES = [
  { flow: "solar", name: "Solar", kind: "sun" },
  { flow: "discharge", name: "From battery", kind: "battery" },
  { flow: "borrow", name: "Borrowed", kind: "neighbours" },
  { flow: "import", name: "Imported", kind: "grid" },
  { flow: "charge", name: "To battery", kind: "battery", below: true },
  { flow: "lend", name: "Lent", kind: "neighbours", below: true },
  { flow: "export", name: "Exported", kind: "grid", below: true },
];

const chosen = { span: "month", date: null }; // no date follows today

function choose(change) {
  Object.assign(chosen, change);
  redraw();
}

export function historyCard(site, owner) {
  const { span } = chosen;
  const today = dateAt(site.utc_s, site.timezone);
  const start = startOf(span, chosen.date ?? today);
  const query = { site: site.name, owner, period: period(span, start), by: STEPS[span] };
  const history = resource(address("history", query), 4 * historyAgeS());
  const aside = h(
    "div.row.periods",
    h(
      "div.segments",
      { role: "group", "aria-label": "Length of the period" },
      Object.keys(STEPS).map((each) =>
        h(
          "button",
          { "aria-pressed": String(each === span), onclick: () => choose({ span: each }) },
          capital(each),
        ),
      ),
    ),
    h(
      "div.stepper",
      stepButton(
        "previous",
        shift(span, start, -1),
        !history.data || start > (history.data.first_day ?? today),
      ),
      h("b", { "aria-live": "polite" }, periodName(span, start)),
      stepButton("next", shift(span, start, 1), shift(span, start, 1) <= today),
    ),
    h(
      "a.button",
      { href: address("history", { ...query, format: "csv" }) },
      icon("download"),
      "CSV",
    ),
  );
  return card(
    { title: "History", aside },
    whenLoaded(history, ({ rows, currency }) => {
      if (!rows.length) return empty("Nothing was recorded in this period.");
      return [summary(rows, currency), bars(rows, columnsOf(span, start, site.timezone))];
    }),
  );
}

function stepButton(direction, date, possible) {
  // Not `disabled`, which would drop the keyboard's focus on reaching either end.
  return h(
    "button.button.bare",
    {
      "aria-label": `${capital(direction)} period`,
      "aria-disabled": String(!possible),
      onclick: () => possible && choose({ date }),
    },
    icon(direction),
  );
}

function summary(rows, currency) {
  return stats(
    ["Solar made", energy(totalOf(rows, "solar"))],
    ["Used", energy(totalOf(rows, "load"))],
    ["Imported", energy(totalOf(rows, "import"))],
    ["Exported", energy(totalOf(rows, "export"))],
    ["Self-supplied", percent(selfSupplied(rows))],
    [
      "Saved",
      money(
        sum(rows, (row) => Number(row.saving)),
        currency,
      ),
    ],
  );
}

/** Each column `holds` the rows that start within it. */
function columnsOf(span, start, timeZone) {
  if (span === "day") {
    return slotsOf(start, timeZone)
      .filter((_, index) => index % 4 === 0)
      .map((hour) => ({
        ...hour,
        holds: (row) => row.start_s >= hour.startS && row.start_s < hour.startS + 3600,
      }));
  }
  const columns = [];
  for (let date = start; date < shift(span, start, 1); date = shift(STEPS[span], date, 1)) {
    const tick =
      span === "year"
        ? columns.length % 2 === 0 && dateName(date, { month: "short" })
        : columns.length % 5 === 0 && String(columns.length + 1);
    const label = periodName(STEPS[span], date);
    columns.push({
      label,
      tick,
      holds: (row) => dateAt(row.start_s, timeZone).startsWith(period(STEPS[span], date)),
    });
  }
  return columns;
}

function bars(rows, columns) {
  const groups = columns.map((column) => rows.filter(column.holds));
  const values = (flow) => groups.map((group) => (group.length ? totalOf(group, flow) : null));
  const shown = SERIES.filter(({ flow }) => rows.some((row) => flowsOf(row)[flow] > 0));
  return chart({
    title: "History",
    format: energy,
    unit: "Wh",
    columns: columns.map((column, index) =>
      groups[index].some((row) => row.estimated)
        ? { ...column, label: `${column.label} (partly estimated)` }
        : column,
    ),
    series: shown.map((one) => ({ ...one, shape: "bar", values: values(one.flow) })),
  });
}
