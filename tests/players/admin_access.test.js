// A script that the origin serves through a node runs in the operator's browser, same-origin with the admin routes.

import assert from "node:assert/strict";
import http from "node:http";
import { after, before, describe, test } from "node:test";

import { launchChromium } from "./support/browser.js";
import { binary } from "./support/closer.js";
import { findFreeUrls, listen, makeTempDirectory, startProcess } from "./support/process.js";
import { waitUntil } from "./support/wait.js";

const TOKEN = "an-admin-token-for-the-player-tests";
/** Resolves to loopback in the browser, which treats it as insecure and sends it no Sec-Fetch-* header. */
const INSECURE_HOST = "edge.test";
const SERVICE_WORKER = `
  self.onactivate = (event) => event.waitUntil(self.registration.navigationPreload.enable());
  self.onfetch = (event) => event.respondWith((async () => {
    const responses = [await event.preloadResponse, await fetch(event.request)];
    return new Response(responses.map((response) => response.status).join(" "));
  })());`;

let origin, originUrl, browser;

before(async () => {
  origin = http.createServer(({ url }, response) => {
    const [type, body] = url === "/worker.js" ? ["text/javascript", SERVICE_WORKER] : ["text/html", "<body>origin"];
    response.writeHead(200, { "content-type": type, "cache-control": "no-store" }).end(body);
  });
  originUrl = await listen(origin);
  browser = await launchChromium([INSECURE_HOST]);
});

after(async () => {
  await browser?.close();
  origin?.close().closeAllConnections();
});

for (const [name, token, host] of [
  ["no token", undefined, "127.0.0.1"],
  ["a cached password", TOKEN, "127.0.0.1"],
  ["a cached password on an insecure host", TOKEN, INSECURE_HOST],
]) {
  describe(name, () => {
    let node, nodeUrl, siteUrl, context, adminPage, originPage;

    async function startNode() {
      const args = ["serve", "--origin", originUrl, "--listen", new URL(nodeUrl).host, "--data-dir", makeTempDirectory()];
      node = startProcess(binary, args, token ? { CLOSER_ADMIN_TOKEN: token } : {});
      const getStatus = () => fetch(`${nodeUrl}/readyz`).then(({ status }) => status, () => 0);
      await waitUntil("the node to be ready", getStatus, (status) => status === 200);
    }

    const getJson = async (route) =>
      (await fetch(`${nodeUrl}/admin/${route}`, { headers: { authorization: `Bearer ${token}` } })).json();
    const waitForText = (selector, pattern) =>
      waitUntil(`${pattern} in ${selector}`, () => adminPage.innerText(selector).catch(() => ""), (text) => pattern.test(text));
    const fetchStatus = (route, options) =>
      originPage.evaluate(async (args) => (await fetch(...args)).status, [`/admin/${route}`, options]);

    before(async () => {
      [nodeUrl] = await findFreeUrls(1);
      siteUrl = nodeUrl.replace("127.0.0.1", host);
      await startNode();
      context = await browser.newContext();
      adminPage = await context.newPage();
      // The browser caches the password of this URL, as it does one that is typed into its prompt.
      await adminPage.goto(`${token ? siteUrl.replace("//", `//operator:${token}@`) : siteUrl}/admin/placement`);
      originPage = await context.newPage();
      await originPage.goto(`${siteUrl}/index.html`);
    });

    after(() => Promise.all([context?.close(), node?.stop()]));

    test("the admin page reads and re-plans", async () => {
      await waitForText("#context", /seen from/);
      const { window } = await getJson("placement");
      await adminPage.click("#replan");
      await waitUntil("a new plan", () => getJson("placement"), (placement) => placement.window > window);
    });

    test("the script cannot purge, warm, drain or tail, even with the page's key", async () => {
      const key = await adminPage.getAttribute("meta[name=page-key]", "content");
      const options = { headers: { "closer-page-key": key }, referrerPolicy: "no-referrer" };
      for (const route of ["purge?prefix=/", "warm?title=/a.mpd", "drain"]) {
        assert.equal(await fetchStatus(route, { ...options, method: "POST" }), 403, route);
      }
      assert.equal(await fetchStatus("tail", options), 403);

      const formPage = await context.newPage();
      await formPage.goto(`${siteUrl}/index.html`);
      await formPage.setContent('<form method="post" action="/admin/purge?prefix=/"><button>Send</button></form>');
      const [response] = await Promise.all([formPage.waitForResponse(/purge/), formPage.click("button")]);
      assert.equal(response.status(), 403);

      const { events } = await getJson("history");
      assert.deepEqual(events.map(({ kind }) => kind), ["start"]);
    });

    if (host === INSECURE_HOST) return;

    test("the script cannot read by fetch, through a frame or through a window", async () => {
      for (const route of ["titles", "history", "placement", "explain?url=/a", "warm"]) {
        assert.equal(await fetchStatus(route), 403, route);
      }
      assert.equal(await fetchStatus("placement", { headers: { accept: "text/html" } }), 403);

      for (const [path, isReadable] of [["/index.html", true], ["/admin/placement", false], ["/admin/titles", false]]) {
        const openWindow = (url) => void (globalThis.popup = globalThis.open(url));
        const [popup] = await Promise.all([context.waitForEvent("page"), originPage.evaluate(openWindow, path)]);
        await popup.waitForURL(`**${path}`);
        const texts = await originPage.evaluate(async (src) => {
          const frame = Object.assign(globalThis.document.createElement("iframe"), { src });
          await new Promise((onload) => globalThis.document.body.append(Object.assign(frame, { onload })));
          return [frame.contentWindow, globalThis.popup].map((target) => {
            try {
              return target.document.body.textContent;
            } catch {
              return "";
            }
          });
        }, path);
        assert.deepEqual(texts.map(Boolean), [isReadable, isReadable], path);
        await popup.close();
      }
    });

    test("the admin page recovers when its node restarts", async () => {
      await adminPage.bringToFront();
      await node.stop();
      await waitForText("#problem", /does not respond/);
      await startNode();
      await adminPage.waitForSelector("#problem", { state: "hidden" });
      await waitForText("#context", /seen from/);
    });

    test("a service worker cannot read the admin page", async () => {
      await originPage.evaluate(async () => {
        await globalThis.navigator.serviceWorker.register("/worker.js");
        await globalThis.navigator.serviceWorker.ready;
      });
      await originPage.goto(`${siteUrl}/index.html`);
      assert.equal(await originPage.innerText("body"), "200 200");
      await originPage.goto(`${siteUrl}/admin/placement`);
      assert.equal(await originPage.innerText("body"), "403 403");
    });
  });
}
