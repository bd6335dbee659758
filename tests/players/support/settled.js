// Where the independent parsers and the specifications differ. Each entry corrects the parser's
// input or result by the rule that it cites, and the suite fails if a correction is not needed.
//
// Sections are those of ISO/IEC 23009-1 for DASH, and of draft-pantos-hls-rfc8216bis for HLS.

const changeEach = (change) => (entries) => {
  entries.forEach(change);
  return entries;
};

const durationOnMpd = {
  rule: "5.3.1.2: MPD has no @duration, so no SegmentTemplate inherits one from it",
  entries: changeEach(({ attributes }) => delete attributes.duration),
};

const addRepresentationIndex = (names) => ({
  rule: "5.3.9.5.4: a RepresentationIndex is the index of its representation",
  openings: (openings) => {
    for (const [id, name] of Object.entries(names)) {
      openings[id].push(new URL(name, openings[id][0].replace(/\w+\/[^/]+$/, "")).href);
    }
    return openings;
  },
});

export const dash = {
  "exoplayer-text.mpd": durationOnMpd,
  "exoplayer-trick_play.mpd": durationOnMpd,
  "mpdparser-multiperiod-segment-list.mpd": addRepresentationIndex({ 482: "representation-index-low" }),
  "mpdparser-segmentList.mpd": addRepresentationIndex({
    482: "representation-index-low",
    720: "representation-index-high",
  }),
  "mpdtools-4_1a.mpd": {
    rule:
      "5.3.2.1: a period after a remote one begins after it; " +
      "5.3.9.5.3: with @duration, the first segment begins with its period whatever the offset",
    entries: (entries) =>
      changeEach(({ segmentInfo }) => delete segmentInfo.template.presentationTimeOffset)(
        entries.filter(({ attributes }) => attributes.periodStart === 0),
      ),
  },
  "shaka-dash-aes-128-dash.mpd": {
    rule: "5.3.2.1: the last period ends with the presentation, whatever its timeline goes on to list",
    seconds: 8,
  },
  "streamlink-baseurl_urljoin.mpd": {
    rule: "5.3.2.1: a period lasts until the next begins, so of four with one start only the last plays",
    entries: (entries) => entries.slice(-2),
  },
  "dashmpdrs-mediapackage.mpd": {
    rule: "5.3.9.6: no segment comes before the first S@t. We take playing to begin there",
    entries: changeEach(({ segmentInfo: { template, segmentTimeline } }) => {
      template.presentationTimeOffset = segmentTimeline[0].t;
    }),
  },
};

export const hls = {
  "eyevinn-media-playlist-with-gap.m3u8": {
    rule: "4.4.4.7: a client does not load a segment that is marked as a gap",
    text: (text) => text.replace(/#EXT-X-GAP\s+#EXTINF.*\s+.*\s/, ""),
  },
};
