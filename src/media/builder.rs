//! Accumulates a manifest during parsing, and enforces the work and memory budgets.

use std::collections::BTreeSet;

use url::Url;

use super::{Error, Manifest, MediaPart, PathPattern, limits};

/// Comparing this many bytes costs one unit of [`limits::MAX_WORK_BYTES`].
const COMPARED_BYTES_PER_WORK_UNIT: usize = 256;
/// The fixed number of work units charged per URL resolution, in addition to the URL's length.
const RESOLVE_WORK_UNITS: usize = 128;

/// The state shared by the DASH and HLS parsers. All work that input can amplify is charged here.
#[derive(Default)]
pub(super) struct ManifestBuilder {
    keys: Vec<Url>,
    absolute_urls: Vec<Url>,
    patterns: BTreeSet<PathPattern>,
    work_bytes: usize,
    retained_bytes: usize,
}

impl ManifestBuilder {
    /// Resolves a reference to media or a manifest.
    pub(super) fn resolve_url(&mut self, base: &Url, reference: &str) -> Result<Url, Error> {
        let url = self.join_url(base, reference)?;
        if has_authority(reference)
            && is_http(&url)
            && self.absolute_urls.len() < limits::MAX_LISTED_URLS
            && !self.absolute_urls.iter().any(|known| is_same_host(known, &url))
        {
            self.absolute_urls.push(url.clone());
        }
        Ok(url)
    }

    /// Records a key or licence URL. An invalid URL is ignored, since many have proprietary syntax.
    pub(super) fn add_key_url(&mut self, base: &Url, reference: &str) {
        if self.keys.len() < limits::MAX_LISTED_URLS
            && reference.len() <= limits::MAX_URL_BYTES
            && let Ok(url) = self.join_url(base, reference)
            && is_http(&url)
            && !self.keys.contains(&url)
        {
            self.keys.push(url);
        }
    }

    pub(super) fn add_patterns(&mut self, patterns: impl IntoIterator<Item = PathPattern>) {
        let free_slots = limits::MAX_PATH_PATTERNS - self.patterns.len();
        self.patterns.extend(patterns.into_iter().take(free_slots));
    }

    /// Appends `part` to `opening`, unless it is a duplicate or an inline `data:` URL.
    pub(super) fn push_part(
        &mut self,
        opening: &mut Vec<MediaPart>,
        part: MediaPart,
    ) -> Result<(), Error> {
        self.charge_search(opening.len(), part.url.as_str())?;
        if part.url.cannot_be_a_base() || opening.iter().any(|known| known.is_same_bytes(&part)) {
            return Ok(());
        }
        let part_count = opening.len() + 1;
        Error::check_limit("segments in one opening", part_count, limits::MAX_OPENING_PARTS)?;
        for url in part.urls() {
            self.charge_memory(size_of::<MediaPart>() + url.as_str().len())?;
        }
        opening.push(part);
        Ok(())
    }

    /// Charges `bytes` of memory that is retained after parsing.
    pub(super) fn charge_memory(&mut self, bytes: usize) -> Result<(), Error> {
        self.retained_bytes += bytes;
        Error::check_limit(
            "bytes of URLs in its openings",
            self.retained_bytes,
            limits::MAX_RETAINED_BYTES,
        )
    }

    /// Charges the work budget for `count` comparisons of `text`.
    pub(super) fn charge_search(&mut self, count: usize, text: &str) -> Result<(), Error> {
        self.charge_work(count.saturating_mul(1 + text.len() / COMPARED_BYTES_PER_WORK_UNIT))
    }

    /// Charges `bytes` to the work budget.
    pub(super) fn charge_work(&mut self, bytes: usize) -> Result<(), Error> {
        self.work_bytes = self.work_bytes.saturating_add(bytes);
        Error::check_limit("bytes after expansion", self.work_bytes, limits::MAX_WORK_BYTES)
    }

    pub(super) fn finish(self) -> Manifest {
        let segment_patterns = self.patterns.into_iter().collect();
        Manifest {
            keys: self.keys,
            absolute_urls: self.absolute_urls,
            segment_patterns,
            ..Manifest::default()
        }
    }

    fn join_url(&mut self, base: &Url, reference: &str) -> Result<Url, Error> {
        self.charge_work(RESOLVE_WORK_UNITS + base.as_str().len() + reference.len())?;
        // Encoding an international host name takes time that is quadratic in its length.
        let non_ascii_count =
            reference.bytes().filter(|byte| !byte.is_ascii() || *byte == b'%').count();
        self.charge_work(non_ascii_count.saturating_mul(non_ascii_count) / 4)?;
        if reference.contains(char::REPLACEMENT_CHARACTER) {
            return Err(Error::Encoding("a URL has bytes that are not valid text"));
        }
        let mut url = base
            .join(reference)
            .map_err(|cause| Error::malformed(format!("a URL is not valid ({cause})")))?;
        if is_http(&url) && url.as_str().len() > limits::MAX_URL_BYTES {
            return Err(Error::too_large("bytes in one URL", limits::MAX_URL_BYTES));
        }
        url.set_fragment(None);
        Ok(url)
    }
}

fn is_http(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
}

fn is_same_host(a: &Url, b: &Url) -> bool {
    (a.scheme(), a.host_str(), a.port()) == (b.scheme(), b.host_str(), b.port())
}

fn has_authority(reference: &str) -> bool {
    reference.split_once("//").is_some_and(|(scheme, _)| {
        ["", "http:", "https:"].iter().any(|known| known.eq_ignore_ascii_case(scheme))
    })
}
