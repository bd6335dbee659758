// A TCP relay that simulates a distant origin's link.

import net from "node:net";

import { listen } from "../../tests/players/support/process.js";

/** The link serves its connections round-robin, this many bytes at a time: about one packet. */
const PACKET_BYTES = 1500;

/**
 * Every connection takes one round trip to open and half of one each way, and all responses
 * share `bitsPerSecond`. There is no slow start and no loss.
 */
export async function startLink(target, { roundTripMs, bitsPerSecond }) {
  const limiter = new RateLimiter(bitsPerSecond / 8000);
  const sockets = new Set();
  const server = net.createServer({ noDelay: true }, (client) => {
    const upstream = net.connect({ host: "127.0.0.1", port: new URL(target).port, noDelay: true });
    const [scheduleRequest, scheduleResponse] = [createDelayQueue(), createDelayQueue()];
    const opened = performance.now() + roundTripMs;
    const flow = {
      waiting: Buffer.alloc(0),
      deliver: (bytes, sent) => scheduleResponse(sent + roundTripMs / 2, () => client.write(bytes)),
    };
    client.on("data", (bytes) =>
      scheduleRequest(Math.max(opened, performance.now()) + roundTripMs / 2, () => upstream.write(bytes)),
    );
    upstream.on("data", (bytes) => limiter.send(flow, bytes));
    client.on("close", () => {
      flow.waiting = Buffer.alloc(0);
      upstream.destroy();
      sockets.delete(client);
    });
    // Only the client ends a connection here, and `close` follows its errors.
    client.on("error", () => {});
    upstream.on("error", () => client.destroy());
    sockets.add(client);
  });
  return {
    url: await listen(server),
    isIdle: () => performance.now() > limiter.freeAt + 4 * roundTripMs,
    setRate: (rate) => (limiter.bytesPerMs = rate / 8000),
    stop() {
      server.close();
      sockets.forEach((socket) => socket.destroy());
    },
  };
}

/** Runs actions at their times and in order, which timers alone do not guarantee. */
function createDelayQueue() {
  const actions = [];
  return (time, action) => {
    actions.push(action);
    setTimeout(() => actions.shift()(), Math.max(0, time - performance.now()));
  };
}

class RateLimiter {
  /** When the last packet that was taken will have been sent. */
  freeAt = 0;
  /** The flows that have bytes waiting; the set's insertion order gives round-robin scheduling. */
  #flows = new Set();

  constructor(bytesPerMs) {
    this.bytesPerMs = bytesPerMs;
  }

  send(flow, bytes) {
    flow.waiting = Buffer.concat([flow.waiting, bytes]);
    const wasIdle = this.#flows.size === 0;
    this.#flows.add(flow);
    if (!wasIdle) return;
    this.freeAt = Math.max(this.freeAt, performance.now());
    this.#pump();
  }

  /** Packets are timed by `freeAt`, so a late timer does not lower the rate. */
  #pump() {
    while (this.#flows.size > 0 && this.freeAt <= performance.now()) {
      const [flow] = this.#flows;
      const packet = flow.waiting.subarray(0, PACKET_BYTES);
      flow.waiting = flow.waiting.subarray(PACKET_BYTES);
      this.freeAt += packet.length / this.bytesPerMs;
      flow.deliver(packet, this.freeAt);
      this.#flows.delete(flow);
      if (flow.waiting.length > 0) this.#flows.add(flow);
    }
    if (this.#flows.size > 0) setTimeout(() => this.#pump(), 1);
  }
}
