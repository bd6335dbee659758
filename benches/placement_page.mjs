// The placement page with few units and with many, on one node.
//
//   TEST_BINARY=target/release/closer node benches/placement_page.mjs [UNITS...]

import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";

import { launchChromium } from "../tests/players/support/browser.js";
import { startCluster } from "../tests/players/support/cluster.js";
import { listen } from "../tests/players/support/process.js";

const sizes = process.argv.length > 2 ? process.argv.slice(2).map(Number) : [1000, 10_000, 100_000];
const ROUNDS = 9;
const VIEWERS = 16;

const origin = http.createServer((_, response) => response.setHeader("cache-control", "max-age=3600").end("media"));
const cluster = await startCluster(await listen(origin), ["2GB"], 'window = "1h"');
const [node] = cluster.urls;
const agent = new http.Agent({ keepAlive: true });
const browser = await launchChromium();
const formatUnitPath = (number) => `/library/title-${number}/opening.m4s`;

async function measureMedianMs(operation) {
  const times = [];
  for (let round = 0; round < ROUNDS; round++) {
    const startTime = performance.now();
    await operation();
    times.push(performance.now() - startTime);
  }
  return Math.round(times.sort((a, b) => a - b)[ROUNDS >> 1]);
}

let viewed = 0;
const rows = [];
for (const units of sizes) {
  const requestUnits = async () => {
    while (viewed < units) {
      const [response] = await once(http.get(node + formatUnitPath(viewed++), { agent }), "response");
      await once(response.resume(), "end");
    }
  };
  await Promise.all(Array.from({ length: VIEWERS }, requestUnits));
  await fetch(`${node}/admin/replan`, { method: "POST" });

  const fetchAdminRoute = async (target) => (await fetch(`${node}/admin/${target}`)).text();
  const poll = "placement?summary=true&limit=0";
  const titles = "titles?limit=15";
  assert.equal(JSON.parse(await fetchAdminRoute(poll)).total_units, units);
  const search = `${titles}&q=title-${units - 1}/`;
  assert.equal(JSON.parse(await fetchAdminRoute(search)).total_titles, 1);
  const page = await browser.newPage();
  const loadPage = async () => {
    await page.goto(`${node}/admin/placement`);
    await page.waitForFunction(() => globalThis.document.querySelector("#titles tbody tr"));
  };
  rows.push({
    units,
    "poll, bytes": (await fetchAdminRoute(poll)).length,
    "poll, ms": await measureMedianMs(() => fetchAdminRoute(poll)),
    "titles, ms": await measureMedianMs(() => fetchAdminRoute(titles)),
    "search, ms": await measureMedianMs(() => fetchAdminRoute(search)),
    "explain, ms": await measureMedianMs(() => fetchAdminRoute(`explain?url=${formatUnitPath(7)}`)),
    "page drawn, ms": await measureMedianMs(loadPage),
  });
  await page.close();
}
console.table(rows);
await Promise.all([browser.close(), cluster.stop()]);
origin.close().closeAllConnections();
agent.destroy();
