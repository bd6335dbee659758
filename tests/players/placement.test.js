// The placement page in Chromium, on a real cluster. The tests share state, and must run in order.
//
// With TEST_SCREENSHOTS naming a directory, a screenshot of each state is saved there.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { after, afterEach, before, test } from "node:test";

import { launchChromium } from "./support/browser.js";
import { startCluster } from "./support/cluster.js";
import { startOrigin } from "./support/origin.js";
import { makeTempDirectory } from "./support/process.js";
import { waitUntil } from "./support/wait.js";

const WORDS = [
  ["amber", "quiet", "northern", "paper", "last", "hollow"],
  ["harbour", "orchard", "signal", "winter", "atlas", "river", "garden", "comet"],
];
const TITLES = WORDS[1].flatMap((noun) => WORDS[0].map((adjective) => `${adjective}-${noun}`));
const MARKUP = "<script>alert(1)<img><b>";
const OPENING = ["init.mp4", "1.m4s", "2.m4s", "3.m4s"];
const MANIFEST = `<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT12S"><Period>
<AdaptationSet mimeType="video/mp4"><SegmentTemplate initialization="init.mp4" media="$Number$.m4s" duration="4"/>
<Representation id="720p" bandwidth="60000"/></AdaptationSet></Period></MPD>`;
const FILM_SEGMENTS = 40;
const FILM = `<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT160S"><Period>
<SegmentTemplate media="$RepresentationID$-$Number$.m4s" duration="4"/><AdaptationSet mimeType="video/mp4">
<Representation id="3" bandwidth="4000" width="1280" height="720"/>
<Representation id="4" bandwidth="2000" width="640" height="360"/></AdaptationSet>
<AdaptationSet mimeType="audio/mp4"><Representation id="5" bandwidth="1000"/></AdaptationSet></Period></MPD>`;
// With slow siblings and one small node, the plan has units in all four bands.
const CONFIG = `window = "1h"\nsibling_delay = "1s"\norigin_delay = "2s"\nlimits.sibling_timeout = "20s"`;

let origin, cluster, browser, page;
/** Script errors, Content Security Policy violations, alerts, and requests to any other server. */
const pageErrors = [];

before(async () => {
  const root = makeTempDirectory();
  fs.mkdirSync(path.join(root, "dash"));
  fs.writeFileSync(path.join(root, "dash/main.mpd"), MANIFEST);
  OPENING.forEach((name, index) => fs.writeFileSync(path.join(root, "dash", name), Buffer.alloc(index ? 30_000 : 900)));
  fs.writeFileSync(path.join(root, "dash/film.mpd"), FILM);
  for (const id of [3, 4, 5]) {
    for (let n = 1; n <= FILM_SEGMENTS; n++) fs.writeFileSync(path.join(root, `dash/${id}-${n}.m4s`), Buffer.alloc(2000));
  }
  origin = await startOrigin(root);
  cluster = await startCluster(origin.url, ["300kB", "1500kB", "2MB"], CONFIG);
  browser = await launchChromium();
  page = await openPage({ viewport: { width: 1200, height: 900 } });
});

afterEach(() => assert.deepEqual(pageErrors.splice(0), []));

after(async () => {
  await Promise.all([browser?.close(), cluster?.stop()]);
  origin?.stop();
});

async function openPage(options) {
  const opened = await browser.newPage(options);
  opened.on("pageerror", (error) => pageErrors.push(error.message));
  opened.on("dialog", (dialog) => pageErrors.push(`alert ${dialog.message()}`) && dialog.dismiss());
  opened.on("console", (line) => /Content.Security.Policy/i.test(line.text()) && pageErrors.push(line.text()));
  opened.on("request", (request) => request.url().startsWith(`${cluster.urls[0]}/admin/`) || pageErrors.push(request.url()));
  await opened.goto(`${cluster.urls[0]}/admin/placement`);
  assert.deepEqual(pageErrors, []);
  return opened;
}

async function viewTitle(title, node) {
  for (const name of ["main.mpd", ...OPENING]) {
    const response = await fetch(`${cluster.urls[node]}/${encodeURIComponent(title)}/dash/${name}`);
    assert.equal(response.status, 200);
    await response.arrayBuffer();
  }
}

