// Polls an admin route while the page is visible and not paused.

import { findElement, setText } from "./text.js";

const REQUEST_TIMEOUT_MS = 35_000;
/** A slow route is polled less often, up to this interval. */
const MAX_POLL_INTERVAL_MS = 20_000;
const INTERVAL_PER_LATENCY = 40;
/** Distinguishes this page's requests from those of other same-origin scripts. */
const PAGE_KEY = findElement("meta[name=page-key]").getAttribute("content") ?? "";

let wasKeyAccepted = false;

/** @type {(route: string, parameters: Record<string, any>, method?: string) => Promise<any>} */
export async function requestJson(route, parameters, method = "GET") {
  // `fetch` refuses a relative URL on a page whose own has a password in it.
  const url = new URL(`${route}?${new URLSearchParams(parameters)}`, location.origin + location.pathname);
  const headers = { accept: "application/json", "closer-page-key": PAGE_KEY };
  const options = { method, headers, signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) };
  const response = await fetch(url, options).catch(() => Promise.reject(new Error("The node does not respond")));
  // The key changes with the admin token, or at a restart if there is no token.
  if (response.status === 403 && wasKeyAccepted) location.reload();
  wasKeyAccepted ||= response.ok;
  const body = await response.json().catch(() => ({ error: `The node returned ${response.status}` }));
  if (body.error) throw new Error(body.error);
  return body;
}

export const polling = { paused: false, pressing: false };
/** @type {Map<string, string>} */
const problems = new Map();

/** @type {(source: string, problem: string) => void} */
export function reportProblem(source, problem) {
  problems.set(source, problem);
  const first = [...problems.values()].find(Boolean) ?? "";
  setText(findElement("#problem"), first);
  findElement("#problem").hidden = !first;
}

/**
 * Returns a function that polls again after `delayMs`. `intervalMs` is the minimum time between
 * polls; if `isAdaptive`, the interval grows with the response time.
 * @type {(route: string, parameters: () => object, render: (body: any) => void, options: { intervalMs: number, isAdaptive?: boolean }) => (delayMs?: number) => void}
 */
export function createPoller(route, parameters, render, { intervalMs, isAdaptive }) {
  /** @type {number | undefined} */
  let timer;
  /** Only the response to the latest request is shown, even if responses arrive out of order. */
  let generation = 0;
  /** @type {Date | undefined} */
  let lastResponseAt;

  async function poll() {
    const [ownGeneration, began] = [generation, performance.now()];
    let problem = "";
    try {
      const body = await requestJson(route, parameters());
      // A row that is replaced between press and release would swallow the click.
      if (ownGeneration === generation && !polling.pressing) render(body);
      lastResponseAt = new Date();
    } catch (error) {
      problem = `${error instanceof Error ? error.message : error}.`;
      if (lastResponseAt) problem += ` Last updated at ${lastResponseAt.toLocaleTimeString()}.`;
    }
    if (ownGeneration !== generation) return;
    reportProblem(route, problem);
    const backoffMs = isAdaptive ? Math.min(MAX_POLL_INTERVAL_MS, INTERVAL_PER_LATENCY * (performance.now() - began)) : 0;
    if (!polling.paused && !document.hidden) timer = setTimeout(poll, Math.max(intervalMs, backoffMs));
  }

  return (delayMs = 0) => {
    clearTimeout(timer);
    generation += 1;
    timer = setTimeout(poll, delayMs);
  };
}
