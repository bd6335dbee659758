//! Classifies objects as manifests, media or other content.

use super::{encoding, framing, limits};

const MANIFEST_EXTENSIONS: &[&str] = &["mpd", "m3u8", "m3u"];
const MEDIA_EXTENSIONS: &[&str] = &[
    "m4s", "ts", "mp4", "m4v", "m4a", "m4f", "m4t", "m4i", "mp4v", "mp4a", "fmp4", "cmfv", "cmfa",
    "cmft", "cmfm", "dash", "ismv", "isma", "mov", "3gp", "webm", "weba", "mkv", "m2ts", "mts",
    "aac", "ac3", "ec3", "mp3", "ogg", "ogv", "opus", "flac", "vtt", "webvtt", "ttml", "dfxp",
    "srt",
];
const MANIFEST_TYPES: &[&str] = &[
    "application/dash+xml",
    "application/vnd.apple.mpegurl",
    "application/x-mpegurl",
    "application/mpegurl",
    "audio/mpegurl",
    "audio/x-mpegurl",
    "video/vnd.mpeg.dash.mpd",
];
const MEDIA_TYPES: &[&str] = &["application/mp4", "application/ttml+xml", "text/vtt"];
/// File extensions used only for segments, never for complete titles.
const SEGMENT_EXTENSIONS: &[&str] =
    &["m4s", "m4f", "m4t", "m4i", "cmfv", "cmfa", "cmft", "cmfm", "dash"];
/// Substrings of document content types. Any other type is allowed, as servers mislabel media.
const DOCUMENT_WORDS: &[&str] = &["html", "json", "xml", "javascript", "css", "pdf", "zip", "font"];

/// A format that supports opening detection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MediaFormat {
    Dash,
    Hls,
    /// A complete MP4 file or an init segment, but not a media segment.
    Mp4,
}

/// The classification that an object's path and content type suggest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ContentGuess {
    Manifest,
    /// A media segment, a progressive media file or a subtitle file.
    Media,
    Other,
}

/// Detects the format from the body prefix `start`, using up to [`limits::SNIFF_BYTES`].
pub(crate) fn sniff_format(start: &[u8]) -> Option<MediaFormat> {
    let start = &start[..start.len().min(limits::SNIFF_BYTES)];
    if encoding::is_gzip(start) {
        return detect_text_format(&encoding::decode_document(&encoding::inflate_prefix(start)));
    }
    match start {
        // QuickTime files may have no `ftyp`.
        [0, 0, _, _, b'f', b't', b'y', b'p', ..]
        | [0, _, _, _, b'm', b'o', b'o', b'v', ..]
        | [0, 0, 0, 8, b'w', b'i', b'd', b'e', ..] => Some(MediaFormat::Mp4),
        // Any other MP4 box indicates a media segment, so skip text decoding.
        [0, 0, ..] => None,
        // Decode as text if the first byte begins markup, an HLS tag, whitespace or a BOM.
        [b'<' | b'#' | 0 | b'\t'..=b'\r' | b' ' | 0xC2 | 0xEF | 0xFE | 0xFF, ..] => {
            detect_text_format(&encoding::decode_document(start))
        }
        _ => None,
    }
}

/// Classifies by the extension of `path` (which may have a query), else by `content_type`.
pub(crate) fn guess_content(path: &str, content_type: Option<&str>) -> ContentGuess {
    let extension = parse_extension(path);
    let mime = content_type.and_then(|value| value.split(';').next()).unwrap_or_default().trim();
    let top_level_type = mime.split_once('/').map_or("", |(top_level_type, _)| top_level_type);

    if contains_ignoring_case(MANIFEST_EXTENSIONS, extension)
        || contains_ignoring_case(MANIFEST_TYPES, mime)
    {
        ContentGuess::Manifest
    } else if contains_ignoring_case(MEDIA_EXTENSIONS, extension)
        || contains_ignoring_case(MEDIA_TYPES, mime)
        || contains_ignoring_case(&["video", "audio"], top_level_type)
    {
        ContentGuess::Media
    } else {
        ContentGuess::Other
    }
}

pub(crate) fn is_segment_name(path: &str) -> bool {
    contains_ignoring_case(SEGMENT_EXTENSIONS, parse_extension(path))
}

/// Whether `content_type`, or `path` with a non-document type, indicates media or a manifest.
pub(crate) fn is_declared_video(path: &str, content_type: Option<&str>) -> bool {
    guess_content("", content_type) != ContentGuess::Other
        || (guess_content(path, None) != ContentGuess::Other && !is_document_type(content_type))
}

/// Whether a body with `sample` and `content_type` can be media or a manifest. Encrypted media,
/// thumbnails and the middle of a file have no signature, so any binary data qualifies.
pub(crate) fn may_be_video(sample: &[u8], content_type: Option<&str>) -> bool {
    let sample = &sample[..sample.len().min(limits::SNIFF_BYTES)];
    let is_control = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    let is_binary = sample.iter().any(is_control) && !encoding::is_gzip(sample);
    sniff_format(sample).is_some()
        || framing::has_media_signature(sample)
        || (is_binary && !is_document_type(content_type))
}

/// Whether a body that begins with `start` is HTML, XML or JSON, as a placeholder or an error page
/// is. With `may_be_subtitles`, only HTML counts.
pub(crate) fn is_document_body(start: &[u8], may_be_subtitles: bool) -> bool {
    let text = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start).trim_ascii_start();
    let starts_with =
        |prefix: &[u8]| text.get(..prefix.len()).is_some_and(|it| it.eq_ignore_ascii_case(prefix));
    let is_structured = matches!(text, [b'<', b'!' | b'?' | b'a'..=b'z' | b'A'..=b'Z', ..] | [b'{', b'"' | b'\n' | b' ', ..]);
    let is_text = !text.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
    starts_with(b"<!doctype html")
        || starts_with(b"<html")
        || (is_structured && is_text && !may_be_subtitles)
}

fn is_document_type(content_type: Option<&str>) -> bool {
    let mime = content_type.unwrap_or_default().to_ascii_lowercase();
    DOCUMENT_WORDS.iter().any(|word| mime.contains(word))
}

fn contains_ignoring_case(list: &[&str], name: &str) -> bool {
    list.iter().any(|item| item.eq_ignore_ascii_case(name))
}

fn parse_extension(path: &str) -> &str {
    let path = crate::http::strip_query(path);
    let file = path.rsplit('/').next().and_then(|file| file.split(';').next()).unwrap_or(path);
    file.rsplit_once('.').map_or("", |(_, extension)| extension)
}

pub(super) fn detect_text_format(text: &str) -> Option<MediaFormat> {
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    if text.starts_with('<') {
        return (find_root_element(text)? == "MPD").then_some(MediaFormat::Dash);
    }
    // Some playlists begin with a comment or lack `#EXTM3U`, and some players accept them.
    text.split(['\n', '\r'])
        .map(str::trim)
        .take_while(|line| line.is_empty() || line.starts_with('#'))
        .any(|line| ["#EXTM3U", "#EXT-X-", "#EXTINF:"].iter().any(|tag| line.starts_with(tag)))
        .then_some(MediaFormat::Hls)
}

/// Returns the local name of the first XML element in `text`.
fn find_root_element(mut text: &str) -> Option<&str> {
    loop {
        text = text.split_once('<')?.1;
        if let Some(comment) = text.strip_prefix("!--") {
            text = comment.split_once("-->")?.1;
        } else if !text.starts_with(['?', '!']) {
            let name = text.split(|c: char| c.is_whitespace() || c == '>' || c == '/').next()?;
            return name.rsplit(':').next();
        }
    }
}
