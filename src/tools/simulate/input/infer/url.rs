//! Classifies an object by the syntax of its URL.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::policy::UnitId;

const MANIFEST_EXTENSIONS: [&str; 3] = ["mpd", "m3u8", "m3u"];
/// Extensions of non-media assets that a page or a player loads.
const ASSET_EXTENSIONS: [&str; 17] = [
    "jpg", "jpeg", "png", "gif", "webp", "avif", "svg", "ico", "css", "js", "json", "html", "xml",
    "txt", "woff", "woff2", "key",
];
/// File extensions for which a numbered file name indicates a media segment.
const SEGMENT_EXTENSIONS: [&str; 12] =
    ["m4s", "ts", "m2ts", "fmp4", "cmfv", "cmfa", "cmft", "aac", "ac3", "ec3", "vtt", "webvtt"];
/// File extensions for which a numbered file may be either a segment or a whole title.
const FILE_EXTENSIONS: [&str; 7] = ["mp4", "m4v", "m4a", "webm", "mov", "mkv", "mp3"];
const SEGMENT_WORDS: [&str; 5] = ["seg", "segment", "chunk", "frag", "fragment"];
/// File extensions and path keywords that indicate an audio or subtitle track.
const SIDE_TRACK_EXTENSIONS: [&str; 9] =
    ["m4a", "mp3", "aac", "ac3", "ec3", "cmfa", "cmft", "vtt", "webvtt"];
const SIDE_TRACK_WORDS: [&str; 5] = ["audio", "subs", "subtitle", "subtitles", "captions"];

/// The components of a URL's path.
pub(super) struct UrlParts<'a> {
    pub path: &'a str,
    /// The directory part of `path`, including the trailing slash.
    pub directory: &'a str,
    pub stem: &'a str,
    extension: &'a str,
    query: &'a str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UrlKind {
    Manifest,
    /// An initialization segment, or a non-media asset of the web page.
    Auxiliary,
    Media,
    Unknown,
}

/// The last number in a file's name, and hashes of the remaining text.
pub(super) struct NumberedName {
    pub number: u64,
    /// A hash of the URL without `number`.
    pub rendition: UnitId,
    /// A hash of the file name without digits, which is equal for titles from one packager.
    pub style: u64,
}

impl<'a> UrlParts<'a> {
    pub fn new(name: &'a str) -> Self {
        let (path, query) = name.split_once('?').unwrap_or((name, ""));
        let (directory, file) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
        let (stem, extension) = file.rsplit_once('.').unwrap_or((file, ""));
        Self { path, directory, stem, extension, query }
    }

    pub fn classify_url(&self) -> UrlKind {
        let is_media =
            self.has_extension(&SEGMENT_EXTENSIONS) || self.has_extension(&FILE_EXTENSIONS);
        match () {
            () if self.has_extension(&MANIFEST_EXTENSIONS) => UrlKind::Manifest,
            () if self.has_extension(&ASSET_EXTENSIONS) => UrlKind::Auxiliary,
            () if is_media && has_word(self.stem, &["init", "initialization"]) => {
                UrlKind::Auxiliary
            }
            () if is_media => UrlKind::Media,
            () => UrlKind::Unknown,
        }
    }

    pub fn is_playlist(&self) -> bool {
        !self.has_extension(&["mpd"])
    }

    /// Whether a number in the file name is a segment number, even if no manifest matches.
    pub fn has_segment_name(&self) -> bool {
        self.has_extension(&SEGMENT_EXTENSIONS) || has_word(self.stem, &SEGMENT_WORDS)
    }

    pub fn is_side_track(&self) -> bool {
        self.has_extension(&SIDE_TRACK_EXTENSIONS) || has_word(self.path, &SIDE_TRACK_WORDS)
    }

    pub fn parse_numbered_name(&self) -> Option<NumberedName> {
        let is_digit = |c: char| c.is_ascii_digit();
        let end = self.stem.rfind(is_digit)? + 1;
        let before = self.stem[..end].trim_end_matches(is_digit);
        let rest = [self.directory, before, &self.stem[end..], self.extension, self.query];
        let rendition = rest.iter().fold(0, |sum, part| xxh3_64_with_seed(part.as_bytes(), sum));
        let file = self.path[self.directory.len()..].replace(is_digit, "");
        Some(NumberedName {
            number: self.stem[before.len()..end].parse().ok()?,
            rendition: UnitId(rendition),
            style: xxh3_64(file.as_bytes()),
        })
    }

    fn has_extension(&self, types: &[&str]) -> bool {
        is_one_of(self.extension, types)
    }
}

pub(super) fn is_one_of(word: &str, words: &[&str]) -> bool {
    words.iter().any(|keyword| keyword.eq_ignore_ascii_case(word))
}

/// Splits `text` into maximal sequences of alphabetic characters.
pub(super) fn split_words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty())
}

fn has_word(text: &str, keywords: &[&str]) -> bool {
    split_words(text).any(|word| is_one_of(word, keywords))
}
