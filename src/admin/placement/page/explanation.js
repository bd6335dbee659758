// The dialog that explains why a URL is, or is not, cached.

/** @import { Explanation } from "./responses.js" */
import { renderCoverage, renderViewerStats } from "./bars.js";
import { createExplainButton, getExplainTarget, restoreFocus } from "./lists.js";
import { createElement, decodePath, findElement, formatCount, formatDuration, formatSize, renderCopies } from "./text.js";

const dialog = /** @type {HTMLDialogElement} */ (findElement("#explanation"));
/** @type {string | undefined} */
let opener;
/** @type {Promise<Explanation>} */
let latest;

findElement("#close").addEventListener("click", () => dialog.close());
// A poll may have replaced the button that opened the dialog. The event is asynchronous, so the user
// may have focused another element since.
dialog.addEventListener("close", () => {
  const isFocusLost = document.activeElement === document.body || dialog.contains(document.activeElement);
  if (opener && isFocusLost) restoreFocus(findElement("main"), opener);
});

/**
 * `request` resolves with the response of `/admin/explain`.
 * @type {(url: string, request: Promise<Explanation>) => Promise<void>}
 */
export async function showExplanation(url, request) {
  if (!dialog.open) opener = getExplainTarget(document.activeElement);
  latest = request;
  findElement("#explained").textContent = decodePath(url);
  findElement("#reasons").replaceChildren(createElement("p", "quiet", "Querying the nodes…"));
  dialog.showModal();
  findElement("#close").focus();
  const parts = await request.then(renderReasons, (error) => [createElement("p", "bad", error.message)]);
  if (latest === request) findElement("#reasons").replaceChildren(...parts);
}

/** @type {(explanation: Explanation) => HTMLElement[]} */
function renderReasons(explanation) {
  const stored = Object.entries(explanation.copies).map(([node, copy]) => {
    const freshness = copy.fresh_seconds ? `fresh for ${formatDuration(copy.fresh_seconds)}` : "to be revalidated";
    return `${node} (${copy.whole ? `${formatSize(copy.size_bytes)}, ${freshness}` : `part of ${formatSize(copy.size_bytes)}`})`;
  });
  /** @type {(decision: Explanation["units"][0]) => HTMLElement} */
  const renderUnit = (decision) => {
    const rank = decision.rank ? [createElement("span", "quiet", `#${formatCount(decision.rank)}`)] : [];
    const name = decision.rendition ? `The opening of ${decision.rendition}` : decodePath(decision.id);
    const heading = createElement("div", "heading", createElement("h3", "", name), ...rank, renderCopies(decision));
    return createElement("section", "verdict", heading, createElement("p", "", decision.why));
  };
  const object = explanation.kind === "title" && explanation.stored?.renditions[0].id !== explanation.url ? "manifest" : "object";
  const locationText = stored.length ? `The ${object} is on ${stored.join(", ")}.` : `No node has the ${object}.`;
  const unreachedNodes = [...new Set([...explanation.unreached, ...(explanation.stored?.unreached ?? [])])];
  return [
    createElement("p", "", explanation.why),
    explanation.miss &&
      createElement("p", "", "A miss, with ", createElement("code", "", `cause=${explanation.miss.cause}`), `. ${explanation.miss.why}`),
    explanation.url.startsWith("/") && createElement("p", "quiet", locationText),
    explanation.title && createElement("p", "quiet", "It belongs to ", createExplainButton(explanation.title)),
    unreachedNodes.length > 0 && createElement("p", "bad", `No response from ${unreachedNodes.join(", ")}.`),
    explanation.viewers && renderViewerStats(explanation.viewers),
    explanation.stored && renderCoverage(explanation.stored, explanation.viewers),
    ...explanation.units.map(renderUnit),
  ].filter((part) => part instanceof HTMLElement);
}
