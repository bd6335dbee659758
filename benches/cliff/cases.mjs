// What is compared, and how each case is set up: its own link and, but for `no-cache`, its own node.

import assert from "node:assert/strict";

import { binary, runCommand } from "../../tests/players/support/closer.js";
import { startCluster } from "../../tests/players/support/cluster.js";
import { waitUntil } from "../../tests/players/support/wait.js";
import { startLink } from "../first_frame/link.mjs";
import { ENTRIES, LADDER, listSegments } from "./title.mjs";

const ROUND_TRIP_MS = 80;
/** The link rate in bit/s while a case's cache is preloaded. */
const UNLIMITED = 2e9;
/** Links in Mbit/s. `FAST_LINK` carries the top rendition. */
const [SLOW_LINKS, FAST_LINK] = [[2, 4], 20];

const MODES = {
  "no-cache": { links: [...SLOW_LINKS, FAST_LINK] },
  default: { links: [...SLOW_LINKS, FAST_LINK], config: "" },
  // hls.js does not read CMSD, and dash.js ignores `mb` in a title that has no sound.
  cmsd: { links: SLOW_LINKS, config: "backhaul.pacing = false", players: ["shaka"] },
  trimmed: { links: SLOW_LINKS, config: "manifests.trim_ladder = true" },
  stored: { links: [2], config: "" },
  // No mitigation: the player stalls at the first uncached segment.
  untreated: { links: [2], config: "backhaul.pacing = false\nbackhaul.cmsd = false" },
};

export const CASES = Object.keys(ENTRIES).flatMap((player) =>
  Object.entries(MODES)
    .filter(([, { players }]) => players?.includes(player) ?? true)
    .flatMap(([mode, { links, config }]) => links.map((link) => ({ player, link, mode, config }))),
);

/** The rank of the best rendition that a link carries. */
export const findBestRank = (link) => LADDER.findLastIndex(({ bits }) => bits <= link * 1e6);

/** Starts a case's link and node. With `quick`, `fillCache` takes seconds and not a minute. */
export async function startEdge(testCase, origin, quick) {
  const link = await startLink(origin.url, { roundTripMs: ROUND_TRIP_MS, bitsPerSecond: testCase.link * 1e6 });
  const entry = `/film/${ENTRIES[testCase.player]}`;
  if (testCase.mode === "no-cache") return { url: link.url + entry, fillCache() {}, fetchMetrics() {}, stop: link.stop };

  const cluster = await startCluster(link.url, ["2GB"], testCase.config);
  const [node] = cluster.urls;
  return {
    url: node + entry,
    fillCache: () => fillCache(testCase, { node, link, entry }, quick),
    fetchMetrics: () => fetchMetrics(node),
    stop: () => Promise.all([cluster.stop(), link.stop()]),
  };
}

/** Preloads the cache at full speed, then fetches another title so that the node measures the link. */
async function fillCache({ link: megabits, mode }, { node, link, entry }, quick) {
  const isPreloaded = quick || mode === "stored";
  if (isPreloaded) link.setRate(UNLIMITED);
  await runCommand(binary, ["warm", entry, "--node", node], { timeout: 300_000 });
  if (mode === "stored") {
    const names = LADDER.flatMap((_, rank) => listSegments(rank));
    const downloadShare = (_, index) => download(`${node}/film`, names.filter((_, n) => n % 4 === index));
    await Promise.all(LADDER.map(downloadShare));
  }
  if (isPreloaded) {
    link.setRate(megabits * 1e6);
    const measureCapacity = async () => {
      await download(`${node}/other-${Math.random()}`, listSegments(1).slice(0, 2));
      return (await fetchMetrics(node)).capacity;
    };
    // Nothing waits long enough on `FAST_LINK` for it to be measured.
    const isMeasured = (rate) => rate > 0 && rate < 1.4 * megabits;
    if (megabits !== FAST_LINK) await waitUntil("a link capacity estimate", measureCapacity, isMeasured);
  }
}

async function download(base, names) {
  for (const name of names) {
    const response = await fetch(`${base}/${name}`);
    assert.equal(response.status, 200, name);
    await response.arrayBuffer();
  }
}

async function fetchMetrics(node) {
  const lines = (await (await fetch(`${node}/metrics`)).text()).split("\n");
  const readSeries = (series) => Number(lines.find((line) => line.startsWith(`closer_${series}`)).split(" ").pop());
  const countLimited = (measure) => readSeries(`limited_responses_total{measure="${measure}"}`);
  return {
    capacity: readSeries("backhaul_capacity_bytes_per_second") / 125_000,
    paced: countLimited("paced"),
    cmsd: countLimited("cmsd"),
    trimmed: countLimited("trimmed"),
  };
}
