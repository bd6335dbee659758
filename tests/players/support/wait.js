import { setTimeout as sleep } from "node:timers/promises";

const TIMEOUT_MS = 45_000;

/** Polls `observe` until `predicate` accepts its result. The timeout error includes the last result. */
export async function waitUntil(description, observe, predicate = Boolean) {
  const deadline = Date.now() + TIMEOUT_MS;
  for (;;) {
    const value = await observe();
    if (predicate(value)) return value;
    if (Date.now() > deadline)
      throw new Error(`timed out after ${TIMEOUT_MS} ms waiting for ${description}: ${JSON.stringify(value)}`);
    await sleep(50);
  }
}
