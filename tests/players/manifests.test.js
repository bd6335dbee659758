// `closer inspect` against independent parsers, on manifests from many packagers.
// The files name real hosts. Nothing here fetches anything.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import { dataDirectory, inspect } from "./support/closer.js";
import { listDashOpenings, parseHlsPlaylist, formatObject, parseRepresentations } from "./support/oracle.js";
import { makeTempDirectory } from "./support/process.js";
import * as settled from "./support/settled.js";

const BASE = "http://origin.test/titles/one/manifest";
const SECONDS = 12;

function readManifests(format) {
  const directory = path.join(dataDirectory, "manifests", format);
  const names = fs.readdirSync(directory);
  assert.ok(names.length > 0, `${directory} is empty`);
  return names.map((name) => {
    const file = path.join(directory, name);
    return { name, file, text: new TextDecoder().decode(fs.readFileSync(file)) };
  });
}

const inspectFile = (file) => inspect(file, "--base", BASE, "--opening", String(SECONDS));

const originals = new Map();

/** The report on a file as it is, which several tests need. */
function inspectOriginal(file) {
  if (!originals.has(file)) originals.set(file, inspectFile(file));
  return originals.get(file);
}

function listObjects(unit) {
  return unit.objects.flatMap(({ url, alternatives = [], range }) =>
    [url, ...alternatives].map((objectUrl) => formatObject(objectUrl, range)),
  );
}

/** As sets, since the parser lists each BaseURL's objects apart and repeats init segments. */
function toSortedSets(openings) {
  const sortEntry = ([id, list]) => [id, [...new Set(list)].sort()];
  return Object.fromEntries(Object.entries(openings).map(sortEntry));
}

function groupByRepresentationId(units) {
  const openings = {};
  for (const unit of units) {
    const id = decodeURIComponent(unit.id.slice(`${BASE}#`.length).replace(/~\d+$/, ""));
    (openings[id] ??= []).push(...listObjects(unit));
  }
  return toSortedSets(openings);
}

function computeExpectedDash(text, { entries = (all) => all, openings = (all) => all, seconds = SECONDS }) {
  return toSortedSets(openings(listDashOpenings(entries(parseRepresentations(text, BASE)), seconds)));
}

for (const { name, file, text } of readManifests("dash")) {
  test(`${name} agrees with mpd-parser`, async () => {
    const { live, units } = await inspectOriginal(file);
    assert.equal(live, /<MPD[^>]*\stype="dynamic"/.test(text));
    if (live) return assert.deepEqual(units, []);

    assert.equal(new Set(units.map(({ id }) => id)).size, units.length, "ids are unique");
    const correction = settled.dash[name];
    assert.deepEqual(groupByRepresentationId(units), computeExpectedDash(text, correction ?? {}));
    if (correction) assert.notDeepEqual(computeExpectedDash(text, {}), groupByRepresentationId(units));
  });
}

for (const { name, file, text } of readManifests("hls")) {
  test(`${name} agrees with m3u8-parser`, async () => {
    const { live, units, playlists } = await inspectOriginal(file);
    const actual = { live, opening: units.flatMap(listObjects), children: playlists.map(({ url }) => url).sort() };
    const correction = settled.hls[name];
    assert.deepEqual(actual, parseHlsPlaylist(correction?.text(text) ?? text, BASE, SECONDS));
    if (correction) assert.notDeepEqual(parseHlsPlaylist(text, BASE, SECONDS), actual);
  });
}

const FORMS = {
  "a byte-order mark": (text) => Buffer.from(`\ufeff${text}`),
  "UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  "big-endian UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  CRLF: (text) => Buffer.from(text.replace(/\r?\n/g, "\r\n")),
  gzip: (text) => gzipSync(text),
};

for (const [form, encode] of Object.entries(FORMS)) {
  test(`${form} changes nothing`, async () => {
    for (const { name, file, text } of [...readManifests("dash"), ...readManifests("hls")]) {
      const copy = path.join(makeTempDirectory(), "no-extension");
      fs.writeFileSync(copy, encode(text));
      assert.deepEqual(await inspectFile(copy), await inspectOriginal(file), name);
    }
  });
}
