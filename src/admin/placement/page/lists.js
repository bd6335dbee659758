// Shared list helpers: Explain buttons, paging, and focus preservation.

import { createElement, decodePath, findElement, formatCount, setText } from "./text.js";

export const PAGE_SIZE = 15;

/** @type {(list: Element, offset: number, shown: number, total: number, emptyText: string) => void} */
export function showPaging(list, offset, shown, total, emptyText) {
  setText(findElement(".shown", list), shown ? `${formatCount(offset + 1)} to ${formatCount(offset + shown)} of ${formatCount(total)}` : emptyText);
  // Not `disabled`, which would drop the keyboard focus on reaching the last page.
  findElement(".previous", list).ariaDisabled = String(offset === 0);
  findElement(".next", list).ariaDisabled = String(offset + PAGE_SIZE >= total);
}

/** @type {(id: string, name?: string) => HTMLElement} */
export function createExplainButton(id, name = id) {
  const button = createElement("button", "link", decodePath(name));
  button.dataset.explain = id;
  return button;
}

/** @type {(target: EventTarget | null) => string | undefined} */
export const getExplainTarget = (target) => (target instanceof HTMLElement ? target.dataset.explain : undefined);

/**
 * Focuses the button that explains `id`, or else the button at `index`.
 * @type {(parent: Element, id?: string, index?: number) => void}
 */
export function restoreFocus(parent, id, index = 0) {
  const buttons = [...parent.querySelectorAll("button")];
  (buttons.find((button) => button.dataset.explain === id) ?? buttons[index])?.focus({ preventScroll: true });
}

/** @type {(parent: Element, children: Element[]) => void} */
export function updateChildren(parent, children) {
  const old = [...parent.children];
  if (old.length === children.length && old.every((child, childIndex) => child.isEqualNode(children[childIndex]))) return;
  const focused = document.activeElement;
  const index = old.findIndex((child) => child.contains(focused));
  parent.replaceChildren(...children);
  if (index >= 0) restoreFocus(parent, getExplainTarget(focused), index);
}
