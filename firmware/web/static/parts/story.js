// The flows in plain words. Powers are positive towards the home, and null when unknown.

import { IDLE_W, inWords, percent, power } from "../lib/format.js";

export const negated = (watts) => (watts == null ? null : -watts);

export function direction(watts, giving, taking) {
  if (watts == null) return "unknown";
  return watts >= IDLE_W ? giving : watts <= -IDLE_W ? taking : "idle";
}

export const batteryNote = (watts) => direction(watts, "discharging", "charging");
export const gridNote = (watts) => direction(watts, "importing", "exporting");

export function story({ solarW, loadW, batteryW, gridW, neighboursW, whose }) {
  if (solarW == null) return "The solar output is unknown.";
  if (loadW == null) return `The sun is giving ${power(solarW)}.`;
  const others = [
    ["the battery", batteryW],
    ["neighbours", neighboursW],
    ["the grid", gridW],
  ];
  const giving = inWords(others.map(([name, watts]) => watts >= IDLE_W && name));
  const taking = inWords(others.map(([name, watts]) => watts <= -IDLE_W && name));
  if (solarW < IDLE_W)
    return giving ? `No sun: power comes from ${giving}.` : "No sun, and nothing is in use.";
  if (solarW < loadW - IDLE_W && giving) {
    return `The sun covers ${percent(solarW / loadW)} of ${whose}; the rest comes from ${giving}.`;
  }
  return `The sun covers ${whose}${taking ? `; the rest goes to ${taking}` : ""}.`;
}
