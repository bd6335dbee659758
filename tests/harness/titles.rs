//! Synthetic DASH titles, and a Zipf request distribution.

use std::time::Duration;

use super::{Body, Connection, Origin, Reply, Source, get};

const INIT_BYTES: u64 = 900;
const SEGMENT_SECONDS: u64 = 4;
const DEFAULT_SEGMENT_COUNT: u64 = 6;
/// The number of segments in the default opening of 12 s.
const OPENING_SEGMENTS: u64 = 3;

/// A DASH title with one rendition, of `DEFAULT_SEGMENT_COUNT` (6) segments by default.
#[derive(Clone)]
pub struct Title {
    directory: String,
    segment_bytes: u64,
    segments: u64,
    revision: u32,
}

impl Title {
    /// Creates a title under `directory`, which has no trailing slash.
    pub fn new(directory: &str, segment_bytes: u64) -> Self {
        Self {
            directory: directory.to_owned(),
            segment_bytes,
            segments: DEFAULT_SEGMENT_COUNT,
            revision: 1,
        }
    }

    /// Sets the number of segments to `segments`.
    pub fn with_segment_count(self, segments: u64) -> Self {
        Self { segments, ..self }
    }

    /// Creates `count` titles and publishes them on `origin`.
    pub fn publish_catalog(origin: &Origin, count: usize, segment_bytes: u64) -> Vec<Self> {
        let title = |index| Self::new(&format!("/title-{index:03}"), segment_bytes).publish(origin);
        (0..count).map(title).collect()
    }

    /// Returns a copy with the same paths, but different content and manifest `bandwidth`.
    pub fn to_reencoded(&self) -> Self {
        Self { revision: self.revision + 1, ..self.clone() }
    }

    /// Publishes the title's files on `origin`.
    pub fn publish(self, origin: &Origin) -> Self {
        self.publish_with_hook(origin, |reply| reply)
    }

    /// Publishes the title's files on `origin`, with each reply delayed by `latency`.
    pub fn publish_with_latency(self, origin: &Origin, latency: Duration) -> Self {
        self.publish_with_hook(origin, |reply| reply.with_latency(latency))
    }

    /// Publishes the title's files on `origin`, passing each reply through `adjust`.
    pub fn publish_with_hook(self, origin: &Origin, adjust: impl Fn(Reply) -> Reply) -> Self {
        let (path, manifest) = self.manifest();
        origin.set_reply(
            &path,
            adjust(Reply::ok(&manifest).header("Content-Type", "application/dash+xml")),
        );
        for (path, body) in (0..=self.segments).map(|number| self.segment(number)) {
            origin.set_reply(&path, adjust(Reply::ok(&body).header("Content-Type", "video/mp4")));
        }
        self
    }

    /// The manifest path, which is the prefix of the unit id.
    pub fn id(&self) -> String {
        format!("{}/manifest.mpd", self.directory)
    }

    /// The path and content of the manifest.
    pub fn manifest(&self) -> (String, Body) {
        let bandwidth = self.segment_bytes * 8 / SEGMENT_SECONDS + u64::from(self.revision) - 1;
        let seconds = self.segments * SEGMENT_SECONDS;
        let text = format!(
            r#"<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT{seconds}S">
  <Period>
    <AdaptationSet contentType="video" mimeType="video/mp4">
      <SegmentTemplate initialization="init.mp4" media="$Number$.m4s" duration="{SEGMENT_SECONDS}"/>
      <Representation id="video" bandwidth="{bandwidth}" codecs="avc1.64001e"/>
    </AdaptationSet>
  </Period>
</MPD>
"#
        );
        (self.id(), Body::from_bytes(text))
    }

    /// The path and content of segment `number`, where 0 is the init segment.
    pub fn segment(&self, number: u64) -> (String, Body) {
        let (path, size) = match number {
            0 => (format!("{}/init.mp4", self.directory), INIT_BYTES),
            _ => (format!("{}/{number}.m4s", self.directory), self.segment_bytes),
        };
        let body = Body::from_seed(&format!("{path} {}", self.revision), size);
        (path, body)
    }

    /// The objects of the opening, in the order in which a player requests them.
    pub fn opening_objects(&self) -> Vec<(String, Body)> {
        (0..=OPENING_SEGMENTS).map(|number| self.segment(number)).collect()
    }

    /// The size of the opening in bytes.
    pub fn opening_bytes(&self) -> u64 {
        INIT_BYTES + OPENING_SEGMENTS * self.segment_bytes
    }

    /// Fetches and checks the manifest and the opening. Returns the source of the first segment.
    #[track_caller]
    pub fn start_playback(&self, viewer: &mut Connection) -> Source {
        let (path, manifest) = self.manifest();
        viewer.send(&get(&path)).expect("no response").assert_full_body(&manifest);
        self.fetch_opening(viewer)
    }

    /// Like [`Self::start_playback`], but does not fetch the manifest.
    #[track_caller]
    pub fn fetch_opening(&self, viewer: &mut Connection) -> Source {
        let mut sources = Vec::new();
        for (path, body) in self.opening_objects() {
            let response = viewer.send(&get(&path)).expect("no response");
            sources.push(response.assert_full_body(&body).source());
        }
        sources[1]
    }
}

/// A seeded sampler in which rank `k` has weight `(k + 1)^-0.8`.
pub struct ZipfSampler {
    cumulative: Vec<f64>,
    random: fastrand::Rng,
}

impl ZipfSampler {
    /// Creates a sampler over the ranks `0..count`, seeded with `seed`.
    pub fn new(count: usize, seed: u64) -> Self {
        let running_sum = |sum: &mut f64, rank: usize| {
            *sum += (rank as f64).powf(-0.8);
            Some(*sum)
        };
        let cumulative = (1..=count).scan(0.0, running_sum).collect();
        Self { cumulative, random: fastrand::Rng::with_seed(seed) }
    }
}

impl Iterator for ZipfSampler {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let point = self.random.f64() * self.cumulative.last()?;
        Some(self.cumulative.partition_point(|sum| *sum < point))
    }
}
