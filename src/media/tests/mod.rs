//! Tests of the `media` module through its entry points, and their shared helpers.

mod append_query;
mod build;
mod cmcd;
mod contents;
mod dash;
mod files;
mod fuzz;
mod hls;
mod invalid_input;
mod names;
mod rewrite;
mod trim;

use std::time::Duration;

use url::Url;

use super::*;

const DIRECTORY: &str = "http://origin.test/title/";
const OPENING: Duration = Duration::from_secs(6);

/// Encoders for the text encodings and line endings that a manifest edit must preserve.
const ENCODINGS: [fn(&str) -> Vec<u8>; 5] = [
    |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
    |text| text.replace('\n', "\r").into(),
    encode_utf16,
    |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    |text| text.chars().map(|latin| latin as u8).collect(),
];

impl Error {
    fn variant_name(&self) -> &'static str {
        match self {
            Self::Unrecognised => "unrecognised",
            Self::Encoding(_) => "encoding",
            Self::Malformed(_) => "malformed",
            Self::Undefined(_) => "undefined",
            Self::TooLarge { .. } => "too_large",
            Self::TooDeep { .. } => "too_deep",
        }
    }
}

fn resolve_url(reference: &str) -> Url {
    Url::parse(DIRECTORY).unwrap().join(reference).unwrap()
}

fn try_parse_manifest(bytes: impl AsRef<[u8]>) -> Result<Manifest, Error> {
    parse_manifest(bytes.as_ref(), &resolve_url("manifest"), OPENING, &PlaylistImports::default())
}

/// Builds a 20 s MPD with one period and one adaptation set whose content is `set`.
fn build_mpd(set: &str) -> String {
    format!(
        r#"<MPD mediaPresentationDuration="PT20S"><Period><AdaptationSet>{set}</AdaptationSet></Period></MPD>"#
    )
}

fn build_template_mpd(attributes: &str, timeline: &str) -> String {
    let timeline = match timeline {
        "" => String::new(),
        _ => format!("<SegmentTimeline>{timeline}</SegmentTimeline>"),
    };
    build_mpd(&format!(
        r#"<SegmentTemplate {attributes}>{timeline}</SegmentTemplate><Representation id="v" bandwidth="800"/>"#
    ))
}

/// Formats each of `parts` as its role, its URL relative to [`DIRECTORY`] and its byte range.
fn format_parts(parts: &[MediaPart]) -> Vec<String> {
    let format_part = |part: &MediaPart| {
        let range = part.range.map_or(String::new(), |range| format!(" {range}"));
        format!("{} {}{range}", part.role.name(), part.url.as_str().trim_start_matches(DIRECTORY))
    };
    parts.iter().map(format_part).collect()
}

/// Parses the single-rendition manifest `text`, and returns its formatted opening parts.
fn parse_opening(text: &str) -> Vec<String> {
    let manifest = try_parse_manifest(text).unwrap();
    assert_eq!(manifest.renditions.len(), 1);
    format_parts(&manifest.renditions[0].parts)
}

/// Whether a request for `reference` matches one of the segment patterns of `manifest`.
fn matches_segment(manifest: &Manifest, reference: &str) -> bool {
    PathPattern::list_candidates(resolve_url(reference).path())
        .any(|pattern| manifest.segment_patterns.contains(&pattern))
}

#[track_caller]
fn assert_matches_segments(manifest: &Manifest, matching: &[&str], others: &[&str]) {
    assert!(matching.iter().all(|reference| matches_segment(manifest, reference)));
    assert!(!others.iter().any(|reference| matches_segment(manifest, reference)));
}

fn create_probe() -> OpeningProbe {
    OpeningProbe::for_mp4(resolve_url("f"), OPENING)
}

/// Runs `probe` over `file`. Returns the parts, the read count and the metadata of the files.
fn run_probe(
    mut probe: OpeningProbe,
    file: &[u8],
) -> Result<(Vec<MediaPart>, usize, Vec<FileContents>), Error> {
    for reads in 1..=limits::MAX_PROBE_READS {
        let (_, range) = probe.next_read();
        let within = |offset: u64| offset.min(file.len() as u64) as usize;
        match probe
            .feed_bytes(&file[within(range.first)..within(range.end())], file.len() as u64)?
        {
            ProbeStep::More(next) => probe = next,
            ProbeStep::Done(parts, files) => return Ok((parts, reads, files)),
        }
    }
    panic!("the probe exceeded its read limit");
}

fn compress_gzip(bytes: &[u8]) -> Vec<u8> {
    use std::io::Write;
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn encode_utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}
