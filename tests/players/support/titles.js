// Test video, made by ffmpeg.

import fs from "node:fs";
import path from "node:path";

import { runCommand } from "./closer.js";
import { makeTempDirectory } from "./process.js";

const splitWords = (text) => text.trim().split(/\s+/);

/** Arguments that encode a moving picture in each quality, and a tone. */
export function buildEncoderArgs(ladder, { rate, segment, realTime = false }) {
  const [{ width, height }] = ladder.slice(-1);
  const source = (filter) => `${realTime ? "-re" : ""} -f lavfi -i ${filter}`;
  const qualities = ladder.map(
    ({ width, height, bits }, n) =>
      `-map 0:v -s:v:${n} ${width}x${height} -b:v:${n} ${bits} -maxrate:v:${n} ${bits} -bufsize:v:${n} ${bits}`,
  );
  return splitWords(`-v error -nostdin ${source(`testsrc2=s=${width}x${height}:r=${rate},noise=alls=12:allf=t`)}
    ${source("sine=r=48000")} ${qualities.join(" ")} -map 1:a -c:a aac -b:a 64k -c:v libx264 -preset ultrafast
    -pix_fmt yuv420p -g ${rate * segment} -sc_threshold 0 -threads 1`);
}

export const DASH = ["-f", "dash", "-adaptation_sets", "id=0,streams=v id=1,streams=a"];
export const SMALL = [
  { width: 160, height: 90, bits: "150k" },
  { width: 320, height: 180, bits: "500k" },
];

/** How each layout is packaged from two qualities and a tone, and the file that a player opens. */
function buildLayouts(segment) {
  const dash = (options) => ["-map", "0", ...DASH, ...splitWords(`-seg_duration ${segment} ${options} index.mpd`)];
  const hls = (options) => [
    ...["-var_stream_map", "v:0,a:0 v:1,a:1"],
    ...splitWords(`-map 0:v -map 0:a -map 0:a -f hls -hls_time ${segment} -hls_playlist_type vod
      -master_pl_name index.m3u8 ${options} v%v.m3u8`),
  ];
  const mp4 = (options) => splitWords(`-map 0:v:1 -map 0:a ${options} index.mp4`);
  return {
    "dash-timeline": dash(""),
    "dash-number": dash("-use_timeline 0"),
    "dash-ranges": dash("-single_file 1"),
    "hls-ts": hls(""),
    "hls-fmp4-ranges": hls("-hls_segment_type fmp4 -hls_flags single_file"),
    "moov-first": mp4("-movflags faststart"),
    "moov-last": mp4(""),
    fragments: mp4("-movflags frag_keyframe+empty_moov"),
    "fragments-after-samples": mp4("-movflags frag_keyframe"),
    "fragments-indexed": mp4("-movflags frag_keyframe+dash+global_sidx"),
  };
}

/** Encodes one title and packages it. Returns the directory, and each layout's entry within it. */
export async function makeTitle({ ladder = SMALL, seconds = 40, rate = 15, segment = 2 } = {}) {
  const root = makeTempDirectory();
  const source = path.join(root, "source.mp4");
  await runCommand("ffmpeg", [...buildEncoderArgs(ladder, { rate, segment }), "-t", String(seconds), source]);
  const entries = {};
  for (const [name, options] of Object.entries(buildLayouts(segment))) {
    const cwd = path.join(root, name);
    fs.mkdirSync(cwd);
    await runCommand("ffmpeg", ["-v", "error", "-i", source, "-c", "copy", ...options], { cwd });
    entries[name] = `${name}/${fs.readdirSync(cwd).find((file) => file.startsWith("index."))}`;
  }
  return { root, entries };
}
