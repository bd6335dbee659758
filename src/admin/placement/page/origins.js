// A row for each route's origin.

/** @import { Origin, View } from "./responses.js" */
import { updateChildren } from "./lists.js";
import { createElement, findElement, formatBitrate, formatCount, formatCountWithNoun, formatDuration, formatPercent, sum } from "./text.js";

/** @type {(view: View) => void} */
export function showOrigins({ summary }) {
  updateChildren(findElement("#origins"), summary.origins.map(renderOrigin));
}

/** @type {(origin: Origin) => HTMLElement} */
function renderOrigin({ name, down_on: down, responses, first_byte_seconds: firstByteSeconds, link }) {
  const [all, failed] = [sum(Object.values(responses)), responses["5xx"] ?? 0];
  const [tone, state] = down.length ? ["bad", "down"] : all ? ["good", "up"] : ["quiet", "no requests yet"];
  const capacity = link && formatBitrate(8 * link.capacity_bytes_per_second);
  const figures = [
    down.length > 0 && createElement("span", "bad", `fails for ${down.join(", ")}`),
    createElement("span", "", formatCountWithNoun(all, "response")),
    failed > 0 && createElement("span", "bad", `${formatCount(failed)} with 5xx (${formatPercent(failed / all)})`),
    firstByteSeconds !== null && createElement("span", "", `first byte in ${formatDuration(firstByteSeconds)}`),
    link && createElement("span", "", `${formatPercent(link.used_share)} of ${capacity} in use`),
  ].filter((part) => part instanceof HTMLElement);
  const heading = createElement("div", "route", createElement("b", "", name), createElement("span", `state ${tone}`, state));
  return createElement("li", "", heading, createElement("div", "facts", ...figures));
}
