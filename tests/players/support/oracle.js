// Openings as independent parsers see them: npm's mpd-parser and m3u8-parser.
//
// An opening is a list of strings: a URL, and its byte range where it has one.

import m3u8 from "m3u8-parser";
import mpd from "mpd-parser";

export function formatObject(url, range) {
  return range ? `${url} ${range[0]}-${range[1]}` : url;
}

function formatWithByterange(url, byterange) {
  const first = Number(byterange?.offset ?? 0);
  return formatObject(url, byterange && [first, first + Number(byterange.length) - 1]);
}

/** One entry for each representation, period and BaseURL, before segments are listed. */
export function parseRepresentations(text, url) {
  return mpd.inheritAttributes(mpd.stringToMpdXml(text), { manifestUri: url }).representationInfo;
}

/** The objects of the first `seconds`, by representation id. */
export function listDashOpenings(entries, seconds) {
  const openings = {};
  const start = entries[0].attributes.periodStart;
  for (const { attributes, segments, sidx } of mpd.toPlaylists(entries)) {
    if (attributes.periodStart - start >= seconds) continue;
    const objects = (openings[attributes.id] ??= []);
    const add = ({ resolvedUri, byterange }) => objects.push(formatWithByterange(resolvedUri, byterange));
    if (!segments && !sidx) objects.push(attributes.baseUrl);
    for (const segment of sidx ? [sidx] : (segments ?? [])) {
      // Floating-point sums can fall just below the boundary, so allow 1e-6 s.
      if (!sidx && segment.presentationTime - start > seconds - 1e-6) break;
      if (segment.map?.uri || segment.map?.byterange) add(segment.map);
      add(segment);
    }
  }
  return openings;
}

/** A playlist's opening, the playlists that it names, and whether it is live. */
export function parseHlsPlaylist(text, url, seconds) {
  const parser = new m3u8.Parser({ uri: url });
  parser.push(text);
  parser.end();
  const { segments, playlists = [], iFramePlaylists = [], mediaGroups = {} } = parser.manifest;
  const resolve = (uri) => new URL(uri, url).href;

  const alternates = Object.values(mediaGroups).flatMap(Object.values).flatMap(Object.values);
  const children = [...playlists, ...iFramePlaylists, ...alternates].filter(({ uri }) => uri);
  const ended = parser.manifest.endList || parser.manifest.playlistType === "VOD";
  const opening = new Set();
  let elapsed = 0;
  for (const segment of ended ? segments : []) {
    if (elapsed > seconds - 1e-6) break;
    for (const object of [segment.map, segment].filter(Boolean)) {
      opening.add(formatWithByterange(resolve(object.uri), object.byterange));
    }
    elapsed += segment.duration;
  }
  return {
    live: !ended && children.length === 0,
    opening: [...opening],
    children: [...new Set(children.map(({ uri }) => resolve(uri)))].sort(),
  };
}
