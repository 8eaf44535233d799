// Numbers and times in words. An unknown value is a dash, never a zero.

export const UNKNOWN = "–";
/** Smaller flows are sensor noise, and are not worth a sentence or a line. */
export const IDLE_W = 10;

export function number(value, digits = 0) {
  if (value == null) return UNKNOWN;
  const rounded = Number(value.toFixed(digits)) || 0; // no "-0"
  return rounded.toLocaleString([], {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
  });
}

export function quantity(value, unit, digits = 0) {
  return value == null ? UNKNOWN : `${number(value, digits)}\u00a0${unit}`;
}

export function scaled(value, unit) {
  const size = Math.abs(value);
  if (size < 999.5) return quantity(value, unit);
  if (size < 999_500) return quantity(value / 1e3, `k${unit}`, size < 99_950 ? 1 : 0);
  return quantity(value / 1e6, `M${unit}`, 2);
}

export const power = (watts) => scaled(watts, "W");
export const energy = (wattHours) => scaled(wattHours, "Wh");
export const percent = (part, digits = 0) =>
  quantity(part == null ? null : part * 100, "%", digits);
export const ratio = (part, whole) => (part != null && whole > 0 ? part / whole : null);
export const clamp = (value, low = 0, high = 1) => Math.min(high, Math.max(low, value));
export const sum = (items, pick) => items.reduce((total, item) => total + pick(item), 0);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function money(amount, currency) {
  if (amount == null) return UNKNOWN;
  if (!/^[A-Z]{3}$/.test(currency)) return `${number(Number(amount), 2)} ${currency ?? ""}`.trim();
  return Number(amount).toLocaleString([], { style: "currency", currency });
}

export function duration(seconds) {
  if (seconds == null) return UNKNOWN;
  if (seconds < 90) return quantity(seconds, "s");
  return seconds < 5400 ? quantity(seconds / 60, "min") : quantity(seconds / 3600, "h");
}

/** "a, b and c" */
export const inWords = (items) => new Intl.ListFormat("en-GB").format(items.filter(Boolean));
