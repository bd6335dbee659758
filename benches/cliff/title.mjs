// One title in DASH and HLS whose frames are tiny, so that many players can run side by side.
// Each segment is padded to its rendition's bit rate with a `free` box.

import fs from "node:fs";
import path from "node:path";

import { runCommand } from "../../tests/players/support/closer.js";
import { makeTempDirectory } from "../../tests/players/support/process.js";

/** The height of the picture shows which rendition is playing. */
export const LADDER = [0.4e6, 1.2e6, 3e6, 6e6].map((bits, rank) => ({ bits, height: 32 + 16 * rank }));
export const ENTRIES = { "dash.js": "video/index.mpd", "hls.js": "video/index.m3u8", shaka: "video/index.mpd" };
const [SEGMENT_SECONDS, SEGMENTS, FRAME_RATE, WIDTH] = [4, 30, 5, 96];
const CODEC = "avc1.42c00a";
const NUMBERS = Array.from({ length: SEGMENTS }, (_, index) => index + 1);

export const listSegments = (rank) => NUMBERS.map((number) => `video/${rank}-${number}.m4s`);

/** The rank of the rendition that a segment's URL belongs to; NaN for any other URL. */
export const parseRank = (url) => Number(/\/(\d)-\d+\.m4s$/.exec(url)?.[1]);

/** Returns the directory for an origin to serve. */
export async function makeTitle() {
  const root = makeTempDirectory();
  const cwd = path.join(root, "video");
  fs.mkdirSync(cwd);
  const streams = LADDER.map(({ height }, rank) => `-map 0:v -filter:v:${rank} crop=${WIDTH}:${height}`);
  const options = `-v error -nostdin -f lavfi -i testsrc2=s=${WIDTH}x${WIDTH}:r=${FRAME_RATE}
    -t ${SEGMENTS * SEGMENT_SECONDS} ${streams.join(" ")} -c:v libx264 -preset ultrafast
    -pix_fmt yuv420p -g ${FRAME_RATE * SEGMENT_SECONDS} -sc_threshold 0 -f dash -seg_duration ${SEGMENT_SECONDS}
    -init_seg_name $RepresentationID$-init.mp4 -media_seg_name $RepresentationID$-$Number$.m4s index.mpd`;
  await runCommand("ffmpeg", options.split(/\s+/), { cwd });
  for (const [rank, { bits }] of LADDER.entries()) {
    listSegments(rank).forEach((name) => padSegment(path.join(root, name), (bits * SEGMENT_SECONDS) / 8));
    fs.writeFileSync(path.join(cwd, `${rank}.m3u8`), formatMediaPlaylist(rank));
  }
  fs.writeFileSync(path.join(cwd, "index.m3u8"), formatMultivariantPlaylist());
  fs.writeFileSync(path.join(cwd, "index.mpd"), formatMpd());
  return root;
}

function padSegment(file, size) {
  const header = Buffer.from("....free");
  header.writeUInt32BE(size - fs.statSync(file).size);
  fs.appendFileSync(file, header);
  fs.truncateSync(file, size);
}

function formatMpd() {
  const representations = LADDER.map(
    ({ bits, height }, rank) =>
      `<Representation id="${rank}" bandwidth="${bits}" width="${WIDTH}" height="${height}" codecs="${CODEC}"/>`,
  );
  return `<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" type="static"
  mediaPresentationDuration="PT${SEGMENTS * SEGMENT_SECONDS}S" minBufferTime="PT${SEGMENT_SECONDS}S">
<Period><AdaptationSet contentType="video" mimeType="video/mp4" segmentAlignment="true">
<SegmentTemplate initialization="$RepresentationID$-init.mp4" media="$RepresentationID$-$Number$.m4s"
  duration="${SEGMENT_SECONDS}" startNumber="1"/>
${representations.join("\n")}
</AdaptationSet></Period></MPD>
`;
}

function formatMultivariantPlaylist() {
  const formatVariant = ({ bits, height }, rank) =>
    `#EXT-X-STREAM-INF:BANDWIDTH=${bits},RESOLUTION=${WIDTH}x${height},CODECS="${CODEC}"\n${rank}.m3u8\n`;
  return `#EXTM3U\n${LADDER.map(formatVariant).join("")}`;
}

function formatMediaPlaylist(rank) {
  const segments = NUMBERS.map((number) => `#EXTINF:${SEGMENT_SECONDS},\n${rank}-${number}.m4s\n`);
  return `#EXTM3U
#EXT-X-VERSION:6
#EXT-X-TARGETDURATION:${SEGMENT_SECONDS}
#EXT-X-PLAYLIST-TYPE:VOD
#EXT-X-MAP:URI="${rank}-init.mp4"
${segments.join("")}#EXT-X-ENDLIST
`;
}
