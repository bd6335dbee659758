// A row for each node: its health and disk usage, then its units from the most popular to the least.

/** @import { Member, NodeSummary, State, View } from "./responses.js" */
import { createElement, findElement, formatCount, formatCountWithNoun, formatDuration, formatSize, setText, sum } from "./text.js";

/** @type {State[]} */
const STATES = ["held", "awaited", "extra"];
const map = findElement("#map");
/** @type {View} */
let currentView;
/**
 * The column under the pointer or the keyboard.
 * @type {number | null}
 */
let column = null;
/** The keyboard selected `column`, so it stays selected when the page scrolls away under the pointer. */
let isByKey = false;

/** @type {(view: View) => void} */
export function showMap(view) {
  currentView = view;
  const { columns } = view.summary;
  map.replaceChildren(...view.nodes.map(renderNodeRow), ...(columns.length > 1 ? [renderAxis(columns)] : []));
  highlightColumn(column);
}

/**
 * Calls `jump` with the offset of a chosen column's first unit.
 * @type {(jump: (offset: number) => void) => void}
 */
export function onColumnSelected(jump) {
  const choose = () => column !== null && jump(currentView.summary.columns[column]);
  /** @type {(event: Event) => void} */
  const trackPointer = ({ target }) => {
    isByKey = false;
    const cell = target instanceof Element ? target.closest(".cells > *") : null;
    highlightColumn(cell?.parentNode ? [...cell.parentNode.children].indexOf(cell) : null);
  };
  map.addEventListener("pointermove", trackPointer);
  map.addEventListener("pointerleave", () => isByKey || highlightColumn(null));
  map.addEventListener("blur", () => highlightColumn(null));
  // Not `click`, which is lost when a poll replaces the cell between press and release.
  map.addEventListener("pointerup", (event) => {
    trackPointer(event);
    if (event.button === 0) choose();
  });
  map.addEventListener("keydown", (event) => {
    const at = column ?? -1;
    const to = { ArrowLeft: Math.max(0, at - 1), ArrowRight: at + 1, Home: 0, End: Infinity }[event.key];
    if (to === undefined && event.key !== "Enter") return;
    event.preventDefault();
    isByKey = true;
    if (to === undefined) choose();
    else highlightColumn(to);
  });
}

/** @type {(node: Member) => HTMLElement} */
function renderNodeRow(node) {
  const nodeSummary = node.alive ? currentView.summary.nodes[node.name] : undefined;
  const [className, label] = getNodeBadge(node);
  const name = createElement("div", "name", createElement("b", "", node.name), createElement("span", `badge ${className}`, label));
  const about = createElement("div", "about", name);
  if (node.alive) {
    const fill = createElement("i", "");
    fill.style.width = `${Math.min(100, (100 * node.stored_bytes) / node.capacity_bytes)}%`;
    const facts = [`${formatSize(node.stored_bytes)} of ${formatSize(node.capacity_bytes)}`];
    if (nodeSummary) facts.push(formatCountWithNoun(nodeSummary.units_held, "unit"));
    if (node.moves_pending) facts.push(formatCountWithNoun(node.moves_pending, "pending transfer"));
    about.append(createElement("div", "fill", fill), createElement("small", "quiet", facts.join(" · ")));
    about.title = `${formatSize(node.planned_bytes)} planned${nodeSummary ? `; version ${nodeSummary.version}` : ""}`;
    const differences = node.different_settings.join(", ");
    if (differences) about.append(createElement("small", "bad", `differs in ${differences}`));
  }
  const row = createElement("div", "line", about, renderCells(node, nodeSummary));
  row.dataset.node = node.name;
  return row;
}

/** @type {(node: Member) => [className: string, label: string]} */
function getNodeBadge(node) {
  if (!node.alive) return ["bad", "down"];
  if (node.draining) return ["wary", "drained"];
  if (node.name === currentView.node) return ["good", "this node"];
  if (node.agrees === null) return ["", "between plans"];
  return node.agrees ? ["good", "in sync"] : ["bad", "out of sync"];
}

/** @type {(node: Member, nodeSummary?: NodeSummary) => HTMLElement} */
function renderCells(node, nodeSummary) {
  const { columns } = currentView.summary;
  if (!node.alive) return createElement("p", "blank bad", `Excluded from the cluster: ${node.problem}`);
  if (!nodeSummary) return createElement("p", "blank", "The status request to this node failed or timed out.");
  if (columns.length < 2) return createElement("p", "blank", "Nothing is planned yet.");
  const cells = columns.slice(1).map((end, at) => {
    const parts = STATES.filter((state) => nodeSummary.map[state][at]).map((state) => {
      const part = createElement("i", state);
      part.style.height = `${(100 * nodeSummary.map[state][at]) / (end - columns[at])}%`;
      return part;
    });
    return createElement("div", "", ...parts);
  });
  const element = createElement("div", "cells", ...cells);
  element.role = "img";
  element.ariaLabel = describeCopies((state) => sum(nodeSummary.map[state]));
  return element;
}

/** @type {(total: (state: State) => number) => string} */
function describeCopies(total) {
  const [held, awaited, extra] = STATES.map((state) => formatCount(total(state)));
  return `${held} planned and cached, ${awaited} planned and not cached, ${extra} cached outside the plan`;
}

/** @type {(columns: number[]) => HTMLElement} */
function renderAxis(columns) {
  const last = columns.length - 1;
  const marks = [...new Set([0, 1, 2, 3].map((quarter) => Math.floor((quarter * last) / 4)))].map((at) => {
    const mark = createElement("span", "", `#${formatCount(columns[at] + 1)}`);
    mark.style.left = `${(100 * at) / last}%`;
    return mark;
  });
  if (last > 4) marks.push(createElement("span", "end", `#${formatCount(columns[last])}`));
  return createElement("div", "line", createElement("span", ""), createElement("div", "axis quiet", ...marks));
}

/** @type {(at: number | null) => void} */
function highlightColumn(at) {
  if (!currentView) return;
  const { columns, nodes } = currentView.summary;
  column = at === null || columns.length < 2 ? null : Math.min(at, columns.length - 2);
  map.querySelectorAll(".pointed").forEach((cell) => cell.classList.remove("pointed"));
  let text = "Most popular on the left. Point at a column, or use the arrow keys; choose one to list its units.";
  if (columns.length < 2) {
    text = `Units appear once a window has closed on their views, which is every ${formatDuration(currentView.window_seconds)}.`;
  } else if (column !== null) {
    const [first, last] = [columns[column] + 1, columns[column + 1]];
    map.querySelectorAll(`.cells > :nth-child(${column + 1})`).forEach((cell) => cell.classList.add("pointed"));
    const which = first === last ? `Unit ${formatCount(first)}` : `Units ${formatCount(first)} to ${formatCount(last)}`;
    const [rows, index] = [Object.values(nodes).map((node) => node.map), column];
    text = `${which}. Copies: ${describeCopies((state) => sum(rows.map((row) => row[state][index] ?? 0)))}.`;
  }
  setText(findElement("#readout"), text);
}
