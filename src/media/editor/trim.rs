//! Removes high-bitrate renditions from a manifest, and changes nothing else.

use std::ops::Range;

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::splice::edit_manifest;
use crate::media::hls::tag::{detect_variant_track, parse_bandwidth};
use crate::media::{MediaFormat, TrackKind, kind};

/// A rendition's bandwidth, and the range of the text that describes it.
type RenditionSpan = (u64, Range<usize>);

/// Removes video renditions at or above `bandwidth_limit` bit/s, but never the lowest of a set.
pub(crate) fn trim_renditions(manifest: &[u8], bandwidth_limit: u64) -> Option<Vec<u8>> {
    edit_manifest(manifest, |editor| {
        let text = editor.to_ascii_text();
        let sets = match kind::detect_text_format(&text)? {
            MediaFormat::Dash => find_adaptation_sets(&text)?,
            MediaFormat::Hls => vec![find_variants(&text)],
            MediaFormat::Mp4 => return None,
        };
        for set in sets {
            let lowest = set.iter().map(|(bandwidth, _)| *bandwidth).min().unwrap_or(0);
            for (bandwidth, span) in set {
                if bandwidth >= bandwidth_limit && bandwidth > lowest {
                    editor.replace_span(span, String::new())?;
                }
            }
        }
        Some(())
    })
}

/// Returns the bandwidth and text range of each video representation, grouped by adaptation set.
fn find_adaptation_sets(text: &str) -> Option<Vec<Vec<RenditionSpan>>> {
    let (mut reader, mut sets, mut is_video) = (Reader::from_str(text), Vec::new(), false);
    reader.config_mut().allow_dangling_amp = true;
    loop {
        let start = reader.buffer_position() as usize;
        let (tag, has_content) = match reader.read_event().ok()? {
            Event::Start(tag) => (tag, true),
            Event::Empty(tag) => (tag, false),
            // Ignore any content after the root element.
            Event::End(tag) if tag.local_name().as_ref() == "MPD" => return Some(sets),
            Event::Eof => return None,
            _ => continue,
        };
        if tag.local_name().as_ref() == "AdaptationSet" {
            is_video = may_be_video(&tag);
            sets.push(Vec::new());
        } else if tag.local_name().as_ref() == "Representation" {
            if has_content {
                reader.read_to_end(tag.name()).ok()?;
            }
            let bandwidth =
                get_attribute(&tag, "bandwidth").and_then(|rate| parse_integer_part(&rate));
            if let Some(bandwidth) = bandwidth.filter(|_| is_video && may_be_video(&tag)) {
                sets.last_mut()?.push((bandwidth, start..reader.buffer_position() as usize));
            }
        }
    }
}

/// Parses the integer part of `number`, since some packagers write `2.0` for an integer.
fn parse_integer_part(number: &str) -> Option<u64> {
    number.split('.').next()?.parse().ok()
}

fn may_be_video(tag: &BytesStart) -> bool {
    let types = ["contentType", "mimeType"].into_iter().filter_map(|name| get_attribute(tag, name));
    types.into_iter().all(|kind| kind.starts_with("video"))
}

fn get_attribute(tag: &BytesStart, name: &str) -> Option<String> {
    let value = tag.try_get_attribute(name).ok()??.value;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Returns each HLS video variant's bandwidth and text range, from its tag through its URI line.
fn find_variants(text: &str) -> Vec<RenditionSpan> {
    let (mut variants, mut open, mut offset) = (Vec::new(), None, 0);
    for line in text.split_inclusive(['\n', '\r']) {
        let (content, end) = (line.trim(), offset + line.len());
        let (name, list) = content.split_once(':').unwrap_or((content, ""));
        if name.trim_end() == "#EXT-X-STREAM-INF" {
            let is_video = detect_variant_track(list) == TrackKind::Video;
            open = parse_bandwidth(list).filter(|_| is_video).map(|bandwidth| (bandwidth, offset));
        } else if !content.is_empty() && !content.starts_with('#') {
            let is_crlf = line.ends_with('\r') && text[end..].starts_with('\n');
            variants
                .extend(open.take().map(|(rate, start)| (rate, start..end + usize::from(is_crlf))));
        }
        offset = end;
    }
    variants
}
