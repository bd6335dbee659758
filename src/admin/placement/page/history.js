// Plots of the latest hour, day or week, and its events.

/** @import { History, Point } from "./responses.js" */
import { updateChildren } from "./lists.js";
import { renderPlot } from "./plots.js";
import { createElement, decodePath, findElement, formatBitrate, formatCountWithNoun, formatDuration, formatPercent, formatSize, formatTime, setText, sum } from "./text.js";

/**
 * @typedef {object} Measure
 * @property {(point: Point, seconds: number) => number | null} getValue
 * @property {(value: number) => string} formatValue
 * @property {(points: Point[]) => string} formatTotal
 * @property {number} [top]
 */

/** @type {(points: Point[], value: "delay_seconds" | "hit_share", weight: "starts" | "requests") => number} */
const computeWeightedMean = (points, value, weight) =>
  sum(points.map((point) => (point[value] ?? 0) * point[weight])) / sum(points.map((point) => point[weight]));

/** @type {Record<string, Measure>} */
const MEASURES = {
  waits: {
    getValue: (point) => point.delay_seconds,
    formatValue: formatDuration,
    formatTotal: (points) => `${formatDuration(computeWeightedMean(points, "delay_seconds", "starts"))} on average`,
  },
  backhaul: {
    getValue: (point, seconds) => (8 * point.origin_bytes) / seconds,
    formatValue: formatBitrate,
    formatTotal: (points) => `${formatSize(sum(points.map((point) => point.origin_bytes)))} overall`,
  },
  hits: {
    getValue: (point) => point.hit_share,
    formatValue: formatPercent,
    formatTotal: (points) => `${formatPercent(computeWeightedMean(points, "hit_share", "requests"))} overall`,
    top: 1,
  },
};
/** @type {Record<string, string>} */
const KINDS = { node_down: "down", node_up: "up", start: "started", stop: "stopped" };
const MAX_LISTED_EVENTS = 200;
const MIN_STEPS = 12;

/** @type {History | undefined} */
let currentHistory;
/**
 * How far across the plots the pointer is, from 0 to 1.
 * @type {number | null}
 */
let pointer = null;

for (const box of findElement("#history").querySelectorAll(".canvas")) {
  /** @type {(event: Event) => void} */
  const trackPointer = (event) => {
    const { left, width } = box.getBoundingClientRect();
    pointer = event instanceof PointerEvent && event.type !== "pointerleave" ? (event.clientX - left) / width : null;
    updateCaptions();
  };
  for (const type of ["pointermove", "pointerdown", "pointerleave"]) box.addEventListener(type, trackPointer);
}

/** @type {(history: History) => number} */
const countSteps = ({ from, to, step_seconds: step }) => Math.floor((to - from) / step) + 1;
/**
 * The latest step has not ended.
 * @type {(history: History, measure: Measure, point: Point) => number | null}
 */
const getValueAt = ({ to, step_seconds: step }, measure, point) =>
  measure.getValue(point, Math.max(1, Math.min(step, to + 1 - point.time)));

/**
 * Starts the plots at the first data point, if that is later than `from`.
 * @type {(history: History) => History}
 */
function trimHistory(history) {
  const { from, to, step_seconds: step, points, events } = history;
  const first = Math.min(to - MIN_STEPS * step, points[0]?.time ?? to, events.at(-1)?.time ?? to);
  return { ...history, from: Math.max(from, first - (first % step)) };
}

/** @type {(response: History, period: string) => void} */
export function showHistory(response, period) {
  const history = (currentHistory = trimHistory(response));
  const { from, points, events, step_seconds: step, unreached } = history;
  for (const button of findElement("#periods").querySelectorAll("button")) button.ariaPressed = String(button.value === period);
  const marks = events.slice(0, MAX_LISTED_EVENTS).map(({ time }) => (time - from) / step);
  for (const [id, measure] of Object.entries(MEASURES)) {
    const known = points.filter((point) => getValueAt(history, measure, point) !== null);
    const values = known.map((point) => getValueAt(history, measure, point) ?? 0);
    const top = measure.top ?? Math.max(0, ...values);
    /** @type {[number, number][]} */
    const columns = known.map((point, index) => [(point.time - from) / step, values[index] / (top || 1)]);
    const figure = findElement(`#${id}`);
    const drawn = renderPlot(countSteps(history), columns, findElement("h3", figure).innerText, marks);
    updateChildren(findElement(".canvas", figure), [drawn]);
    setText(findElement(".top", figure), known.length ? measure.formatValue(top) : "");
    setText(findElement(".from", figure), formatTime(from));
  }
  updateCaptions();
  const unreachedNote = unreached.length ? `, without ${unreached.join(", ")}` : "";
  setText(findElement("#steps"), `in steps of ${formatDuration(step)}${unreachedNote}`);
  const lines = events.slice(0, MAX_LISTED_EVENTS).map(({ time, kind, node, text }) => {
    const what = createElement("b", kind === "node_down" ? "bad" : "", KINDS[kind] ?? kind);
    return createElement(
      "div",
      "event",
      createElement("time", "quiet", formatTime(time)),
      createElement("span", "", node, " ", what),
      createElement("span", "", decodePath(text)),
    );
  });
  const earlier = events.length - lines.length;
  if (earlier) lines.push(createElement("p", "quiet", `/admin/history has ${formatCountWithNoun(earlier, "earlier event")}.`));
  updateChildren(findElement("#events"), lines.length ? lines : [createElement("p", "quiet", "No events in this period.")]);
}

/** Shows above each plot its value for the step under the pointer, or for the whole period. */
function updateCaptions() {
  if (!currentHistory) return;
  const { from, points, step_seconds: step } = currentHistory;
  const stepCount = countSteps(currentHistory);
  const time = pointer === null ? null : from + step * Math.min(Math.floor(pointer * stepCount), stepCount - 1);
  const point = points.find((point) => point.time === time);
  for (const [id, measure] of Object.entries(MEASURES)) {
    const value = point ? getValueAt(currentHistory, measure, point) : null;
    const overall = points.some((point) => measure.getValue(point, step) !== null) ? measure.formatTotal(points) : "no traffic";
    const pointed = time !== null && `${value === null ? "no data" : measure.formatValue(value)} at ${formatTime(time)}`;
    setText(findElement(`#${id} output`), pointed || overall);
  }
}
