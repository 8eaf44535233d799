// A strip chart of the last moments, from the statuses that this page has received.

import { timeAt } from "../lib/calendar.js";
import { power } from "../lib/format.js";
import { RECENT_FRAMES, live } from "../lib/live.js";
import { chart } from "./chart.js";

/** Each series has `pick(status)`, which gives its value: in watts, unless `axis` says. */
export function recentChart(title, series, axis = { format: power, unit: "W" }) {
  // The chart starts short and stretches, so that it is not nearly empty on arrival.
  const count = Math.min(RECENT_FRAMES, Math.max(20, live.recent.length));
  const frames = Array.from({ length: count }, (_, index) => live.recent[index]);
  const columns = frames.map((status, index) => {
    const site = status?.sites[0];
    const label = status ? timeAt(site?.utc_s ?? status.heardUtcS, site?.timezone) : "";
    return {
      label,
      tick: status && [0.1, 0.5, 0.9].some((part) => index === Math.floor(part * count)) && label,
    };
  });
  const filled = series.map((one) => ({
    ...one,
    values: frames.map((status) => (status && one.pick(status)) ?? null),
  }));
  return chart({
    title,
    columns,
    ...axis,
    series: filled.filter((one) => one.values.some((value) => value !== null)),
  });
}
