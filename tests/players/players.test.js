// Real players, on a page of another origin, through three nodes.

import assert from "node:assert/strict";
import { after, test } from "node:test";

import { startBrowser } from "./support/browser.js";
import { startCluster } from "./support/cluster.js";
import { startOrigin } from "./support/origin.js";
import { startProcess } from "./support/process.js";
import { DASH, SMALL, buildEncoderArgs, makeTitle } from "./support/titles.js";
import { waitUntil } from "./support/wait.js";

const [LOW, HIGH] = SMALL.map(({ height }) => height);
/** Well past the opening. */
const SEEK_SECONDS = 26;

const { root, entries } = await makeTitle();
const origin = await startOrigin(root);
// Three players and an encoder can starve a node for a second, and it must not be marked down.
const cluster = await startCluster(origin.url, ["200MB", "200MB", "200MB"], 'limits.sibling_timeout = "10s"');
const browser = await startBrowser();
after(async () => {
  await browser.stop();
  await cluster.stop();
  origin.stop();
});

async function openViewer(context, player) {
  const viewer = await browser.open(player);
  context.after(() => viewer.close());
  return viewer;
}

const ON_DEMAND = [
  ["dash.js", "dash-timeline"],
  ["dash.js", "dash-ranges"],
  ["shaka", "dash-number"],
  ["shaka", "hls-fmp4-ranges"],
  ["hls.js", "hls-ts"],
  ["hls.js", "hls-fmp4-ranges"],
  ["video", "moov-first"],
  ["video", "moov-last"],
];

for (const [index, [player, layout]] of ON_DEMAND.entries()) {
  const adapts = player !== "video";
  test(`${player} plays ${layout}, seeks${adapts ? " and switches quality" : ""}, cold and warm`, async (context) => {
    // The second viewer requests from another node what the first caused to be cached.
    for (const node of [0, 1].map((step) => cluster.urls[(index + step) % 3])) {
      const viewer = await openViewer(context, player);
      await viewer.start(`${node}/title-${index}/${entries[layout]}`, { hold: true });
      assert.equal((await viewer.waitForPlayback(0.5)).height, adapts ? LOW : HIGH);
      await viewer.seek(SEEK_SECONDS);
      assert.ok((await viewer.waitForPlayback(0.5)).time > SEEK_SECONDS);
      if (adapts) {
        await viewer.switchTo(HIGH);
        await viewer.waitForPlayback(0.3);
      }
      assert.deepEqual(
        viewer.responses.filter(({ url, status }) => !url.startsWith(node) || status >= 400),
        [],
      );
      await viewer.close();
    }
  });
}

const LIVE = [
  { name: "live", options: "-hls_playlist 1", players: ["dash.js", "shaka", "hls.js"] },
  {
    name: "chunked",
    options: "-streaming 1 -ldash 1 -use_timeline 0",
    players: ["dash.js", "shaka", "dash.js"],
  },
];

for (const { name, options, players } of LIVE) {
  test(`a ${name} stream plays on three nodes, and each segment is fetched once`, async (context) => {
    const upload = `-seg_duration 1 -window_size 30 -utc_timing_url ${browser.clock} -method PUT ${options}`;
    const source = buildEncoderArgs(SMALL.slice(0, 1), { rate: 15, segment: 1, realTime: true });
    const encoder = startProcess("ffmpeg", [
      ...source,
      "-t",
      "120",
      ...DASH,
      ...upload.split(" "),
      `${origin.url}/${name}/index.mpd`,
    ]);
    context.after(() => encoder.stop());
    const viewers = await Promise.all(players.map((player) => openViewer(context, player)));
    const listUploads = () => [...origin.uploads.keys()].filter((path) => path.startsWith(`/${name}/chunk-stream0`));
    await waitUntil("five segments", () => encoder.assertRunning() ?? listUploads().length >= 5);

    const earlierUploads = listUploads();
    await Promise.all(
      viewers.map(async (viewer, index) => {
        const entry = viewer.player === "hls.js" ? "master.m3u8" : "index.mpd";
        await viewer.start(`${cluster.urls[index]}/${name}/${entry}`);
        await viewer.waitForPlayback(8);
      }),
    );

    const hasFetched = (path) => (viewer) =>
      viewer.responses.some(({ url, status }) => url.endsWith(path) && status === 200);
    const shared = listUploads().filter((path) => !earlierUploads.includes(path) && viewers.every(hasFetched(path)));
    assert.ok(shared.length >= 2, `all three viewers followed the stream through ${shared}`);
    // The DASH and the HLS manifest are a title each.
    const probes = origin.probes.filter((path) => path.startsWith(`/${name}/chunk`));
    assert.ok(probes.length <= 2 * cluster.urls.length, `at most one header probe for each node and title: ${probes}`);
    // A player may request a segment just before it exists, and that 404 is no fetch of it.
    const fetched = origin.log.filter(
      ({ path, status }) => path.startsWith(`/${name}/chunk`) && status < 400,
    );
    const duplicates = fetched.map(({ path }) => path).filter((path, index, all) => all.indexOf(path) < index);
    const duplicateResponses = viewers
      .flatMap(({ responses }) => responses)
      .filter(({ url }) => duplicates.includes(new URL(url).pathname));
    assert.deepEqual(
      duplicates,
      [],
      `fetched again: ${duplicates}\n${JSON.stringify(duplicateResponses, null, 1)}\n${cluster.logs()}`,
    );
  });
}
