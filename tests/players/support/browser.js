// Headless Chromium, and a page with a player on an origin of its own.

import assert from "node:assert/strict";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";

import { chromium } from "playwright-core";

import { listen } from "./process.js";
import { waitUntil } from "./wait.js";

const packageRoot = path.resolve(import.meta.dirname, "..");
const LIBRARIES = {
  "dash.js": "node_modules/dashjs/dist/modern/umd/dash.all.min.js",
  shaka: "node_modules/shaka-player/dist/shaka-player.compiled.js",
  "hls.js": "node_modules/hls.js/dist/hls.min.js",
};
const FILES = { "/": ["page/index.html", "text/html"], "/viewer.js": ["page/viewer.js", "text/javascript"] };
const FLAGS = ["--disable-gpu", "--disable-quic", "--no-proxy-server"];

function findChromium() {
  const candidates = process.env.PATH.split(path.delimiter).map((directory) => path.join(directory, "chromium"));
  const found = process.env.TEST_CHROMIUM ?? candidates.find((candidate) => fs.existsSync(candidate));
  assert.ok(found, "chromium is not on PATH; install it, or name it in TEST_CHROMIUM");
  return found;
}

/** Starts Chromium. Each of `loopbackHosts` resolves to 127.0.0.1, and no other name resolves. */
export function launchChromium(loopbackHosts = []) {
  const rules = [...loopbackHosts.map((host) => `MAP ${host} 127.0.0.1`), "MAP * ~NOTFOUND", "EXCLUDE 127.0.0.1"];
  return chromium.launch({ executablePath: findChromium(), args: [...FLAGS, `--host-resolver-rules=${rules.join(", ")}`] });
}

export async function startBrowser() {
  const site = http.createServer(({ url }, response) => {
    const [file, type] = FILES[url] ?? [];
    // Any other path is the clock of live manifests.
    response.writeHead(200, { "content-type": type ?? "text/plain", "cache-control": "no-store" });
    response.end(file ? fs.readFileSync(path.join(packageRoot, file)) : new Date().toISOString());
  });
  const url = await listen(site);
  const browser = await launchChromium();
  return {
    clock: `${url}/time`,
    /** A new viewer, with no cache and no connection, whose player is loaded but has not begun. */
    async open(player) {
      const page = await browser.newPage();
      await page.goto(url);
      if (LIBRARIES[player]) await page.addScriptTag({ path: path.join(packageRoot, LIBRARIES[player]) });
      return new Viewer(page, player);
    },
    async stop() {
      await browser.close();
      site.close().closeAllConnections();
    },
  };
}

class Viewer {
  /** The URL, status and Cache-Status of every response since the page loaded. */
  responses = [];
  /** Requests that failed, except those that the player aborted. */
  failures = [];

  constructor(page, player) {
    Object.assign(this, { page, player });
    page.on("response", (response) => {
      const [url, status, cache] = [response.url(), response.status(), response.headers()["cache-status"]];
      if (url.startsWith("http")) this.responses.push({ url, status, cache });
    });
    page.on("requestfailed", (request) => {
      const { errorText } = request.failure();
      if (errorText !== "net::ERR_ABORTED") this.failures.push(`${request.url()}: ${errorText}`);
    });
  }

  /** Resolves with the milliseconds to the first frame. `hold` keeps the lowest quality. */
  async start(url, { hold = false } = {}) {
    await this.page.evaluate((args) => globalThis.viewer.start(...args), [this.player, url, { hold }]);
    return (await this.waitForState("the first frame", (state) => state.firstFrame)).firstFrame;
  }

  /** Waits until `seconds` more have played, with new frames. */
  async waitForPlayback(seconds) {
    const from = await this.waitForState("a seek to end", ({ seeking }) => !seeking);
    const hasPlayed = ({ time, frames }) => time >= from.time + seconds && frames > from.frames;
    return this.waitForState(`${seconds} s of play`, hasPlayed);
  }

  /** Minimises rendering work. By default, no player selects a rendition by viewport size. */
  async shrinkViewport() {
    await this.page.setViewportSize({ width: 128, height: 128 });
    await this.page.$eval("video", (video) => Object.assign(video, { controls: false, width: 96 }));
    return this;
  }

  /** Plays for `seconds` of wall-clock time, and returns the playback statistics. */
  watch(seconds) {
    return this.page.evaluate((time) => globalThis.viewer.watch(time), seconds);
  }

  async seek(seconds) {
    await this.page.evaluate((to) => globalThis.viewer.seek(to), seconds);
  }

  async switchTo(height) {
    await this.page.evaluate((to) => globalThis.viewer.switchTo(to), height);
    await this.waitForState(`pictures ${height} high`, (state) => state.height === height);
  }

  waitForState(description, predicate) {
    const observe = async () => {
      const state = await this.page.evaluate(() => globalThis.viewer.state());
      assert.deepEqual([...state.errors, ...this.failures], []);
      return state;
    };
    return waitUntil(`${description} in ${this.player}`, observe, predicate);
  }

  close() {
    return this.page.close();
  }
}
