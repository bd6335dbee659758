// Connects the controls to the admin API requests. The search and the band are kept in the URL.

/** @import { History, Titles, View } from "./responses.js" */
import { showExplanation } from "./explanation.js";
import { showFigures } from "./figures.js";
import { showHistory } from "./history.js";
import { getExplainTarget, PAGE_SIZE } from "./lists.js";
import { onColumnSelected, showMap } from "./map.js";
import { showOrigins } from "./origins.js";
import { createPoller, polling, reportProblem, requestJson } from "./poller.js";
import { findElement, formatCount, setText } from "./text.js";
import { showTitles } from "./titles.js";
import { showBands, showUnits, showWarmed } from "./units.js";

const SEARCH_DEBOUNCE_MS = 150;
const HOUR_SECONDS = 3600;

const urlParameters = new URLSearchParams(location.search);
const titles = { q: urlParameters.get("q") ?? "", sort: "origin_bytes", offset: 0 };
/** Units are listed only once a band or a column of the map is chosen. */
const units = { band: urlParameters.get("band") ?? "", offset: 0, limit: urlParameters.has("band") ? PAGE_SIZE : 0 };
/** Defaults to a day, or to an hour if there is no older data. */
let period = "";

const refreshPlacement = createPoller("placement", () => ({ ...units, summary: true }), showPlacement, { intervalMs: 2000 });
const refreshTitles = createPoller("titles", () => ({ ...titles, limit: PAGE_SIZE }), listTitles, { intervalMs: 2000, isAdaptive: true });
const refreshHistory = createPoller("history", () => ({ period: period || "1day" }), drawHistory, { intervalMs: 5000 });
const refreshAll = () => [refreshPlacement, refreshTitles, refreshHistory].forEach((refresh) => refresh());

/** @type {(view: View) => void} */
function showPlacement(view) {
  if (view.offset > 0 && view.units.length === 0) return changeUnits({ offset: 0 });
  document.title = `${view.node} · placement · closer`;
  setText(findElement("#context"), `seen from ${view.node} · plan ${formatCount(view.window)} (${view.digest.slice(0, 8)})`);
  showFigures(view);
  showMap(view);
  showOrigins(view);
  showWarmed(view);
  showBands(view, units.band);
  showUnits(view, units.limit > 0);
}

/** @type {(response: Titles) => void} */
function listTitles(response) {
  if (response.offset > 0 && response.titles.length === 0) return changeTitles({ offset: 0 });
  showTitles(response, titles.sort, Boolean(titles.q));
}

/** @type {(history: History) => void} */
function drawHistory(history) {
  period ||= [...history.points, ...history.events].some(({ time }) => time < history.to - HOUR_SECONDS) ? "1day" : "1h";
  if (period === "1h" && history.to - history.from > 2 * HOUR_SECONDS) refreshHistory();
  else showHistory(history, period);
}

/** @type {(changes: Partial<typeof titles>, delayMs?: number) => void} */
function changeTitles(changes, delayMs) {
  Object.assign(titles, changes);
  saveQueryInUrl();
  refreshTitles(delayMs);
}

/** @type {(changes: Partial<typeof units>) => void} */
function changeUnits(changes) {
  Object.assign(units, changes);
  saveQueryInUrl();
  refreshPlacement();
}

function saveQueryInUrl() {
  const kept = new URLSearchParams(Object.entries({ q: titles.q, band: units.band }).filter(([, text]) => text));
  history.replaceState(null, "", kept.size ? `?${kept}` : location.pathname);
}

/** @type {(selector: string, type: string, listener: (event: Event) => unknown) => void} */
const on = (selector, type, listener) => findElement(selector).addEventListener(type, listener);
/** @type {(selector: string, choose: (value: string) => unknown) => void} */
const onChoice = (selector, choose) =>
  on(selector, "click", ({ target }) => {
    const value = target instanceof Element && target.closest("button")?.value;
    if (value) choose(value);
  });
/** @type {(list: string, changePage: (step: number) => void) => void} */
function onPaging(list, changePage) {
  for (const [selector, step] of Object.entries({ [`${list} .previous`]: -PAGE_SIZE, [`${list} .next`]: PAGE_SIZE })) {
    on(selector, "click", () => findElement(selector).ariaDisabled !== "true" && changePage(step));
  }
}
/** @type {(url?: string) => unknown} */
const openExplanation = (url) => url && showExplanation(url, requestJson("explain", { url }));
const search = /** @type {HTMLInputElement} */ (findElement("#search"));

search.value = titles.q;
on("#search", "input", () => changeTitles({ q: search.value, offset: 0 }, SEARCH_DEBOUNCE_MS));
on("#find", "submit", (event) => {
  event.preventDefault();
  const text = search.value.trim();
  const first = getExplainTarget(document.querySelector("#titles tbody button"));
  if (text) openExplanation(/^(\/|https?:\/\/)/i.test(text) ? text : (first ?? `/${text}`));
  else search.focus();
});
onChoice("#sort", (sort) => changeTitles({ sort, offset: 0 }));
onPaging("#titles", (step) => changeTitles({ offset: Math.max(0, titles.offset + step) }));
onChoice("#periods", (chosen) => {
  period = chosen;
  refreshHistory();
});
onChoice("#bands", (band) =>
  changeUnits(band === units.band ? { band: "", offset: 0, limit: 0 } : { band, offset: 0, limit: PAGE_SIZE }),
);
onColumnSelected((offset) => changeUnits({ band: "", offset, limit: PAGE_SIZE }));
onPaging("#units", (step) => changeUnits({ offset: Math.max(0, units.offset + step) }));
on("#hide", "click", () => changeUnits({ band: "", offset: 0, limit: 0 }));
on("body", "click", ({ target }) => openExplanation(getExplainTarget(target)));
for (const list of ["#titles tbody", "#units tbody"]) on(list, "pointerdown", () => (polling.pressing = true));
for (const type of ["pointerup", "pointercancel", "contextmenu"]) addEventListener(type, () => (polling.pressing = false));
on("#pause", "click", () => {
  polling.paused = !polling.paused;
  setText(findElement("#pause"), polling.paused ? "Resume" : "Pause");
  refreshAll();
});
on("#replan", "click", async () => {
  reportProblem("replan", await requestJson("replan", {}, "POST").then(() => "", (error) => `No new plan: ${error.message}.`));
  refreshPlacement();
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target === search || document.querySelector("dialog[open]")) return;
  event.preventDefault();
  search.select();
});
document.addEventListener("visibilitychange", () => !document.hidden && !polling.paused && refreshAll());

refreshAll();