const fetchPlacement = async (query = "") => (await fetch(`${cluster.urls[0]}/admin/placement?${query}`)).json();
const waitForText = (selector, pattern, targetPage = page) =>
  waitUntil(`${pattern} in ${selector}`, () => targetPage.innerText(selector), (text) => pattern.test(text));
const getFocusedText = () => page.locator(":focus").innerText();

async function saveScreenshot(name, targetPage = page, fullPage = true) {
  const directory = process.env.TEST_SCREENSHOTS;
  if (directory) await targetPage.screenshot({ path: path.join(directory, `${name}.png`), fullPage });
}

test("an empty cluster shows its nodes, and says when units will appear", async () => {
  await waitForText("#health", /3 of 3 up/);
  await waitForText("#readout", /every 60 min/);
  await waitForText("#titles .shown", /No titles yet/);
  await waitForText("#backhaul", /no traffic/);
  await waitForText("#events", /node-2 started/);
  assert.doesNotMatch(await page.innerText("body"), /NaN|undefined|null/);
  await saveScreenshot("empty");
});

test("traffic and a new plan appear without a reload", async () => {
  const titles = [...TITLES.slice(0, 5), MARKUP, "Amélie", ...TITLES.slice(5)];
  const views = titles.map((_, rank) => Math.ceil(40 / (rank + 1)));
  // Each title's views are spread evenly in time, so that recency does not favour one.
  const times = views.flatMap((count, rank) => Array.from({ length: count }, (_, index) => [(index + 0.5) / count, rank]));
  times.sort(([a], [b]) => a - b);
  for (const [index, [, rank]] of times.entries()) await viewTitle(titles[rank], index % 3);
  await waitForText("#sources", new RegExp(`of ${times.length} starts`));
  await waitForText("#saved", /% of [\d.]+\sMB delivered/);

  await page.getByRole("button", { name: "Plan now" }).click();
  await page.click("#sort [value=starts]");
  await waitForText("#titles .shown", /^1 to 15 of 50$/);
  await waitForText("#titles tbody tr:first-child", /^\/amber-harbour\/dash\/main.mpd\s[^#]*\s40\s+0\s+–\s+100%/);
  await waitForText("#backhaul output", /^[\d.]+\sMB overall$/);
  await waitForText("#hits output", /^[\d.]+% overall$/);
  await waitForText("#delay", /[\d.]+\sm?s\s+at the nodes; [\d.]+\sm?s expected/);
  await waitForText('[data-node="node-2"]', /in sync/);
});

test("the map and the bands count what the units' own list says", async () => {
  const readMapState = async () => {
    const { nodes, units } = await fetchPlacement("summary=true");
    const expected = nodes.map(({ name }) => {
      const count = (planned, held) =>
        units.filter((unit) => unit.nodes.includes(name) === planned && unit.held_now.includes(name) === held).length;
      return `${count(true, true)} planned and cached, ${count(true, false)} planned and not cached, ${count(false, true)} cached outside the plan`;
    });
    const drawn = await page.locator(".cells").evaluateAll((rows) => rows.map((row) => row.ariaLabel));
    return { expected, drawn, moving: nodes.some((node) => node.moves_pending) };
  };
  await waitUntil("the map", readMapState, ({ expected, drawn, moving }) => !moving && String(expected) === String(drawn));
  await saveScreenshot("busy");

  const { units } = await fetchPlacement();
  for (const [copies, band] of ["none", "one", "some", "all"].entries()) {
    const count = units.filter((unit) => unit.nodes.length === copies).length;
    assert.ok(count > 0, `no unit is in the band ${band}`);
    await waitForText(`#bands [value=${band}] b`, new RegExp(`^${count} unit`));
    await page.click(`#bands [value=${band}]`);
    // Two bands may have the same count, so that alone does not show that the page has followed.
    await page.waitForSelector(`#bands [value=${band}][aria-pressed=true]`);
    await waitForText("#units .shown", new RegExp(` of ${count}$`));
  }
  await waitForText("#units tbody tr:first-child", /\/dash\/main.mpd video, 60 kbit\/s/);
  assert.doesNotMatch(await page.innerText("body"), /#720p/);
  await saveScreenshot("units");
  await page.click("#bands [aria-pressed=true]");
  await page.waitForSelector("#units", { state: "hidden" });
});

test("search and explanations work by keyboard, and the focus outlasts a poll", async () => {
  await page.keyboard.press("/");
  await page.keyboard.type("AMéL");
  await waitForText("#titles .shown", /^1 to 1 of 1$/);
  await page.keyboard.press("Tab");
  await page.keyboard.press("Tab");
  assert.equal(await getFocusedText(), "/Amélie/dash/main.mpd");
  await page.keyboard.press("Enter");
  await waitForText("dialog", /This is a title[^]*It gets [\d.]+% of the views/);
  await page.keyboard.press("Escape");

  // This changes the row under the focus.
  const row = await page.innerText("#titles tbody");
  for (let more = 0; more < 30; more++) await viewTitle("Amélie", more % 3);
  await waitUntil("the row to change", async () => (await page.innerText("#titles tbody")) !== row);
  assert.equal(await getFocusedText(), "/Amélie/dash/main.mpd");

  await page.keyboard.press("/");
  await page.keyboard.type(`${origin.url}/never/asked.mp4\n`);
  await waitForText("dialog", /It was never requested/);
  await page.keyboard.press("Escape");
});

test("the arrow keys walk the map, and Enter lists a column", async () => {
  await page.hover("#map");
  await page.focus("#map");
  await page.keyboard.press("End");
  await page.keyboard.press("ArrowLeft");
  await waitForText("#readout", /^Unit 49\./);
  // The same happens when the page scrolls under a stationary pointer.
  await page.dispatchEvent("#map", "pointerleave");
  await page.keyboard.press("Enter");
  await waitForText("#units .shown", /^49 to 50 of 50$/);
  await page.click("#units .previous");
  await waitForText("#units .shown", /^34 to 48 of 50$/);
  await page.click("#hide");
});

test("a title made of markup is shown as text", async () => {
  await page.fill("#search", "<script>");
  await waitForText("#titles .shown", /^1 to 1 of 1$/);
  await page.reload();
  await page.getByRole("button", { name: MARKUP }).click();
  await waitForText("dialog", /This is a title/);
  assert.ok((await page.innerText("dialog h2")).includes(MARKUP));
  await fetch(`${cluster.urls[1]}/admin/purge?url=/${encodeURIComponent(MARKUP)}`, { method: "POST" });
  await waitForText("#events", /node-1 purge\s+\/<script>alert\(1\)<img><b>; objects removed: 0/);
  assert.equal(await page.locator("body script, body img").count(), 0);
  // The search field gets the focus before the dialog's close event, and must keep it.
  const focusedId = await page.locator("dialog").evaluate((dialog) => {
    const { promise, resolve } = Promise.withResolvers();
    dialog.addEventListener("close", () => resolve(dialog.ownerDocument.activeElement.id), { once: true });
    dialog.close();
    dialog.ownerDocument.querySelector("#search").focus();
    return promise;
  });
  assert.equal(focusedId, "search");
  await page.fill("#search", "");
});

test("a title's bars say what is stored of each rendition, under how far its viewers get", async () => {
  for (const [viewer, watched] of [40, 22, 22, 12, 12, 6, 6, 3].entries()) {
    const sendRequest = async (name, headers) => (await fetch(`${cluster.urls[1 + (viewer % 2)]}/feature/dash/${name}`, { headers })).bytes();
    await sendRequest("film.mpd");
    for (let n = 1; n <= watched; n++) {
      const stall = n === 5 ? ",bs" : "";
      await sendRequest(`${viewer ? 3 : 4}-${n}.m4s`, { "user-agent": `viewer ${viewer}`, "cmcd-object": `br=4,ot=v${stall}` });
      await sendRequest(`5-${n}.m4s`);
    }
  }
  await page.click("#sort [value=stalls]");
  await waitForText("#titles tbody tr:first-child", /film.mpd\s.*\s8\s+7\s+4\skbit\/s/);
  await page.click("#titles tbody button");
  await waitForText("dialog", /8 starts[^]*7 stalls[^]*12.5% get to the end\s+1280×720, 4 kbit\/s[^]*640×360, 2 kbit\/s[^]*audio/);
  const { stored } = await (await fetch(`${cluster.urls[0]}/admin/explain?url=/feature/dash/film.mpd`)).json();
  const drawn = await page.locator(".lanes").evaluateAll((bars) => bars.map((bar) => bar.querySelectorAll("i").length));
  assert.deepEqual(drawn, stored.renditions.map((bar) => 40 * Object.keys(bar.nodes).length));
  assert.ok(stored.share > 0 && stored.share < 1);
  await saveScreenshot("explanation", page, false);
  await page.keyboard.press("Escape");
});

test("a week of history is plotted, and a step under the pointer is read out", async () => {
  const week = await openPage({ viewport: { width: 1200, height: 900 } });
  // No test can wait for a week, so six earlier days are added to the node's response.
  await week.route("**/admin/history?period=7days", async (route) => {
    const history = await (await route.fetch()).json();
    const earlier = Array.from({ length: 330 }, (_, index) => {
      const busy = 1.1 - Math.cos((index * Math.PI) / 24);
      const counts = { starts: 9, delay_seconds: 0.02 + 0.01 * busy, requests: 90, hit_share: 0.6 + 0.1 * busy };
      return { time: history.from + index * history.step_seconds, ...counts, origin_bytes: index < 165 ? 45e8 * busy : 225e7 };
    });
    await route.fulfill({ json: { ...history, points: [...earlier, ...history.points] } });
  });
  await week.click("#periods [value='7days']");
  await waitForText("#steps", /30 min/, week);
  const { width } = await week.locator("#hits .canvas").boundingBox();
  await week.hover("#hits .canvas", { position: { x: 0.75 * width, y: 20 } });
  await waitForText("#backhaul output", /^10\sMbit\/s at \d+ \w+/, week);
  await saveScreenshot("week", week, false);
  await week.close();
});

test("a warmed title is listed with the time that it has left", async () => {
  await fetch(`${cluster.urls[1]}/admin/warm?title=/premiere/dash/main.mpd&hold=90m`, { method: "POST" });
  await waitForText("#warmed", /premiere\/dash\/main.mpd for another (89|90) min/);
  await page.click("#warmed button");
  await waitForText("dialog", /warmed/);
  await page.keyboard.press("Escape");
});

test("a dark phone needs no sideways scrolling", async () => {
  const phone = await openPage({ viewport: { width: 360, height: 740 }, colorScheme: "dark", hasTouch: true });
  await waitForText("#titles .shown", / of \d+$/, phone);
  assert.equal(await phone.locator("html").evaluate((html) => html.scrollWidth), 360);
  await saveScreenshot("phone", phone);
  await phone.fill("#search", "film");
  await phone.getByRole("button", { name: "/feature/dash/film.mpd" }).tap();
  await waitForText("dialog", /of the title is cached/, phone);
  assert.ok(await phone.locator("dialog").evaluate((dialog) => dialog.scrollWidth <= dialog.clientWidth));
  await saveScreenshot("phone-explanation", phone, false);
  await phone.close();
});

test("an origin that fails is shown with the nodes that it fails", async () => {
  await waitForText("#origins", /up\s+[\d,]+ responses\s+first byte in [\d.]+\sm?s/);
  origin.stop();
  const sendRequest = async () => (await fetch(`${cluster.urls[1]}/form`, { method: "POST" })).status;
  await waitUntil("a 502", sendRequest, (status) => status === 502);
  await waitForText("#origins", /down\s+fails for .*node-1/);
  await waitForText("#health", /origin down: \//);
  await saveScreenshot("origin-down");
});

test("a node that is down is shown with the cause", async () => {
  await cluster.nodes[1].stop();
  await waitForText("#health", /2 of 3 up\s+down: node-1/);
  await waitForText('[data-node="node-1"]', /down[^]*refused/);
  await waitForText("#events", /node-1 down/);
  await waitForText("#counted", /without node-1/);
  await page.emulateMedia({ colorScheme: "dark" });
  await saveScreenshot("node-down");
});

test("when its own node stops, the page says how old it is", async () => {
  await cluster.nodes[0].stop();
  await waitForText("#problem", /does not respond.*Last updated at/);
});
