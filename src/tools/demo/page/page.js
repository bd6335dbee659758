// @ts-check
// Wires the form to the player, and draws what it and the simulated viewers measure.

import { play } from "./player.js";

/** @typedef {import("./player.js").Source} Source */
/** @typedef {{origin: string, nodes: {name: string, url: string}[], titles: string[]}} Setup */
/**
 * @typedef {{number: number, starts: number, delay_seconds: number | null, backhaul: number | null}} WindowStats
 */

const MAX_STARTS = 6;
/** The manifest, the init data and the first segment. */
const OBJECTS_TO_FIRST_FRAME = 3;
/** @type {Source[]} */
const FARTHEST_FIRST = ["origin", "sibling", "store"];

const titles = getElement("title", HTMLSelectElement);
const servers = getElement("server", HTMLSelectElement);
const problem = getElement("problem", HTMLElement);
const trend = getElement("trend", HTMLElement);
let playing = new AbortController();

/**
 * @template T
 * @param {string} id
 * @param {new () => T} kind
 */
function getElement(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {number} milliseconds */
function formatTime(milliseconds) {
  return `${Math.round(milliseconds)} ms`;
}

/** @param {number} share */
function formatPercent(share) {
  return `${Math.round(100 * share)}%`;
}

/** @param {[text: string, style?: string][]} cells */
function createRow(cells) {
  const row = document.createElement("tr");
  for (const [textContent, className = ""] of cells) {
    Object.assign(row.insertCell(), { textContent, className });
  }
  return row;
}

/** @param {string} name */
async function fetchState(name) {
  const response = await fetch(`/demo/${name}.json`);
  if (!response.ok) throw new Error(`${name}.json got status ${response.status}`);
  return response.json();
}

async function startPlayback() {
  playing.abort();
  playing = new AbortController();
  const { signal } = playing;
  const [title, serverName] = [titles.value, servers.selectedOptions[0].text];
  const objects = getElement("objects", HTMLElement);
  const firstFrame = getElement("first-frame", HTMLElement);
  objects.replaceChildren();
  firstFrame.textContent = "…";
  problem.textContent = "";

  /** @type {Source[]} */
  const sources = [];
  const url = new URL(`/titles/${title}/manifest.mpd`, servers.value);
  try {
    await play(getElement("video", HTMLVideoElement), url, signal, {
      fetched({ name, source, bytes, milliseconds }) {
        sources.push(source);
        const size = `${(bytes / 1000).toFixed(1)} kB`;
        objects.append(
          createRow([[name], [source, source], [size, "number"], [formatTime(milliseconds), "number"]]),
        );
      },
      firstFrame(milliseconds) {
        firstFrame.textContent = formatTime(milliseconds);
        const needed = sources.slice(0, OBJECTS_TO_FIRST_FRAME);
        const source = FARTHEST_FIRST.find((source) => needed.includes(source)) ?? "origin";
        recordStart(createRow([[title], [serverName], [source, source], [formatTime(milliseconds), "number"]]));
      },
    });
  } catch (error) {
    if (signal.aborted) return;
    firstFrame.textContent = "–";
    problem.textContent = `Could not play ${title}: ${error instanceof Error ? error.message : error}.`;
  }
}

/** @param {HTMLTableRowElement} row */
function recordStart(row) {
  const starts = getElement("starts", HTMLElement);
  starts.prepend(row);
  starts.children[MAX_STARTS]?.remove();
  getElement("history", HTMLElement).hidden = false;
}

/**
 * @param {string} prefix Of the ids of the chart and its text.
 * @param {WindowStats[]} windows The first is the starts with no cache.
 * @param {(stats: WindowStats) => number} measure
 * @param {(value: number) => string} formatValue
 */
function drawChart(prefix, windows, measure, formatValue) {
  const values = windows.map(measure);
  const bars = windows.map(({ number, starts }, index) => {
    const bar = document.createElement("div");
    bar.style.height = `${(100 * values[index]) / Math.max(...values)}%`;
    const name = number === 0 ? "no cache" : `window ${number}`;
    bar.title = `${name}: ${formatValue(values[index])} over ${starts} starts`;
    return bar;
  });
  getElement(`${prefix}chart`, HTMLElement).replaceChildren(...bars);
  const latest = windows.findLastIndex((stats) => stats.starts > 0);
  if (latest > 0) {
    const now = `${formatValue(values[latest])} in window ${windows[latest].number}`;
    const text = `${formatValue(values[0])} with no cache (first bar), ${now}.`;
    getElement(`${prefix}trend`, HTMLElement).textContent = text;
  }
}

async function pollWindows() {
  try {
    /** @type {WindowStats[]} */
    const windows = await fetchState("windows");
    drawChart("", windows, (stats) => 1000 * (stats.delay_seconds ?? 0), formatTime);
    drawChart("backhaul-", windows, (stats) => stats.backhaul ?? 0, formatPercent);
  } catch {
    trend.textContent = "The demo is not answering. Run closer demo again, then reload.";
  }
  setTimeout(pollWindows, 1000);
}

pollWindows();
/** @type {Setup} */
const setup = await fetchState("setup");
titles.append(...setup.titles.map((title, rank) => new Option(`${rank + 1}. ${title}`, title)));
servers.append(
  ...setup.nodes.map(({ name, url }) => new Option(`node ${name}`, url)),
  new Option("no cache", setup.origin),
);
getElement("choice", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  startPlayback();
});
getElement("play", HTMLButtonElement).disabled = false;
