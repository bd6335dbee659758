//! Detects session ids and signatures that the origin generated in a manifest's URLs. Such URLs are
//! viewer-specific or expire, which limits how long the manifest may be cached.

use url::Url;

use super::{Manifest, MediaPart, SegmentListing};

/// Substrings of the names of query arguments that hold a credential, a session or an expiry.
const CREDENTIAL_WORDS: [&str; 12] = [
    "auth", "expir", "hdn", "hmac", "jwt", "md5", "policy", "secure", "sess", "sig", "ticket",
    "token",
];
/// Credential argument names that, unlike `CREDENTIAL_WORDS`, must match the whole name.
const CREDENTIAL_NAMES: [&str; 4] = ["e", "exp", "sid", "st"];
/// The minimum length of an alphanumeric value that may be a signature or a version hash.
const MIN_OPAQUE_LENGTH: usize = 16;
/// A number is an issue or expiry timestamp if it is within these bounds of the current time.
const MAX_PAST_SECONDS: u64 = 60;
const MAX_FUTURE_SECONDS: u64 = 7 * 86_400;

/// The evidence that a URL contains a credential, in ascending order of likelihood.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum UrlEvidence {
    #[default]
    Plain,
    /// A query argument has a long random value, under a name that is not a known credential name.
    Opaque,
    Credentials,
}

impl UrlEvidence {
    /// Inspects the playlists, keys, openings and last listed segments of a manifest that was
    /// served at `own_url`. `is_ignored` is true for the arguments that the cache key excludes.
    pub fn from_manifest(
        manifest: &Manifest,
        own_url: &Url,
        now_seconds: u64,
        is_ignored: impl Fn(&str) -> bool,
    ) -> Self {
        let listings = manifest.renditions.iter().flat_map(|rendition| &rendition.listings);
        let listed = listings.filter_map(|listing| match listing {
            SegmentListing::Template { samples, .. } => Some(&samples[0]),
            SegmentListing::List(segments) => segments.last().map(|segment| &segment.part),
            SegmentListing::File(file) => Some(&file.part),
        });
        let parts = manifest.renditions.iter().flat_map(|rendition| &rendition.parts);
        let urls = (parts.chain(listed).flat_map(MediaPart::urls))
            .chain(manifest.children.iter().map(|child| &child.url))
            .chain(&manifest.keys);
        urls.map(|url| inspect_url(url, own_url, now_seconds, &is_ignored))
            .max()
            .unwrap_or_default()
    }
}

/// Classifies `url`, ignoring components shared with `own_url`, which come from the request.
fn inspect_url(
    url: &Url,
    own_url: &Url,
    now_seconds: u64,
    is_ignored: impl Fn(&str) -> bool,
) -> UrlEvidence {
    let is_own_directory = |directory: &&str| own_url.path().split('/').any(|it| it == *directory);
    let (directories, file_name) = url.path().rsplit_once('/').unwrap_or_default();
    let mut new_directories = directories.split('/').filter(|it| !is_own_directory(it));
    let is_generated = |directory: &str| {
        directory.to_ascii_lowercase().contains("session") || has_timestamp(directory, now_seconds)
    };
    if new_directories.any(is_generated) || file_name.contains(";jsessionid=") {
        return UrlEvidence::Credentials;
    }
    // `+` and a space compare equal, since origins escape a copied value in several ways.
    let is_reflected_argument = |name: &str, value: &str| {
        let mut own_arguments = own_url.query_pairs();
        own_arguments.any(|own| own.0 == name && own.1.replace('+', " ") == value.replace('+', " "))
    };
    let arguments = url.query_pairs().filter(|(name, value)| !is_reflected_argument(name, value));
    let evidence = arguments.map(|(name, value)| {
        // A token may be the whole argument, with no `=`.
        let text = if value.is_empty() { &name } else { &value };
        let is_named = !value.is_empty() && (is_ignored(&name) || is_credential_name(&name));
        if is_named || has_timestamp(text, now_seconds) || text.starts_with("eyJ") {
            UrlEvidence::Credentials
        } else if is_opaque(text) {
            UrlEvidence::Opaque
        } else {
            UrlEvidence::Plain
        }
    });
    evidence.max().unwrap_or_default()
}

fn is_credential_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    CREDENTIAL_NAMES.contains(&&*name) || CREDENTIAL_WORDS.iter().any(|word| name.contains(word))
}

/// Whether `text` has a Unix time near `now_seconds`: in seconds, milliseconds or hexadecimal.
fn has_timestamp(text: &str, now_seconds: u64) -> bool {
    let near = now_seconds.saturating_sub(MAX_PAST_SECONDS)..=now_seconds + MAX_FUTURE_SECONDS;
    let decimal = text.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| {
        matches!(digits.len(), 10 | 13).then(|| digits[..10].parse::<u64>().ok())?
    });
    let hexadecimal = u64::from_str_radix(text, 16).ok().filter(|_| text.len() == 8);
    decimal.chain(hexadecimal).any(|seconds| near.contains(&seconds))
}

fn is_opaque(text: &str) -> bool {
    text.len() >= MIN_OPAQUE_LENGTH
        && text.bytes().any(|byte| byte.is_ascii_digit())
        && text.bytes().any(|byte| byte.is_ascii_alphabetic())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn detects_only_origin_generated_credentials() {
        use UrlEvidence::*;
        const NOW_SECONDS: u64 = 1_800_000_000;
        let own_url = Url::parse("http://example.com/sessions/a.m3u8?token=a%2Bb").unwrap();
        for (reference, expected) in [
            ("1.ts", Plain),
            ("1.ts?m=1700000000&v=2", Plain),
            ("1800000030.ts", Plain),
            ("0123456789abcdef0123.ts", Plain),
            ("1.ts?token=a+b", Plain),
            ("1.ts?v=0123456789abcdef", Opaque),
            ("1.ts?0123456789abcdef", Opaque),
            ("1.ts?token=other", Credentials),
            ("1.ts?X-Amz-Signature=f00", Credentials),
            ("1.ts?until=1800000030", Credentials),
            ("1.ts?until=1800000030000", Credentials),
            ("1.ts?t=6b49d21e", Credentials),
            ("1.ts?t=eyJhbGci", Credentials),
            ("1.ts?ignored=1", Credentials),
            ("/exp=1800000030~hmac=f00/1.ts", Credentials),
            ("session-17/live.m3u8", Credentials),
        ] {
            let url = own_url.join(reference).unwrap();
            let evidence = inspect_url(&url, &own_url, NOW_SECONDS, |name| name == "ignored");
            assert_eq!(evidence, expected, "{reference}");
        }
    }
}
