// Time to first frame in dash.js, with the origin 100 ms and 10 Mbit/s away.
//
//   cargo build --release && npm ci --prefix tests/players
//   TEST_BINARY=target/release/closer node benches/first_frame/main.mjs [ROUNDS]
//
// Every start is a new title in a new browser context. The routes are interleaved within each round.

import assert from "node:assert/strict";

import { startBrowser } from "../../tests/players/support/browser.js";
import { binary } from "../../tests/players/support/closer.js";
import { startCluster } from "../../tests/players/support/cluster.js";
import { startOrigin } from "../../tests/players/support/origin.js";
import { makeTitle } from "../../tests/players/support/titles.js";
import { waitUntil } from "../../tests/players/support/wait.js";
import { startLink } from "./link.mjs";
import { startNginx } from "./nginx.mjs";

const LINK = { roundTripMs: 100, bitsPerSecond: 10e6 };
/** By default, dash.js begins with the best quality under 1 Mbit/s. */
const LADDER = [
  { width: 640, height: 360, bits: "900k" },
  { width: 960, height: 540, bits: "2000k" },
];
/** The manifest, and the start of the lower quality (stream 0) and of the sound (stream 2). */
const FIRST_FRAME_OBJECTS = /\.mpd$|stream[02](-00001)?\.m4s$/;
const rounds = Number(process.argv[2] ?? 9);
assert.ok(Number.isInteger(rounds) && rounds > 0, "ROUNDS must be a whole number above 0");

const { root, entries } = await makeTitle({ ladder: LADDER, seconds: 20, rate: 25, segment: 4 });
const origin = await startOrigin(root);
const link = await startLink(origin.url, LINK);
const nginx = await startNginx(link.url);
const single = await startCluster(link.url, ["2GB"]);
const noPrefetch = await startCluster(link.url, ["2GB"], "[prefetch]\nenabled = false\n");
// Homes are weighted by capacity, so the second node is home to nothing and must fetch from the first.
const pair = await startCluster(link.url, ["2GB", "64KiB"]);
const browser = await startBrowser();

/** `after` is where an earlier viewer watched the title. `cache` is what Cache-Status must say. */
const ROUTES = {
  direct: { url: link.url },
  "nginx, cold": { url: nginx.url },
  "nginx, warm": { url: nginx.url, after: nginx.url },
  "closer, cold": { url: single.urls[0] },
  "closer, cold, no prefetch": { url: noPrefetch.urls[0] },
  "closer, cold, by way of a sibling": { url: pair.urls[1] },
  "closer, from a sibling": { url: pair.urls[1], after: pair.urls[0], cache: /detail=sibling$/ },
  "closer, from the store": { url: single.urls[0], after: single.urls[0], cache: /; hit$/ },
};

let titles = 0;

async function playTitle(url, seconds) {
  const viewer = await browser.open("dash.js");
  await waitUntil("the link to be idle", link.isIdle);
  const firstFrame = await viewer.start(url);
  if (seconds) await viewer.waitForPlayback(seconds);
  await viewer.close();
  return { firstFrame, responses: viewer.responses };
}

async function measureFirstFrame({ url, after, cache }) {
  const entry = `title-${titles++}/${entries["dash-number"]}`;
  if (after) await playTitle(`${after}/${entry}`, 1);
  const { firstFrame, responses } = await playTitle(`${url}/${entry}`);
  const needed = responses.filter((response) => FIRST_FRAME_OBJECTS.test(response.url));
  assert.ok(needed.length >= 3, "the first frame took a manifest, init data and a segment");
  if (cache)
    assert.deepEqual(
      needed.filter((response) => !cache.test(response.cache)),
      [],
    );
  return firstFrame;
}

const times = Object.fromEntries(Object.keys(ROUTES).map((name) => [name, []]));
// Round 0 is not counted: it warms the browser, and opens the proxies' connections to the origin.
for (let round = 0; round <= rounds; round++) {
  console.error(`round ${round} of ${rounds}`);
  for (const [name, route] of Object.entries(ROUTES)) {
    const time = await measureFirstFrame(route);
    if (round > 0) times[name].push(time);
  }
}
await browser.stop();
await Promise.all([nginx, single, noPrefetch, pair, link, origin].map((server) => server.stop()));

function computeMedian(name) {
  const sorted = times[name].toSorted((a, b) => a - b);
  return (sorted[(rounds - 1) >> 1] + sorted[rounds >> 1]) / 2;
}

console.log(
  `${binary}, ${rounds} rounds\n\n| route | median, ms | least | most | direct / median |\n|---|--:|--:|--:|--:|`,
);
for (const [name, all] of Object.entries(times)) {
  const spread = [computeMedian(name), Math.min(...all), Math.max(...all)].map(Math.round).join(" | ");
  console.log(`| ${name} | ${spread} | ${(computeMedian("direct") / computeMedian(name)).toFixed(2)} |`);
}
const formatRatio = (a, b) => (computeMedian(a) / computeMedian(b)).toFixed(2);
console.log(`\ncold closer / cold nginx: ${formatRatio("closer, cold", "nginx, cold")}`);
console.log(`direct / from a sibling: ${formatRatio("direct", "closer, from a sibling")}`);
console.log(
  `prefetch saves ${Math.round(computeMedian("closer, cold, no prefetch") - computeMedian("closer, cold"))} ms of a cold start`,
);
