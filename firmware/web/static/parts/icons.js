// Line icons on a 24-unit grid.

import { h } from "../lib/dom.js";

const RING = "M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18z";

export const ICONS = {
  sun:
    "M12 8a4 4 0 1 0 0 8a4 4 0 0 0 0-8zM12 2.5v2M12 19.5v2M2.5 12h2M19.5 12h2" +
    "M5.3 5.3l1.4 1.4M17.3 17.3l1.4 1.4M5.3 18.7l1.4-1.4M17.3 6.7l1.4-1.4",
  battery:
    "M5 7h12a2 2 0 0 1 2 2v6a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2V9a2 2 0 0 1 2-2z" +
    "M22 11v2M7 10.5v3M10.5 10.5v3",
  home: "M3 11.5L12 4l9 7.5M5.5 10v10h13V10M10 20v-5.5h4V20",
  grid: "M7 21l4-18h2l4 18M5 7.5h14M4 12h16M9 12l7 5M15 12l-7 5M5 7.5V9M19 7.5V9M4 12v2M20 12v2",
  neighbours:
    "M9 5a3 3 0 1 0 0 6a3 3 0 0 0 0-6zM3 20a6 6 0 0 1 12 0M16 5.2a3 3 0 0 1 0 5.6" +
    "M17.5 14.5A6 6 0 0 1 21 20",
  bench: "M4 4v16h16M4 9h7c4 0 5.5 3 6.5 11",
  cloud: "M7.5 18.5a4 4 0 0 1-.6-8A5.5 5.5 0 0 1 17.5 9.6a4.5 4.5 0 0 1-.5 8.9z",
  shade: "M6 5h14l-2 12H4zM5 11h14M13 5l-2 12M11 17v4M7.5 21h7",
  cut: "M9 15l-2 2a3 3 0 0 1-4-4l3-3M15 9l2-2a3 3 0 0 1 4 4l-3 3M9 4l1 3M4 6l3 2M15 20l-1-3M20 18l-3-2",
  limit: "M4 5h16M12 20V9M7.5 13.5L12 9l4.5 4.5",
  ok: `${RING}M8.3 12.3l2.5 2.5l4.9-5.3`,
  warning: "M12 4L2.8 20h18.4zM12 10.5v4M12 17.2v.1",
  fault: `${RING}M9 9l6 6M15 9l-6 6`,
  theme: `${RING}M12 3v18M12 9l4.5-4.5M12 14.5l7.3-7.3M12 20l8.8-8.8`,
  leave: "M10 4H5v16h5M10 12h10M16 8l4 4l-4 4",
  open: "M6 9.5l6 6l6-6",
  previous: "M14.5 6l-6 6l6 6",
  next: "M9.5 6l6 6l-6 6",
  download: "M12 4v11M7.5 11l4.5 4.5l4.5-4.5M5 20h14",
};

export function icon(name) {
  return h(
    "svg.icon",
    { viewBox: "0 0 24 24", "aria-hidden": "true" },
    h("path", { d: ICONS[name] }),
  );
}
