// One chart for every page: areas, lines and stacked bars over evenly spaced columns.
// The drawing stretches to fit and the labels are HTML, so nothing needs measuring.

import { h, redraw } from "../lib/dom.js";
import { clamp, number, sum } from "../lib/format.js";

const cursors = new Map();

/**
 * `columns` are `{label, tick}`. `series` are `{name, kind, shape, values, below}`, where `shape`
 * is "area", "ghost", "line", "dashed" or "bar" and a null value leaves a gap. The legend shows
 * the values of the column under the pointer or the arrow keys. The axis reaches `least` or more.
 */
export function chart({ title, columns, series, format, unit, least = 100 }) {
  const axis = verticalAxis(series, columns.length, least);
  const cursor = cursors.get(title) < columns.length ? cursors.get(title) : null;
  const bars = series.filter((one) => one.shape === "bar");
  return h(
    "figure.chart",
    h(
      "div.plot",
      {
        tabindex: 0,
        role: "group",
        "aria-label": `${title}. Arrow keys read the values.`,
        ...steering(title, columns.length),
      },
      gridLines(axis, unit),
      cursor !== null &&
        h("div.cursor", {
          style: `left: ${(100 * cursor) / columns.length}%; width: ${100 / columns.length}%`,
        }),
      h(
        "svg",
        {
          "data-key": "drawing",
          viewBox: `0 0 ${columns.length} 100`,
          preserveAspectRatio: "none",
          "aria-hidden": "true",
        },
        series.map((one) =>
          h(
            "g",
            { class: one.kind },
            one.shape === "bar" ? bar(one, bars, axis) : curve(one, axis),
          ),
        ),
      ),
      columns.map(({ tick }, index) => tick && xTick(tick, (index + 0.5) / columns.length)),
    ),
    h(
      "figcaption.legend",
      { "aria-live": cursor === null ? "off" : "polite" },
      series.map((one) =>
        h(
          "span.key",
          { class: `${one.kind} ${one.shape} ${one.below ? "below" : ""}` },
          one.name,
          cursor !== null && h("b", format(one.values[cursor])),
        ),
      ),
      cursor !== null && h("b.when", columns[cursor].label),
    ),
  );
}

export const xTick = (text, position) =>
  h("span.x-tick", { style: `left: ${100 * position}%` }, text);

/** Round steps that cover `low` to `high`, and `y` from a value to 0 (top) .. 100 (bottom). */
export function scale(low, high, count = 4) {
  const rough = (high - low || 1) / count;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const [first, last] = [Math.floor(low / step), Math.max(1, Math.ceil(high / step))];
  const ticks = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
  return { ticks, step, y: (value) => (100 * (last - value / step)) / (last - first) };
}

export function gridLines({ ticks, step, y }, unit) {
  const [divisor, prefix] = ticks.at(-1) >= 1000 ? [1000, "k"] : [1, ""];
  const label = (tick) =>
    number(tick / divisor, Math.max(0, -Math.floor(Math.log10(step / divisor))));
  return h(
    "div.rules",
    { "aria-hidden": "true" },
    h("span.unit", prefix + unit),
    ticks.map((tick) =>
      h(
        "div.rule",
        { class: tick === 0 && "zero", style: `top: ${y(tick)}%` },
        h("span", label(tick)),
      ),
    ),
  );
}

function verticalAxis(series, count, least) {
  const bars = series.filter((one) => one.shape === "bar");
  const ends = series.filter((one) => one.shape !== "bar").flatMap((one) => one.values);
  for (let index = 0; index < count; index++) {
    ends.push(
      stacked(
        bars.filter((one) => one.below),
        index,
      ),
      stacked(
        bars.filter((one) => !one.below),
        index,
      ),
    );
  }
  return scale(Math.min(0, ...ends), Math.max(least, ...ends), 5);
}

const stacked = (bars, index) =>
  sum(bars, (one) => (one.values[index] ?? 0) * (one.below ? -1 : 1));

function bar(one, bars, { y }) {
  const under = bars.slice(0, bars.indexOf(one)).filter((other) => other.below === one.below);
  const boxes = one.values.map((value, index) => {
    const [base, top] = [stacked(under, index), stacked([...under, one], index)];
    return value ? `M${index + 0.14} ${y(base)}h0.72V${y(top)}h-0.72z` : "";
  });
  return h("path.bar", { class: one.below && "below", d: boxes.join("") });
}

function curve({ shape, values }, { y }) {
  const runs = [];
  values.forEach((value, index) => {
    if (value == null) return;
    if (values[index - 1] == null) runs.push([]);
    runs.at(-1).push([index + 0.5, y(value)]);
  });
  const filled = (run) => `${smooth(run)}V${y(0)}H${run[0][0]}z`;
  return [
    ["area", "ghost"].includes(shape) &&
      h("path.fill", { class: shape, d: runs.map(filled).join("") }),
    h("path.stroke", { class: shape, d: runs.map(smooth).join("") }),
    ["area", "line"].includes(shape) &&
      runs.length > 0 &&
      h("path.stroke.tip", { d: `M${runs.at(-1).at(-1)}h0.001` }),
  ];
}

/** A curve through the points that never overshoots them, so it shows no power that was not there. */
function smooth(points) {
  const rise = (index) => (points[index + 1]?.[1] ?? NaN) - (points[index]?.[1] ?? NaN);
  const slopes = points.map((_, index) => {
    const [before, after] = [rise(index - 1), rise(index)];
    return before * after > 0 ? (2 * before * after) / (before + after) : 0;
  });
  const spans = points
    .slice(1)
    .map(
      ([x, y], index) =>
        `C${x - 2 / 3} ${points[index][1] + slopes[index] / 3} ${x - 1 / 3} ${y - slopes[index + 1] / 3} ${x} ${y}`,
    );
  return `M${points[0]}${spans.join("")}h0`;
}

function steering(title, count) {
  const move = (index) => {
    if (index === null) cursors.delete(title);
    else cursors.set(title, clamp(index, 0, count - 1));
    redraw();
  };
  const point = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    move(Math.floor((count * (event.clientX - box.left)) / box.width));
  };
  return {
    onpointerdown: point,
    onpointermove: point,
    onpointerleave: (event) => event.pointerType === "mouse" && move(null),
    onblur: () => move(null),
    onkeydown(event) {
      const at = cursors.get(title);
      const targets = {
        ArrowLeft: (at ?? count) - 1,
        ArrowRight: (at ?? -1) + 1,
        Home: 0,
        End: count,
        Escape: null,
      };
      if (!(event.key in targets)) return;
      event.preventDefault();
      move(targets[event.key]);
    },
  };
}
