// The demo's page, and its own player.

import assert from "node:assert/strict";
import { after, test } from "node:test";

import { startBrowser } from "./support/browser.js";
import { binary } from "./support/closer.js";
import { findFreeUrls, makeTempDirectory, startProcess } from "./support/process.js";
import { waitUntil } from "./support/wait.js";

const OBJECTS = 8;

const [url] = await findFreeUrls(1);
const demo = startProcess(binary, ["demo", "--port", new URL(url).port], { TMPDIR: makeTempDirectory() });
const browser = await startBrowser();
after(async () => {
  await browser.stop();
  await demo.stop();
});

await waitUntil("the demo", async () => {
  demo.assertRunning();
  return (await fetch(`${url}/readyz`).catch(() => undefined))?.ok;
});
const { page } = await browser.open("video");
const errors = [];
page.on("pageerror", (error) => errors.push(error.message));
await page.goto(url);

/** Plays the most popular title, and returns the source shown for each object. */
async function playTitle(serverLabel) {
  await page.selectOption("#server", { label: serverLabel });
  await page.click("#play");
  await waitUntil("a first frame", () => page.textContent("#first-frame"), (text) => /^\d+ ms$/.test(text));
  const getCurrentTime = () => page.locator("video").evaluate((video) => video.currentTime);
  await waitUntil("a second of play", getCurrentTime, (seconds) => seconds > 1);
  const listSources = () => page.locator("#objects td:nth-child(2)").allTextContents();
  return waitUntil("every object", listSources, ({ length }) => length === OBJECTS);
}

test("with no cache every object comes from the origin", async () => {
  assert.deepEqual(await playTitle("no cache"), Array(OBJECTS).fill("origin"));
});

test("once one node has played a title, another starts it without the origin", async () => {
  await playTitle("node a");
  const toFirstFrame = (await playTitle("node b")).slice(0, 3);
  assert.ok(!toFirstFrame.includes("origin"), toFirstFrame.join());
  assert.match(await page.innerText("#starts tr:first-child"), /node b\s+(store|sibling)\s+\d+ ms/);
});

test("the chart follows the simulated viewers", async () => {
  await waitUntil("a window", () => page.textContent("#trend"), (text) => /ms in window \d/.test(text));
  assert.ok((await page.locator("#chart div").count()) >= 2);
});

test("when the demo has ended the page says so", async () => {
  await demo.stop("SIGTERM");
  await page.click("#play");
  await waitUntil("the message", () => page.textContent("#problem"), (text) => text.startsWith("Could not play"));
  assert.deepEqual(errors, []);
});
