// Real players on routes that require authentication, with a token on the manifest's URL and nowhere else.

import assert from "node:assert/strict";
import { createHash, createHmac } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { after, test } from "node:test";

import { startBrowser } from "./support/browser.js";
import { startCluster } from "./support/cluster.js";
import { startOrigin } from "./support/origin.js";
import { makeTempDirectory } from "./support/process.js";
import { makeTitle } from "./support/titles.js";

const SECRET = "only-for-the-player-tests";
const SECONDS = 8;
const expiry = Math.floor(Date.now() / 1000) + 3600;

/** Each gives a viewer's own query for a manifest. */
const SIGNERS = {
  // Valid for a whole directory, so it is propagated unchanged.
  jwt(manifest, viewer) {
    const cdniuc = `regex:http://[^/]*${path.dirname(manifest)}/.*`;
    const parts = [{ alg: "HS256" }, { exp: expiry + viewer, cdniuc }];
    const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
    return `token=${signed}.${createHmac("sha256", SECRET).update(signed).digest("base64url")}`;
  },
  // Valid only for the manifest, so its segments get session tokens.
  secure_link(manifest, viewer) {
    const md5 = createHash("md5").update(`${expiry + viewer}${manifest} ${SECRET}`);
    return `md5=${md5.digest("base64url")}&expires=${expiry + viewer}`;
  },
};

const { root, entries } = await makeTitle({ seconds: SECONDS });
const origin = await startOrigin(root);
const keyFile = path.join(makeTempDirectory(), "secret");
fs.writeFileSync(keyFile, SECRET);
const routes = Object.keys(SIGNERS).map(
  (scheme) => `[[origins]]
    prefix = "/${scheme}/"
    url = "${origin.url}/${scheme}/"
    auth = { scheme = "${scheme}", key_file = "${keyFile}" }`,
);
const config = ['limits.sibling_timeout = "10s"', ...routes].join("\n");
const cluster = await startCluster(`${origin.url}/open/`, ["200MB", "200MB", "200MB"], config);
const browser = await startBrowser();
after(async () => {
  await browser.stop();
  await cluster.stop();
  origin.stop();
});

const PLAYERS = { "dash.js": "dash-timeline", "hls.js": "hls-ts" };
const isSegment = (name) => /\.(m4s|ts)$/.test(name);

for (const [scheme, sign] of Object.entries(SIGNERS)) {
  for (const [player, layout] of Object.entries(PLAYERS)) {
    test(`${player} plays to the end under ${scheme}, and three viewers cost one fetch`, async (context) => {
      const manifest = `/${scheme}/${entries[layout]}`;
      const playToEnd = async (node, index) => {
        const viewer = await (await browser.open(player)).shrinkViewport();
        context.after(() => viewer.close());
        await viewer.start(`${node}${manifest}?${sign(manifest, index)}`, { hold: true });
        await viewer.page.$eval("video", (video) => (video.playbackRate = 4));
        await viewer.waitForState("the end", ({ ended }) => ended);
        return viewer.responses;
      };
      const responses = (await Promise.all(cluster.urls.map(playToEnd))).flat();
      assert.deepEqual(
        responses.filter(({ status }) => status >= 400),
        [],
      );

      const segments = responses.map(({ url }) => new URL(url)).filter((url) => isSegment(url.pathname));
      const names = new Set(segments.map(({ pathname }) => pathname));
      assert.ok(names.size >= SECONDS / 2 && segments.length >= 3 * names.size);
      const countFetches = (name) => origin.log.filter(({ path }) => path === name).length;
      assert.deepEqual(
        [...names].filter((name) => countFetches(name) !== 1),
        [],
      );
      const probes = origin.probes.filter((name) => names.has(name));
      assert.ok(probes.length <= cluster.urls.length, `at most one header probe for each node: ${probes}`);
      const unsignedResponse = await fetch(segments[0].origin + segments[0].pathname);
      assert.equal(unsignedResponse.status, 401);
    });
  }
}
