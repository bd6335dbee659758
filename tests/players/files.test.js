// Openings that are read from media files, against the packets that ffprobe finds in them.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { after, test } from "node:test";

import { dataDirectory, inspect, runCommand } from "./support/closer.js";
import { startOrigin } from "./support/origin.js";
import { makeTitle } from "./support/titles.js";

const SECONDS = 12;
/** An opening ends with a segment, and the longest in these files is eight seconds. */
const TOLERANCE_SECONDS = 8;

const { root, entries } = await makeTitle();
const origin = await startOrigin(root);
after(origin.stop);
fs.symlinkSync(path.join(dataDirectory, "streams"), path.join(root, "streams"));

/** Asserts that the unit's ranges hold every early packet of its file, and no late one. */
async function assertContainsFirstPackets({ objects, complete }) {
  assert.ok(complete);
  const file = path.join(root, ...new URL(objects[0].url).pathname.split("/").slice(2));
  const fields = ["-show_entries", "packet=pos,size,dts_time,pts_time", "-of", "json"];
  const { packets } = JSON.parse(await runCommand("ffprobe", ["-v", "error", ...fields, file]));
  assert.ok(packets.length > 0);
  for (const { pos, size, dts_time, pts_time } of packets) {
    const [first, last] = [Number(pos), Number(pos) + Number(size) - 1];
    const isIncluded = objects.some(({ range }) => range[0] <= first && last <= range[1]);
    // Audio frames and reordered pictures straddle the boundary.
    const time = Number(dts_time ?? pts_time);
    if (time < SECONDS - 0.2) assert.ok(isIncluded, `the packet at ${time} s is missing`);
    if (time > SECONDS + TOLERANCE_SECONDS) assert.ok(!isIncluded, `the packet at ${time} s is too late`);
  }
}

async function assertOpenings(entry) {
  const { units } = await inspect(`${origin.url}/title/${entry}`);
  const played = units.filter(({ track }) => track !== "text");
  assert.ok(played.length > 0);
  for (const unit of played) await assertContainsFirstPackets(unit);
  return units;
}

for (const entry of Object.values(entries).filter((name) => name.endsWith(".mp4"))) {
  test(`the opening of ${entry} holds its moov and first packets`, async () => {
    const [{ objects }] = await assertOpenings(entry);
    const bytes = fs.readFileSync(path.join(root, entry));
    const headers = objects.filter(({ role }) => role !== "media");
    const text = headers.map(({ range }) => bytes.toString("latin1", range[0], range[1] + 1)).join("");
    assert.match(text, /^.{4}ftyp.*moov.*mvhd/s);
  });
}

for (const entry of [
  entries["dash-ranges"],
  entries["hls-fmp4-ranges"],
  "streams/shaka-sidx-60s/dash.mpd",
  "streams/shaka-sidx-1s/sample.mpd",
]) {
  test(`the openings of ${entry} hold their first packets`, () => assertOpenings(entry));
}

test("the opening of a WebM rendition holds its first packets", async () => {
  const runFfmpeg = (args) => runCommand("ffmpeg", `-v error ${args}`.split(" "), { cwd: root });
  await runFfmpeg("-i source.mp4 -map 0:v:0 -c:v libvpx -deadline realtime -g 30 -keyint_min 30 -dash 1 v.webm");
  await runFfmpeg(
    "-f webm_dash_manifest -i v.webm -c copy -map 0 -f webm_dash_manifest -adaptation_sets id=0,streams=0 webm.mpd",
  );
  await assertOpenings("webm.mpd");
});
