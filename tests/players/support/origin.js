// An origin like a plain web server, which also takes a live encoder's uploads.
//
// Files are served at /TITLE/DIRECTORY/FILE for any TITLE, so that one encoding makes many titles.

import { EventEmitter, once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { listen } from "./process.js";

const UPLOAD_TIMEOUT_MS = 5000;
const PROBE_REFERER = "https://probe.invalid/";
const TYPES = {
  ".mpd": "application/dash+xml",
  ".m3u8": "application/vnd.apple.mpegurl",
  ".ts": "video/mp2t",
};

export async function startOrigin(root) {
  /** Every GET that was answered: its path and status. */
  const log = [];
  /** The paths of the nodes' header probes, which `log` leaves out. */
  const probes = [];
  const uploads = new Map();
  const server = http.createServer({ keepAliveTimeout: 600_000 }, async (request, response) => {
    const name = new URL(request.url, "http://origin").pathname;
    if (request.method === "PUT") return receiveUpload(uploads, name, request, response);
    // Like many origins, it sends CORS headers only if the request has `Origin`.
    response.setHeader("vary", "Origin");
    if (request.headers.origin) {
      response.setHeader("access-control-allow-origin", request.headers.origin);
      response.setHeader("access-control-allow-headers", "*");
      response.setHeader("access-control-expose-headers", "*");
    }
    if (!["GET", "HEAD"].includes(request.method)) return response.writeHead(204).end();

    response.setHeader("content-type", TYPES[path.extname(name)] ?? "video/mp4");
    if (name.endsWith(".m4s") && uploads.has(`${path.dirname(name)}/index.mpd`)) await waitForUpload(uploads, name);
    if (uploads.has(name)) sendUpload(uploads.get(name), response);
    else sendFile(path.join(root, ...name.split("/").slice(2)), request, response);
    if (request.headers.referer === PROBE_REFERER) probes.push(name);
    else log.push({ path: name, status: response.statusCode });
  });
  const url = await listen(server);
  return { url, log, probes, uploads, stop: () => server.close().closeAllConnections() };
}

function sendFile(file, { headers }, response) {
  const stat = fs.statSync(file, { throwIfNoEntry: false });
  if (!stat?.isFile()) return response.writeHead(404).end();
  const etag = `"${stat.size}-${stat.ino}"`;
  response.setHeader("etag", etag).setHeader("accept-ranges", "bytes");
  if (headers["if-none-match"] === etag) return response.writeHead(304).end();

  let [start, end] = [0, stat.size - 1];
  const [rangeMatch, first, last] = /^bytes=(\d*)-(\d*)$/.exec(headers.range ?? "") ?? [];
  if (rangeMatch) {
    start = first ? Number(first) : Math.max(0, stat.size - Number(last));
    if (first && last) end = Math.min(end, Number(last));
    if (start > end) return response.writeHead(416, { "content-range": `bytes */${stat.size}` }).end();
    response.setHeader("content-range", `bytes ${start}-${end}/${stat.size}`);
  }
  response.writeHead(rangeMatch ? 206 : 200, { "content-length": end - start + 1 });
  response.end(fs.readFileSync(file).subarray(start, end + 1));
}

/** A segment can be fetched while it is still arriving; a manifest only once it is complete. */
function receiveUpload(uploads, name, request, response) {
  const upload = Object.assign(new EventEmitter(), { chunks: [], isComplete: false });
  if (name.endsWith(".m4s")) uploads.set(name, upload);
  request.on("data", (chunk) => {
    upload.chunks.push(chunk);
    upload.emit("grew");
  });
  request.on("end", () => {
    upload.isComplete = true;
    uploads.set(name, upload);
    upload.emit("grew");
    response.end();
  });
}

/** Like a low-latency packager, delays a request that is a little ahead of the encoder. */
async function waitForUpload(uploads, name) {
  const deadline = Date.now() + UPLOAD_TIMEOUT_MS;
  while (!uploads.has(name) && Date.now() < deadline) await sleep(20);
}

async function sendUpload(upload, response) {
  if (upload.isComplete) return response.end(Buffer.concat(upload.chunks));
  for (let sent = 0; ; await once(upload, "grew")) {
    while (sent < upload.chunks.length) response.write(upload.chunks[sent++]);
    if (upload.isComplete) return response.end();
  }
}
