//! Maps a URL to its title, using the paths of the manifests in the log.

use super::url::{UrlParts, is_one_of, split_words};
use crate::policy::UnitId;
use crate::util::GenerationalMap;

/// The number of manifest path prefixes in one generation of the map.
const PREFIX_CAPACITY: usize = 500_000;
/// The maximum number of prefixes tested per URL path, starting from the longest.
const MAX_PREFIXES: usize = 32;
/// These manifest names do not identify a title, so the manifest's directory does.
const GENERIC_STEMS: [&str; 6] = ["manifest", "master", "main", "index", "playlist", "stream"];
/// Rendition names such as `720p`, `video_1500k` and `v0` consist of these words and digits.
const RENDITION_WORDS: [&str; 19] = [
    "p",
    "k",
    "kbps",
    "x",
    "v",
    "a",
    "video",
    "audio",
    "stream",
    "chunklist",
    "low",
    "mid",
    "medium",
    "high",
    "sd",
    "hd",
    "uhd",
    "avc",
    "hevc",
];

pub(super) struct ManifestPrefixes {
    prefixes: GenerationalMap<UnitId, PrefixMatch>,
}

/// Whether a path prefix identifies one title, or only a manifest's directory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PrefixMatch {
    /// The URLs are in or below the manifest's directory, which other titles may share.
    Directory,
    Title,
}

impl ManifestPrefixes {
    pub fn new() -> Self {
        Self { prefixes: GenerationalMap::new(PREFIX_CAPACITY) }
    }

    pub fn add_manifest(&mut self, url: &UrlParts) {
        let mut record_prefix = |prefix: &str, new: PrefixMatch| {
            let best = self.prefixes.get_or_insert_with(UnitId::from_name(prefix), || new);
            *best = new.max(*best);
        };
        let directory = if url.is_playlist() {
            strip_rendition_directories(url.directory)
        } else {
            url.directory
        };
        let is_variant =
            directory != url.directory || url.is_playlist() && is_rendition_name(url.stem);
        let is_generic = is_one_of(url.stem, &GENERIC_STEMS);
        // A manifest in the root directory must not map every URL to one title.
        let owns_directory = is_generic && !is_variant && directory.len() > 1;
        record_prefix(
            directory,
            if owns_directory { PrefixMatch::Title } else { PrefixMatch::Directory },
        );
        if !is_generic && !is_variant {
            record_prefix(&url.path[..url.directory.len() + url.stem.len()], PrefixMatch::Title);
        }
    }

    /// Returns the shortest `Title` prefix of `url`, or else its longest `Directory` prefix.
    pub fn find_title(&self, url: &UrlParts) -> Option<UnitId> {
        let mut best = None;
        for (at, separator) in url.path.rmatch_indices(['/', '_', '-', '.']).take(MAX_PREFIXES) {
            for end in [at + 1, at].into_iter().skip(usize::from(separator != "/")) {
                let id = UnitId::from_name(&url.path[..end]);
                match self.prefixes.get(&id) {
                    Some(PrefixMatch::Title) => best = Some(id),
                    Some(PrefixMatch::Directory) => best = best.or(Some(id)),
                    None => {}
                }
            }
        }
        best
    }
}

/// Removes trailing rendition-like components from `directory`, but never its first component.
pub(super) fn strip_rendition_directories(mut directory: &str) -> &str {
    while let Some((parent, last)) = directory.trim_end_matches('/').rsplit_once('/')
        && !parent.is_empty()
        && is_rendition_name(last)
    {
        directory = &directory[..=parent.len()];
    }
    directory
}

/// Whether `name` resembles a rendition name. Numbers and single letters more likely name a title.
fn is_rendition_name(name: &str) -> bool {
    name.len() > 1
        && split_words(name).next().is_some()
        && split_words(name).all(|word| is_one_of(word, &RENDITION_WORDS))
}
