// The four summary cards.

/** @import { Member, NodeSummary, Traffic, View } from "./responses.js" */
import { findElement, formatCountWithNoun, formatDuration, formatPercent, formatSize, setText, sum } from "./text.js";

/** @typedef {{ starts: number, local: number, delay: number }} StartCounters */

const RECENT_MS = 60_000;
/**
 * What each poll of the last minute added to the nodes' counts.
 * @type {(StartCounters & { since: number })[]}
 */
let steps = [];
/** @type {Record<string, StartCounters & { at: number }>} */
let previousCounters = {};

/** @type {(view: View) => void} */
export function showFigures(view) {
  const { traffic, nodes } = view.summary;
  const recent = sumRecentCounters(nodes);
  const [period, { starts, local, delay }] = recent.starts
    ? [`in the last ${formatDuration(Math.max(1, Math.round((Date.now() - steps[0].since) / 1000)))}`, recent]
    : ["overall", toCounters(traffic)];
  const expected = view.summary.columns.at(-1) ? `${formatDuration(view.expected_delay_seconds)} expected` : "";
  const saved = traffic.delivered_bytes - traffic.origin_bytes;

  showHealth(view);
  if (starts) {
    showFigure("delay", formatDuration(delay / starts), ["at the nodes", expected].filter(Boolean).join("; "));
    showFigure("sources", formatPercent(local / starts), `of ${formatCountWithNoun(starts, "start")} ${period}`);
  } else {
    showFigure("delay", "–", expected || "nothing measured yet");
    showFigure("sources", "–", "no starts yet");
  }
  const share = saved > 0 ? `${formatPercent(saved / traffic.delivered_bytes)} of ` : "";
  const fetched = `${formatSize(traffic.origin_bytes)} fetched`;
  showFigure("saved", formatSize(Math.max(0, saved)), `${share}${formatSize(traffic.delivered_bytes)} delivered; ${fetched}`);
}

/** @type {(view: View) => void} */
function showHealth({ nodes, summary }) {
  /** @type {(test: (node: Member) => unknown) => string[]} */
  const names = (test) => nodes.filter(test).map((node) => node.name);
  const problems = Object.entries({
    down: names((node) => !node.alive),
    "out of sync": names((node) => node.agrees === false),
    "different settings": names((node) => node.alive && node.different_settings.length),
    drained: names((node) => node.alive && node.draining),
    "origin down": summary.origins.filter((origin) => origin.down_on.length).map((origin) => origin.name),
  }).filter(([, named]) => named.length);
  const healthyText = nodes.length > 1 ? "all nodes in sync" : "it has no siblings";
  const detail = problems.map(([problem, named]) => `${problem}: ${named.join(", ")}`).join("; ");
  showFigure("health", `${names((node) => node.alive).length} of ${nodes.length} up`, detail || healthyText);
  findElement("#health").classList.toggle("trouble", problems.length > 0);
}

/** @type {(traffic: Traffic) => StartCounters} */
function toCounters({ starts, delay_seconds: delay }) {
  const all = sum(Object.values(starts));
  return { starts: all, local: all - (starts.origin ?? 0), delay };
}

/**
 * Computes deltas per node, since nodes join and leave, and a crash sets a node's counters back.
 * @type {(nodes: Record<string, NodeSummary>) => StartCounters}
 */
function sumRecentCounters(nodes) {
  const at = Date.now();
  /** @type {typeof previousCounters} */
  const now = {};
  for (const [name, { traffic }] of Object.entries(nodes)) {
    const [old, latest] = [previousCounters[name], (now[name] = { ...toCounters(traffic), at })];
    if (!(latest.starts >= old?.starts)) continue;
    const [starts, local, delay] = [latest.starts - old.starts, latest.local - old.local, latest.delay - old.delay];
    steps.push({ since: old.at, starts, local, delay });
  }
  previousCounters = now;
  steps = steps.filter((step) => at - step.since <= RECENT_MS);
  /** @type {(key: keyof StartCounters) => number} */
  const total = (key) => sum(steps.map((step) => step[key]));
  return { starts: total("starts"), local: total("local"), delay: total("delay") };
}

/** @type {(id: string, value: string, detail: string) => void} */
function showFigure(id, value, detail) {
  setText(findElement(`#${id} b`), value);
  setText(findElement(`#${id} p`), detail);
}
