// Real players behind a low-bandwidth backhaul, with only the openings stored. See docs/reference/backhaul.md.
//
//   cargo build --release && npm ci --prefix tests/players
//   TEST_BINARY=target/release/closer node benches/cliff/main.mjs [OPTIONS]
//
//   --player, --link, --mode   run only these cases; each may be repeated
//   --together N               how many play side by side (13)
//   --starts N                 how many starts of each case are timed (5)
//   --short                    a few cases for 20 s, with no check that depends on time

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";

import { startBrowser } from "../../tests/players/support/browser.js";
import { binary } from "../../tests/players/support/closer.js";
import { startOrigin } from "../../tests/players/support/origin.js";
import { CASES, findBestRank, startEdge } from "./cases.mjs";
import { checkBehaviour, checkTiming } from "./checks.mjs";
import { LADDER, makeTitle, parseRank } from "./title.mjs";

const SHORT = [
  "dash.js 2 default",
  "hls.js 2 default",
  "shaka 2 default",
  "shaka 2 cmsd",
  "hls.js 2 trimmed",
  "dash.js 20 default",
  "shaka 2 stored",
];
/** Time for the setup traffic to expire from the node's estimates. */
const METRICS_DECAY_MS = 8000;
/** Time for the browser to finish closing one page and opening the next. */
const PAGE_SWITCH_MS = 300;

const list = { type: "string", multiple: true };
const { values: options } = parseArgs({
  options: {
    player: list,
    link: list,
    mode: list,
    together: { type: "string", default: "13" },
    starts: { type: "string", default: "5" },
    short: { type: "boolean", default: false },
  },
});
const parseCount = (name) => {
  assert.match(options[name], /^[1-9]\d*$/, `--${name} must be a whole number above 0`);
  return Number(options[name]);
};
const [seconds, batchSize, rounds] = [options.short ? 20 : 60, parseCount("together"), parseCount("starts")];

const formatCaseName = ({ player, link, mode }) => `${player} ${link} ${mode}`;
const isSelected = (testCase) =>
  ["player", "link", "mode"].every((key) => options[key]?.includes(`${testCase[key]}`) ?? true);
const cases = CASES.filter(
  (testCase) => isSelected(testCase) && (!options.short || SHORT.includes(formatCaseName(testCase))),
);
assert.ok(cases.length > 0, `no such case; there are: ${CASES.map(formatCaseName).join(", ")}`);

const origin = await startOrigin(await makeTitle());
console.error(`setting up ${cases.length} cases`);
// Starts are timed on nodes of their own, so that they store nothing for the playback that is checked.
const [toPlay, toStart] = await prepareCases([cases, options.short ? [] : cases]);
const [browser] = await Promise.all([startBrowser(), sleep(METRICS_DECAY_MS)]);
await warmBrowser(toPlay[0]);
const starts = await timeStarts(toStart);
const results = [];
while (toPlay.length > 0) results.push(...(await playBatch(toPlay.splice(0, batchSize))));
await browser.stop();
origin.stop();
printReport();

async function prepareCases(lists) {
  const prepared = lists.map((items) => items.map((testCase) => ({ ...testCase })));
  // One at a time and before any traffic, or a connection may take the port that was found for a node.
  for (const testCase of prepared.flat()) testCase.edge = await startEdge(testCase, origin, options.short);
  await Promise.all(prepared.flat().map(({ edge }) => edge.fillCache()));
  return prepared;
}

/** The browser's first video takes longer than the rest. */
async function warmBrowser({ player, edge }) {
  const viewer = await browser.open(player);
  await viewer.start(origin.url + new URL(edge.url).pathname, { hold: true });
  await viewer.close();
}

/**
 * The seconds that each case's starts took, in ascending order. Nothing else plays meanwhile, and the
 * cases are interleaved, so that a load spike affects all equally.
 */
async function timeStarts(prepared) {
  const times = new Map(prepared.map((testCase) => [formatCaseName(testCase), []]));
  for (let round = 1; round <= rounds && prepared.length > 0; round++) {
    console.error(`timing starts, round ${round} of ${rounds}`);
    for (const testCase of prepared) {
      const viewer = await (await browser.open(testCase.player)).shrinkViewport();
      await sleep(PAGE_SWITCH_MS);
      times.get(formatCaseName(testCase)).push((await viewer.start(testCase.edge.url)) / 1000);
      await viewer.close();
    }
  }
  await Promise.all(prepared.map(({ edge }) => edge.stop()));
  times.forEach((items) => items.sort((a, b) => a - b));
  return times;
}

/** The players start one after another, so that no start competes with another for the processor. */
async function playBatch(batch) {
  console.error(`playing ${batch.map(formatCaseName).join(", ")}`);
  const viewers = [];
  for (const { player } of batch) viewers.push(await (await browser.open(player)).shrinkViewport());
  const watching = [];
  for (const [index, testCase] of batch.entries()) {
    const start = await viewers[index].start(testCase.edge.url);
    watching.push(measurePlayback(testCase, viewers[index], starts.get(formatCaseName(testCase)) ?? [start / 1000]));
  }
  return Promise.all(watching);
}

async function measurePlayback(testCase, viewer, startTimes) {
  const { elapsed, byHeight, errors, dropped } = await viewer.watch(seconds);
  const metrics = await testCase.edge.fetchMetrics();
  await viewer.close();
  await testCase.edge.stop();
  const times = LADDER.map(({ height }) => byHeight[height] ?? 0);
  const sum = (items) => items.reduce((a, b) => a + b, 0);
  const [played, below] = [sum(times), sum(times.slice(0, findBestRank(testCase.link)))];
  const ranks = viewer.responses.map(({ url }) => parseRank(url)).filter(Number.isInteger);
  const [stalled, faults] = [Math.max(0, elapsed - played), [...errors, ...viewer.failures]];
  const start = startTimes[Math.floor(startTimes.length / 2)];
  return { ...testCase, ...metrics, start, startTimes, played, stalled, below, ranks, faults, dropped };
}

function printReport() {
  console.log(`${binary}, ${seconds} s\n`);
  const columns =
    "start, s | range | stalled, s | below the best, s | measured, Mbit/s | paced | frames dropped";
  console.log(`| player | link | mode | ${columns} | renditions |\n|---|--:|---|${"--:|".repeat(7)}---|`);
  const failures = [];
  for (const result of results) {
    const { player, link, mode, start, startTimes, stalled, below, capacity, paced, dropped, ranks } = result;
    const range = `${startTimes[0].toFixed(2)} to ${startTimes.at(-1).toFixed(2)}`;
    const times = [start.toFixed(2), range, stalled.toFixed(1), below.toFixed(0)];
    const cells = [player, link, mode, ...times, capacity?.toFixed(1), paced, dropped, ranks.join("")];
    console.log(`| ${cells.join(" | ")} |`);
    const direct = results.find((other) => formatCaseName(other) === formatCaseName({ ...result, mode: "no-cache" }));
    const checks = [...checkBehaviour(result), ...(options.short ? [] : checkTiming(result, direct))];
    const failed = checks.filter(([, passed]) => !passed);
    failures.push(...failed.map(([description]) => `${formatCaseName(result)}: ${description}`));
  }
  console.log(failures.length > 0 ? `\nNot met:\n${failures.join("\n")}` : "\nEvery check holds.");
  process.exitCode = failures.length > 0 ? 1 : 0;
}
