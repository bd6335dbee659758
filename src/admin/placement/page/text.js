// DOM helpers and formatters. Untrusted text only ever becomes a text node or an attribute's value.

/** @import { Placed } from "./responses.js" */

/** @type {(selector: string, within?: Element) => HTMLElement} */
export const findElement = (selector, within) => /** @type {HTMLElement} */ ((within ?? document).querySelector(selector));

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
export function createElement(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/**
 * Skips equal text, so that a selection persists and a screen reader is not interrupted.
 * @type {(element: Element, text: string) => void}
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** @type {(number: number) => string} */
export const formatCount = (number) => number.toLocaleString("en");
/** @type {(number: number, noun: string) => string} */
export const formatCountWithNoun = (number, noun) => `${formatCount(number)} ${noun}${number === 1 ? "" : "s"}`;
/** @type {(numbers: number[]) => number} */
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** @type {(number: number, maxDigits: number) => string} */
const formatDigits = (number, maxDigits) => number.toLocaleString("en", { maximumSignificantDigits: maxDigits });

/** @type {(bytes: number) => string} */
export function formatSize(bytes) {
  const power = Math.min(5, Math.floor(Math.log10(Math.max(1, Math.abs(bytes))) / 3));
  return `${formatDigits(bytes / 1000 ** power, 3)}\u00a0${["B", "kB", "MB", "GB", "TB", "PB"][power]}`;
}

/** @type {(bits: number) => string} */
export function formatBitrate(bits) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, bits)) / 3));
  return `${formatDigits(bits / 1000 ** power, 3)}\u00a0${["", "k", "M", "G"][power]}bit/s`;
}

const TIME_FORMAT = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit", second: "2-digit" });
/**
 * Formats Unix seconds in the reader's time zone.
 * @type {(time: number) => string}
 */
export const formatTime = (time) => TIME_FORMAT.format(1000 * time);

/** @type {(share: number) => string} */
export function formatPercent(share) {
  if (share > 0 && share < 1e-6) return "<0.0001%";
  return `${formatDigits(share * 100, share < 0.1 ? 2 : 3)}%`;
}

/** @type {(seconds: number) => string} */
export function formatDuration(seconds) {
  if (seconds < 1) return `${formatDigits(seconds * 1000, seconds < 0.01 ? 2 : 3)}\u00a0ms`;
  if (seconds < 120) return `${formatDigits(seconds, 3)}\u00a0s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/**
 * Percent-decodes `path`. Characters that hide or reorder text stay encoded.
 * @type {(path: string) => string}
 */
export function decodePath(path) {
  try {
    return decodeURI(path).replace(/\p{C}/gu, encodeURIComponent);
  } catch {
    return path;
  }
}

/**
 * One chip for each node that the plan assigns a unit to, or that has it cached.
 * @type {(unit: Placed) => HTMLElement}
 */
export function renderCopies({ nodes, held_now: held }) {
  const chips = [...new Set([...nodes, ...held])].sort().map((name) => {
    const [state, meaning] = !held.includes(name)
      ? ["awaited", "planned, not cached"]
      : nodes.includes(name)
        ? ["held", "planned and cached"]
        : ["extra", "cached outside the plan"];
    const chip = createElement("span", `chip ${state}`, name, createElement("span", "unseen", `, ${meaning}.`));
    return Object.assign(chip, { title: meaning });
  });
  return createElement("span", "chips", ...(chips.length ? chips : [createElement("span", "quiet", "origin")]));
}
