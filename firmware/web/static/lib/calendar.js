// Dates are "2026-06-21", in the site's time zone whatever the browser's is.

const formats = new Map();

function format(locale, options, date) {
  // Building a format is slow, and a chart needs a hundred labels.
  const key = JSON.stringify([locale, options]);
  if (!formats.has(key)) formats.set(key, new Intl.DateTimeFormat(locale, options));
  return formats.get(key).format(date);
}

// Swedish happens to spell dates and times the ISO way.
export const dateAt = (utcS, timeZone) => format("sv", { timeZone }, utcS * 1000);
export const timeAt = (utcS, timeZone) =>
  format("sv", { timeZone, timeStyle: "short" }, utcS * 1000);

export function dateName(date, options) {
  return format("en-GB", { ...options, timeZone: "UTC" }, new Date(date));
}

export function startOf(span, date) {
  return { day: date, month: `${date.slice(0, 7)}-01`, year: `${date.slice(0, 4)}-01-01` }[span];
}

/** Move the first date of a day, month or year by `count` of them. */
export function shift(span, start, count) {
  const date = new Date(start);
  if (span === "day") date.setUTCDate(date.getUTCDate() + count);
  else date.setUTCMonth(date.getUTCMonth() + count * (span === "year" ? 12 : 1));
  return date.toISOString().slice(0, 10);
}

/** The day, month or year around `date`, as the API spells it. */
export const period = (span, date) => date.slice(0, { day: 10, month: 7, year: 4 }[span]);

export function periodName(span, date) {
  return dateName(
    date,
    {
      day: { weekday: "short", day: "numeric", month: "short", year: "numeric" },
      month: { month: "long", year: "numeric" },
      year: { year: "numeric" },
    }[span],
  );
}

export const SLOT_S = 900;
const slotsByDay = new Map();

/** When each quarter-hour of a local day starts. There are 92 or 100 when the clocks change. */
export function slotsOf(date, timeZone) {
  const key = `${date} ${timeZone}`;
  if (!slotsByDay.has(key)) {
    const earliestS = Date.parse(date) / 1000 - 15 * 3600;
    const around = Array.from({ length: 54 * 4 }, (_, index) => earliestS + index * SLOT_S);
    slotsByDay.set(
      key,
      around
        .filter((startS) => dateAt(startS, timeZone) === date)
        .map((startS) => {
          const label = timeAt(startS, timeZone);
          return { startS, label, tick: /^(00|06|12|18):00$/.test(label) && label };
        }),
    );
  }
  return slotsByDay.get(key);
}
