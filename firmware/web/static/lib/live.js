// The newest status, kept current by the server's event stream.

import { address, request } from "./api.js";
import { redraw } from "./dom.js";

const STALE_S = 6;
const RECONNECT_MS = 2000;
export const RECENT_FRAMES = 120;

export const live = { status: null, recent: [], needsToken: false, error: null };

let stream = null;
let heardMs = 0;
let connectedMs = 0;

/** Seconds since the last status, once that is too long ago to trust; else null. */
export function silenceS() {
  const seconds = (performance.now() - heardMs) / 1000;
  return live.status && seconds > STALE_S ? seconds : null;
}

/** How long fetched history stays good. The demo's day passes in minutes. */
export const historyAgeS = () => (live.status.demo ? 3 : 60);

export function follow() {
  connect();
  // A hidden tab gives its connection back: browsers allow only six to one server.
  document.addEventListener("visibilitychange", () => (document.hidden ? hangUp() : connect()));
  setInterval(() => {
    if (document.hidden || live.needsToken) return;
    const quietMs = performance.now() - Math.max(heardMs, connectedMs);
    if (quietMs > (stream ? STALE_S * 1000 : RECONNECT_MS)) connect();
    if (silenceS()) redraw();
  }, 1000);
}

function connect() {
  hangUp();
  connectedMs = performance.now();
  stream = new EventSource(address("events"));
  stream.onmessage = (event) => receive(JSON.parse(event.data));
  stream.onerror = () => {
    hangUp();
    // A stream cannot say why it ended, so ask plainly.
    request(address("status")).then(receive, (error) => {
      if (error.status === 401) Object.assign(live, { status: null, recent: [], needsToken: true });
      live.error = error.message;
      redraw();
    });
  };
}

function hangUp() {
  stream?.close();
  stream = null;
}

function receive(status) {
  status.heardUtcS = Date.now() / 1000;
  const recent = silenceS() ? [] : live.recent.slice(1 - RECENT_FRAMES);
  Object.assign(live, { status, recent: [...recent, status], needsToken: false, error: null });
  heardMs = performance.now();
  redraw();
}
