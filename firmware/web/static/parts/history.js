// Energy by day, month and year: where it came from above the line, where the rest went below.

import { address, resource } from "../lib/api.js";
import { dateAt, dateName, period, periodName, shift, slotsOf, startOf } from "../lib/calendar.js";
import { h, redraw } from "../lib/dom.js";
import { capital, energy, money, percent } from "../lib/format.js";
import { historyAgeS } from "../lib/live.js";
import { savingOf, selfSupplied, totalOf } from "../lib/rows.js";
import { card, empty, stats, whenLoaded } from "./blocks.js";
import { chart } from "./chart.js";
import { icon } from "./icons.js";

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
  const hasEarlier = !history.data || start > (history.data.first_day ?? today);
  const next = shift(span, start, 1);
  const stepper = h(
    "div.stepper",
    stepButton("previous", shift(span, start, -1), hasEarlier),
    h("b", { "aria-live": "polite" }, periodName(span, start)),
    stepButton("next", next, next <= today),
  );
  const csv = address("history", { ...query, format: "csv" });
  const download = h("a.button", { href: csv }, icon("download"), "CSV");
  return card(
    { title: "History", aside: h("div.row.periods", spanButtons(), stepper, download) },
    whenLoaded(history, ({ rows, currency }) => {
      if (!rows.length) return empty("Nothing was recorded in this period.");
      const columns =
        span === "day" ? hours(rows, start, site.timezone) : dates(rows, start, site.timezone);
      return [summary(rows, currency), bars(rows, columns)];
    }),
  );
}

function spanButtons() {
  const buttons = Object.keys(STEPS).map((span) => {
    const pressed = String(span === chosen.span);
    return h("button", { "aria-pressed": pressed, onclick: () => choose({ span }) }, capital(span));
  });
  return h("div.segments", { role: "group", "aria-label": "Length of the period" }, buttons);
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
    ["Saved", money(savingOf(rows), currency)],
  );
}

/** A day's columns, each with its rows. */
function hours(rows, date, timeZone) {
  const starts = slotsOf(date, timeZone).filter((_, index) => index % 4 === 0);
  const within = ({ startS }) =>
    rows.filter((row) => row.start_s >= startS && row.start_s < startS + 3600);
  return starts.map((hour) => ({ ...hour, rows: within(hour) }));
}

/** The days of a month, or the months of a year, each with its row. */
function dates(rows, start, timeZone) {
  const step = STEPS[chosen.span];
  const byDate = new Map(rows.map((row) => [dateAt(row.start_s, timeZone), [row]]));
  const [tickEvery, tickName] = step === "day" ? [5, { day: "numeric" }] : [2, { month: "short" }];
  const columns = [];
  for (let date = start; date < shift(chosen.span, start, 1); date = shift(step, date, 1)) {
    const tick = columns.length % tickEvery === 0 && dateName(date, tickName);
    columns.push({ label: periodName(step, date), tick, rows: byDate.get(date) ?? [] });
  }
  return columns;
}

function bars(allRows, columns) {
  const values = (flow) => columns.map(({ rows }) => (rows.length ? totalOf(rows, flow) : null));
  const shown = SERIES.filter(({ flow }) => totalOf(allRows, flow) > 0);
  const caveat = (rows) => (rows.some((row) => row.estimated) ? " (partly estimated)" : "");
  return chart({
    title: "History",
    format: energy,
    unit: "Wh",
    columns: columns.map(({ label, tick, rows }) => ({ label: label + caveat(rows), tick })),
    series: shown.map((one) => ({ ...one, shape: "bar", values: values(one.flow) })),
  });
}
