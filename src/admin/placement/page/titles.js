// One page of the titles, by their traffic.

/** @import { Title, Titles } from "./responses.js" */
import { createExplainButton, showPaging, updateChildren } from "./lists.js";
import { createElement, findElement, formatBitrate, formatCount, formatPercent, formatSize, formatTime, setText } from "./text.js";

/** @type {(answer: Titles, sort: string, isFiltered: boolean) => void} */
export function showTitles({ titles, offset, total_titles: total, since, unreached }, sort, isFiltered) {
  updateChildren(findElement("#titles tbody"), titles.map(renderTitleRow));
  for (const button of document.querySelectorAll("#sort button")) {
    button.ariaPressed = String(button.getAttribute("value") === sort);
  }
  const unreachedNote = unreached.length ? `, without ${unreached.join(", ")}` : "";
  setText(findElement("#counted"), `since ${formatTime(since)}${unreachedNote}`);
  const emptyText = isFiltered ? "No title matches. Explain says why a URL is not cached." : "No titles yet.";
  showPaging(findElement("#titles"), offset, titles.length, total, emptyText);
}

/** @type {(title: Title) => HTMLElement} */
function renderTitleRow(title) {
  /** On a phone the table has no header, so each cell carries its column name. */
  const createCell = (/** @type {string} */ name, /** @type {(Node | string)[]} */ ...content) => {
    const element = createElement("td", "number", ...content);
    element.dataset.name = name;
    return element;
  };
  const stored = createElement("i", "");
  stored.style.width = `${100 * title.stored_share}%`;
  return createElement(
    "tr",
    "",
    createElement("td", "wide", createExplainButton(title.title)),
    createCell("from the origin", formatSize(title.origin_bytes)),
    createCell("delivered", formatSize(title.delivered_bytes)),
    createCell("starts", formatCount(title.starts)),
    createCell("stalls", createElement("span", title.stalls ? "bad" : "", formatCount(title.stalls))),
    createCell("bit rate", title.mean_bits_per_second ? formatBitrate(title.mean_bits_per_second) : "–"),
    createCell("cached", formatPercent(title.stored_share), createElement("span", "fill", stored)),
  );
}
