// The bands, the warmed titles, and one page of units.

/** @import { Unit, View } from "./responses.js" */
import { createExplainButton, showPaging, updateChildren } from "./lists.js";
import { createElement, findElement, formatCount, formatCountWithNoun, formatDuration, formatPercent, formatSize, renderCopies, setText } from "./text.js";

/** @type {(view: View, chosen: string) => void} */
export function showBands({ summary }, chosen) {
  for (const button of findElement("#bands").querySelectorAll("button")) {
    const band = summary.bands[button.value];
    button.ariaPressed = String(button.value === chosen);
    setText(findElement("b", button), formatCountWithNoun(band.units, "unit"));
    setText(findElement("small", button), `${formatPercent(band.popularity)} of views · ${formatSize(band.size_bytes)}`);
    findElement("i", button).style.width = `${100 * band.popularity}%`;
  }
}

/** @type {(view: View) => void} */
export function showWarmed({ summary: { holds } }) {
  findElement("#warmed").hidden = holds.length === 0;
  const items = holds.map(({ title, seconds_left: left, error }) =>
    createElement("li", "", createExplainButton(title), error ? ` is not cached: ${error}` : ` for another ${formatDuration(left)}`),
  );
  updateChildren(findElement("#warmed ul"), items);
}

/** @type {(view: View, isVisible: boolean) => void} */
export function showUnits({ units, offset, total_units: total }, isVisible) {
  /** @type {(unit: Unit) => HTMLElement} */
  const renderRow = (unit) =>
    createElement(
      "tr",
      "",
      createElement("td", "number quiet", formatCount(unit.rank)),
      createElement("td", "wide", createExplainButton(unit.id, unit.title), " ", createElement("span", "quiet", unit.rendition ?? "")),
      createElement("td", "number", formatPercent(unit.popularity)),
      createElement("td", "number optional", formatSize(unit.size_bytes)),
      createElement("td", "", renderCopies(unit)),
    );
  findElement("#units").hidden = !isVisible;
  updateChildren(findElement("#units tbody"), units.map(renderRow));
  showPaging(findElement("#units"), offset, units.length, total, "There are none.");
}
