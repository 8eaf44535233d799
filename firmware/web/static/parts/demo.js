// The demo's controls: upset the simulated world, and watch the sites respond.

import { address, request } from "../lib/api.js";
import { h, redraw } from "../lib/dom.js";
import { number, power } from "../lib/format.js";
import { live } from "../lib/live.js";
import { icon } from "./icons.js";

let draggedW = null;
let failure = null;

async function change(body) {
  try {
    await request(address("demo"), { method: "POST", body });
    Object.assign(live.status.demo, body); // at once, ahead of the next status
    failure = null;
  } catch (error) {
    failure = error.message;
  }
  draggedW = null;
  redraw();
}

export function demoBar(demo) {
  const toggle = (name, label, pressed, body) =>
    h(
      "button.button",
      { "aria-pressed": String(pressed), onclick: () => change(body) },
      icon(name),
      label,
    );
  const sizeW = draggedW ?? demo.transformer_w;
  return h(
    "section.demo",
    { "aria-label": "Demo controls" },
    h(
      "p",
      { role: "status" },
      failure ?? [h("b", "Demo"), ` at ${number(demo.speed)}× speed. Try it:`],
    ),
    toggle("shade", "Shade a panel", demo.shade, { shade: !demo.shade }),
    toggle("cloud", "Pass a cloud", demo.cloud, { cloud: !demo.cloud }),
    toggle("cut", "Cut the network", !demo.network, { network: !demo.network }),
    h(
      "label.slider",
      "Transformer",
      h("input", {
        type: "range",
        min: 0,
        max: demo.transformer_full_w,
        step: 500,
        value: sizeW,
        "aria-valuetext": power(sizeW),
        oninput(event) {
          draggedW = event.target.valueAsNumber;
          redraw();
        },
        onchange: (event) => change({ transformer_w: event.target.valueAsNumber }),
      }),
      h("output", power(sizeW)),
    ),
  );
}
