// Cache coverage of a title: a bar for each rendition, with a lane for each node, under the
// viewer retention curve.

/** @import { Bar, Stored, Viewers } from "./responses.js" */
import { renderPlot } from "./plots.js";
import { createElement, decodePath, formatBitrate, formatCountWithNoun, formatPercent, formatSize } from "./text.js";

/** @type {(stored: Stored, viewers: Viewers | null) => HTMLElement} */
export function renderCoverage({ share, renditions }, viewers) {
  const nodes = [...new Set(renditions.flatMap((bar) => Object.keys(bar.nodes)))].sort();
  const legend = nodes.map((node, index) =>
    createElement("li", "", applyNodeColor(createElement("i", ""), index, nodes.length), node),
  );
  const title = createElement("h3", "", `${formatPercent(share)} of the title is cached`);
  const ends = createElement("div", "ends quiet", createElement("span", "", "start"), createElement("span", "", "end"));
  return createElement(
    "section",
    "verdict bars",
    createElement("div", "heading", title, createElement("ul", "legend", ...legend)),
    ...(viewers?.reach ? [renderRetentionCurve(viewers.reach)] : []),
    ...renditions.map((bar) => renderRenditionBar(bar, nodes)),
    createElement("div", "strip", createElement("span", ""), ends),
  );
}

/** @type {(viewers: Viewers) => HTMLElement} */
export function renderViewerStats({ starts, delivered_bytes, origin_bytes, stalls, mean_bits_per_second: rate }) {
  const facts = [
    formatCountWithNoun(starts, "start"),
    `${formatSize(delivered_bytes)} delivered`,
    `${formatSize(origin_bytes)} from the origin`,
    formatCountWithNoun(stalls, "stall"),
    ...(rate ? [`${formatBitrate(rate)} on average`] : []),
  ];
  return createElement("p", "facts quiet", ...facts.map((fact) => createElement("span", "", fact)));
}

/** @type {(reach: number[]) => HTMLElement} */
function renderRetentionCurve(reach) {
  const outcome = `${formatPercent(reach[reach.length - 1])} get to the end`;
  const curve = renderPlot(reach.length, reach.map((share, index) => [index, share]), outcome);
  const label = createElement("div", "", "viewer retention", createElement("small", "quiet", outcome));
  return createElement("div", "strip", label, createElement("div", "canvas", curve));
}

/** @type {(bar: Bar, nodes: string[]) => HTMLElement} */
function renderRenditionBar(bar, nodes) {
  const lanes = nodes.map((node, index) => {
    const cells = (bar.nodes[node]?.columns ?? []).map((share) => {
      const cell = createElement("i", "");
      // A minimum opacity keeps small fractions visible.
      cell.style.opacity = String(share && 0.25 + 0.75 * share);
      return cell;
    });
    return applyNodeColor(createElement("div", "", ...cells), index, nodes.length);
  });
  const drawn = createElement("div", "lanes", ...lanes);
  const where = Object.entries(bar.nodes).map(([node, { share }]) => `${formatPercent(share)} on ${node}`);
  drawn.role = "img";
  drawn.ariaLabel = drawn.title = where.join(", ") || "on no node";
  const detail = `${formatPercent(bar.share)} of ${formatSize(bar.size_bytes)}`;
  const name = createElement("div", "", bar.label, createElement("small", "quiet", detail));
  name.title = decodePath(bar.id);
  return createElement("div", "strip", name, drawn);
}

/**
 * Lanes are also in the legend's order, for those who cannot tell the hues apart.
 * @type {(element: HTMLElement, index: number, nodeCount: number) => HTMLElement}
 */
function applyNodeColor(element, index, nodeCount) {
  element.style.color = `oklch(0.62 0.13 ${175 + (360 * index) / nodeCount})`;
  return element;
}
