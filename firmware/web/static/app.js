// The frame around the pages: which are on offer, which is open, and whether its data is fresh.

import { timeAt } from "./lib/calendar.js";
import { h, patch, redraw } from "./lib/dom.js";
import { duration } from "./lib/format.js";
import { follow, live, silenceS } from "./lib/live.js";
import { currentRoute, linkTo } from "./lib/route.js";
import { restoreTheme, switchTheme } from "./lib/theme.js";
import { benchPage } from "./pages/bench.js";
import { gridPage } from "./pages/grid.js";
import { ownerPage } from "./pages/owner.js";
import { signInPage, signOut } from "./pages/sign-in.js";
import { sitePage } from "./pages/site.js";
import { banner, empty, picker } from "./parts/blocks.js";
import { demoBar } from "./parts/demo.js";
import { icon } from "./parts/icons.js";

function pagesOnOffer(status, site) {
  const { role } = status;
  const hasConverter = site?.arrays.some(({ kind }) => kind === "converter");
  const hasLimits = status.coordinator || site?.grid || site?.operator;
  return [
    site && role !== "owner" && { id: "site", name: "Site", symbol: "sun", draw: sitePage },
    site &&
      role !== "viewer" && {
        id: "owner",
        name: role === "owner" ? "My share" : "Owners",
        symbol: "home",
        draw: ownerPage,
      },
    hasConverter &&
      role === "admin" && { id: "bench", name: "Bench", symbol: "bench", draw: benchPage },
    hasLimits && { id: "grid", name: "Grid", symbol: "grid", draw: gridPage },
  ].filter(Boolean);
}

function view() {
  const { status } = live;
  if (live.needsToken) return [topBar(), h("main", signInPage())];
  if (!status) return [topBar(), h("main", empty(live.error ?? "Connecting…"))];
  const route = currentRoute();
  const site = status.sites.find(({ name }) => name === route.site) ?? status.sites[0];
  const pages = pagesOnOffer(status, site);
  const page = pages.find(({ id }) => id === route.page) ?? pages[0];
  if (!page) return [topBar(), h("main", empty("Fairsun is starting…"))];
  const staleWords = staleness(site);
  const siteNames = status.sites.map(({ name }) => name);
  const sitePicker = picker("Site", siteNames, site?.name, (name) =>
    linkTo(page.id, { site: name }),
  );
  document.title = `${page.name} · ${site?.name ?? status.coordinator.name} · Fairsun`;
  return [
    topBar(pages.length > 1 && tabs(pages, page, route), clock(site, staleWords)),
    h("div", status.demo && demoBar(status.demo)),
    h(
      "div",
      { role: "alert" },
      staleWords && banner("fault", staleWords),
      site?.dry_run &&
        banner("plain", "Dry run: Fairsun reads the devices and commands none of them."),
    ),
    h(
      "main",
      { class: staleWords && "stale", "data-key": page.id },
      page.draw({ status, site, route, sitePicker }),
    ),
  ];
}

function staleness(site) {
  if (silenceS()) return "No word from Fairsun. These figures are old; trying to reconnect.";
  return site?.stale
    ? "The controller has stopped reporting. These figures are old; see its log."
    : null;
}

function clock(site, stale) {
  const now = site ? timeAt(site.utc_s, site.timezone) : "";
  const words = stale ? `${duration((silenceS() ?? 0) + (site?.age_s ?? 0))} old` : `Live ${now}`;
  return h("time.chip.clock", { class: stale ? "fault" : "ok" }, words);
}

function tabs(pages, open, route) {
  return h(
    "nav.tabs",
    { "aria-label": "Pages" },
    pages.map(({ id, name, symbol }) =>
      h(
        "a",
        { href: linkTo(id, { site: route.site }), "aria-current": id === open.id && "page" },
        icon(symbol),
        name,
      ),
    ),
  );
}

function topBar(navigation, state) {
  const tool = (label, name, onclick) =>
    h("button.button.bare", { "aria-label": label, title: label, onclick }, icon(name));
  return h(
    "header.top",
    h("span.brand", h("img", { src: "icon.svg", alt: "" }), "Fairsun"),
    navigation,
    h(
      "div.tools",
      state,
      tool("Switch between light and dark", "theme", switchTheme),
      live.status?.signed_in && tool("Sign out", "leave", signOut),
    ),
  );
}

let drawPending = false;
addEventListener("redraw", () => {
  if (drawPending) return;
  drawPending = true;
  requestAnimationFrame(() => {
    drawPending = false;
    patch(document.getElementById("app"), h("div", { id: "app" }, view()));
  });
});
addEventListener("hashchange", () => {
  scrollTo(0, 0);
  redraw();
});

restoreTheme();
follow();
redraw();
