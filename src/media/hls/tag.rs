//! The lines of a playlist, the values of its tags (RFC 8216, section 4.2), and its variables.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use url::Url;

use crate::media::error::truncate_for_log;
use crate::media::{ByteRange, Error, PlaylistImports, TrackKind, limits};

/// The maximum segment duration; a longer one is rejected so that duration sums cannot overflow.
const MAX_SEGMENT_SECONDS: f64 = 1e9;

/// The value of `name` in an attribute list, without quotes.
pub(in crate::media) fn find_attribute<'a>(mut list: &'a str, name: &str) -> Option<&'a str> {
    loop {
        let (key, rest) = list.split_once('=')?;
        let rest = rest.trim_start();
        let value;
        (value, list) = match rest.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => rest.split_once(',').unwrap_or((rest, "")),
        };
        if key.rsplit(',').next()?.trim().eq_ignore_ascii_case(name) {
            return Some(value.trim());
        }
    }
}

pub(super) fn require_attribute<'a>(list: &'a str, name: &str) -> Result<&'a str, Error> {
    find_attribute(list, name).ok_or_else(|| Error::malformed(format!("the tag lacks its {name}")))
}

pub(super) fn parse_seconds(name: &str, text: &str) -> Result<Duration, Error> {
    let value = text.trim().parse().ok().filter(|value| *value <= MAX_SEGMENT_SECONDS);
    value
        .and_then(|value| Duration::try_from_secs_f64(value).ok())
        .ok_or_else(|| Error::bad_value(name, text, "a number of seconds"))
}

/// Parses `length[@offset]`. The offset defaults to `default_offset`.
pub(super) fn parse_byte_range(text: &str, default_offset: u64) -> Result<ByteRange, Error> {
    let parse_number = |text: &str| text.trim().parse::<u64>().ok();
    let (length, first) = match text.split_once('@') {
        Some((length, "")) => (parse_number(length), Some(default_offset)),
        Some((length, first)) => (parse_number(length), parse_number(first)),
        None => (parse_number(text), Some(default_offset)),
    };
    first
        .zip(length)
        .and_then(|(first, length)| ByteRange::from_offset_and_len(first, length))
        .ok_or_else(|| Error::bad_value("BYTERANGE", text, "a length@offset"))
}

#[derive(Default)]
pub(in crate::media) struct Variables(pub BTreeMap<String, String>);

impl Variables {
    /// Parses the attribute `list` of an `EXT-X-DEFINE`, and returns the length of its value.
    ///
    /// A missing value is an error only where the variable is used.
    pub fn define_variable(
        &mut self,
        list: &str,
        url: &Url,
        imports: &PlaylistImports,
    ) -> Result<usize, Error> {
        let (name, value) = if let Some(name) = find_attribute(list, "IMPORT") {
            (name, imports.variables.get(name).cloned())
        } else if let Some(name) = find_attribute(list, "QUERYPARAM") {
            (name, find_query_argument(url, name))
        } else {
            (
                require_attribute(list, "NAME")?,
                Some(self.substitute_values(require_attribute(list, "VALUE")?)?.into_owned()),
            )
        };
        Error::check_limit("variables", self.0.len() + 1, limits::MAX_VARIABLES)?;
        let Some(value) = value else { return Ok(0) };
        let length = value.len();
        self.0.insert(name.to_owned(), value);
        Ok(length)
    }

    /// Replaces each defined `{$name}` in `text` with its value, without recursive expansion.
    pub fn substitute_values<'a>(&self, mut text: &'a str) -> Result<Cow<'a, str>, Error> {
        if !text.contains("{$") {
            return Ok(Cow::Borrowed(text));
        }
        let mut result = String::new();
        while let Some((before, name, after)) = split_at_variable(text) {
            match self.0.get(name) {
                Some(value) => result.extend([before, value]),
                None => result.extend([before, "{$", name, "}"]),
            }
            Error::check_limit("bytes in one URL", result.len(), limits::MAX_URL_BYTES)?;
            text = after;
        }
        Ok(Cow::Owned(result + text))
    }

    /// Fails if `text` refers to a variable that has no value.
    pub fn check_references(&self, mut text: &str) -> Result<(), Error> {
        while let Some((_, name, after)) = split_at_variable(text) {
            if !self.0.contains_key(name) {
                return Err(Error::Undefined(truncate_for_log(name)));
            }
            text = after;
        }
        Ok(())
    }
}

/// Splits `text` around its first `{$name}`.
fn split_at_variable(text: &str) -> Option<(&str, &str, &str)> {
    let (before, rest) = text.split_once("{$")?;
    let (name, after) = rest.split_once('}')?;
    Some((before, name, after))
}

/// Returns the argument `name`, percent-decoded; `Url::query_pairs` would turn `+` into a space.
fn find_query_argument(url: &Url, name: &str) -> Option<String> {
    let value =
        url.query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned())
}

pub(in crate::media) fn split_lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().flat_map(|line| line.split('\r')).map(|line| {
        line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\0'))
    })
}

pub(in crate::media) fn parse_bandwidth(list: &str) -> Option<u64> {
    find_attribute(list, "AVERAGE-BANDWIDTH").or(find_attribute(list, "BANDWIDTH"))?.parse().ok()
}

pub(in crate::media) fn detect_variant_track(list: &str) -> TrackKind {
    let is_audio = |codec: &str| {
        let family = codec.trim().split('.').next().unwrap_or_default();
        ["mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac"]
            .iter()
            .any(|a| a.eq_ignore_ascii_case(family))
    };
    match find_attribute(list, "CODECS") {
        Some(codecs) if codecs.split(',').all(is_audio) => TrackKind::Audio,
        _ => TrackKind::Video,
    }
}
