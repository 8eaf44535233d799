// The HTTP API. Addresses are relative, so the dashboard also works under a proxy's sub-path.

import { redraw } from "./dom.js";

const TIMEOUT_MS = 10_000;
const RETRY_MS = 3000;
const MAX_CACHED = 40;
const cached = new Map();

export function address(route, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  return given.length ? `api/${route}?${new URLSearchParams(given)}` : `api/${route}`;
}

/** The answer's JSON. A refusal is thrown, with the server's own words and its `status`. */
export async function request(url, { method = "GET", body } = {}) {
  const response = await fetch(url, {
    method,
    headers: body ? { "Content-Type": "application/json" } : {},
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw new Error("Fairsun cannot be reached. Check the connection and try again.");
  });
  const answer = await response.json().catch(() => null);
  if (response.ok) return answer;
  const error = new Error(answer?.error ?? `The server answered ${response.status}.`);
  throw Object.assign(error, { status: response.status });
}

/** `{data, error}` as last fetched. Fetches again when that is too old, then redraws. */
export function resource(url, maxAgeS) {
  const entry = cached.get(url) ?? { dueMs: 0 };
  cached.delete(url);
  cached.set(url, entry);
  if (cached.size > MAX_CACHED) cached.delete(cached.keys().next().value);
  if (performance.now() >= entry.dueMs) refresh(url, entry, maxAgeS * 1000);
  return entry;
}

async function refresh(url, entry, maxAgeMs) {
  entry.dueMs = Infinity;
  try {
    Object.assign(entry, { data: await request(url), error: null });
  } catch (error) {
    entry.error = error.message;
    // Without a connection the whole page is marked as old, and may keep what it has.
    if (error.status && error.status !== 429) entry.data = null;
  }
  entry.dueMs = performance.now() + (entry.error ? RETRY_MS : maxAgeMs);
  redraw();
}
