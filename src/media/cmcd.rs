//! Common Media Client Data (CTA-5004), versions 1 and 2: the telemetry and hints of a player.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use sfv::{Dictionary, Item, ListEntry, Parser};
use url::Url;

use super::{ByteRange, limits};
use crate::http::headers::split_list;

/// The maximum accepted `msd` (startup delay) value; a larger value is ignored.
const MAX_STARTUP_DELAY: Duration = Duration::from_hours(1);

/// The maximum accepted `br` (bit rate) value in kbit/s; a larger value is ignored.
const MAX_BITRATE_KBPS: u32 = 1_000_000;

/// The supported CMCD keys. Unknown, ill-typed and malformed members are ignored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct CmcdData {
    /// `nor` and `nrr`: the objects that the player will request next; at most `MAX_CMCD_HINTS`.
    pub next_objects: Vec<NextObjectHint>,
    /// `msd`: the start-up delay that the player measured.
    pub startup_delay: Option<Duration>,
}

/// An object that a player expects to request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NextObjectHint {
    /// The hinted object's URL, with the same scheme, host and port as the request URL.
    pub url: Url,
    /// For a hint that begins with `../`, the URL resolved with the request's file name treated as
    /// a directory, as ExoPlayer's `UriUtil.getRelativePath` does.
    pub alternative_url: Option<Url>,
    /// The hinted byte range, which may extend past the end of the object.
    pub range: Option<ByteRange>,
}

impl CmcdData {
    /// The CMCD header names. If a request has any of them, its query argument is ignored.
    pub(crate) const HEADERS: [&str; 4] =
        ["cmcd-request", "cmcd-object", "cmcd-status", "cmcd-session"];

    /// Percent-decodes the query argument's `value` into header syntax.
    pub(crate) fn decode_argument(value: &str) -> Vec<u8> {
        percent_decode_str(if value.len() > 3 * limits::MAX_CMCD_BYTES { "" } else { value })
            .collect()
    }

    /// Reads the values of the [`CmcdData::HEADERS`] of a request for `url`.
    pub(crate) fn from_headers<'a>(values: impl IntoIterator<Item = &'a [u8]>, url: &Url) -> Self {
        let mut keys = Dictionary::new();
        // Each member is parsed separately: an invalid custom key would fail the whole dictionary.
        for member in filter_relevant_members(values) {
            keys.extend(Parser::new(member).parse::<Dictionary>().unwrap_or_default());
        }
        let item = |key: &str| match keys.get(key) {
            Some(ListEntry::Item(item)) => Some(&item.bare_item),
            _ => None,
        };
        let get_string = |key| Some(item(key)?.as_string()?.as_str());
        let next_objects = match keys.get("nor") {
            Some(ListEntry::InnerList(list)) => {
                let hints = list.items.iter().filter_map(|item| parse_list_hint(item, url));
                hints.take(limits::MAX_CMCD_HINTS).collect()
            }
            // `nrr` without `nor` is a range of the requested object.
            None => Vec::from_iter(
                get_string("nrr").and_then(|it| NextObjectHint::new(url, "", Some(it))),
            ),
            _ => Vec::from_iter(get_string("nor").and_then(|path| {
                let path = percent_decode_str(path).decode_utf8().ok()?;
                NextObjectHint::new(url, &path, get_string("nrr"))
            })),
        };
        let startup_delay = item("msd")
            .and_then(|delay| u64::try_from(i64::from(delay.as_integer()?)).ok())
            .map(Duration::from_millis)
            .filter(|delay| *delay <= MAX_STARTUP_DELAY);
        Self { next_objects, startup_delay }
    }
}

/// The playback status that a player reports with each request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PlaybackStatus {
    /// `bs`: the player's buffer has been empty since its previous request.
    pub has_stalled: bool,
    /// `br`, of a request for video: the rendition's bit rate, in kbit/s.
    pub bitrate_kbps: Option<u32>,
}

impl PlaybackStatus {
    pub(crate) fn from_headers<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Self {
        // This runs on every cache hit, and most headers have neither `bs` nor `br`.
        let may_have_key = |value: &&[u8]| {
            value.len() <= limits::MAX_CMCD_BYTES
                && memchr::memchr_iter(b'b', value)
                    .any(|offset| matches!(value.get(offset + 1), Some(b's' | b'r')))
        };
        let (mut playback, mut is_video) = (Self::default(), true);
        let values = values.into_iter().take(2 * CmcdData::HEADERS.len());
        for member in values.filter(may_have_key).flat_map(split_list) {
            match member {
                b"bs" | b"bs=?1" => playback.has_stalled = true,
                [b'b', b'r', b'=', rate @ ..] => playback.bitrate_kbps = parse_video_bitrate(rate),
                [b'o', b't', b'=', kind @ ..] => is_video = matches!(kind, b"v" | b"av"),
                _ => {}
            }
        }
        Self { bitrate_kbps: playback.bitrate_kbps.filter(|_| is_video), ..playback }
    }
}

/// Parses `br`: a number in CMCD version 1, or a list such as `(3000;v 128;a)` in version 2.
fn parse_video_bitrate(value: &[u8]) -> Option<u32> {
    let list = value.strip_prefix(b"(").and_then(|list| list.strip_suffix(b")"));
    list.unwrap_or(value).split(|byte| *byte == b' ').find_map(|item| {
        let number = item.strip_suffix(b";v").or(item.strip_suffix(b";av")).unwrap_or(item);
        // Some players send a fractional bit rate, so parse only the integer part.
        let integer_part =
            number.split(|byte| *byte == b'.').next().filter(|_| !number.contains(&b';'))?;
        let kbps = str::from_utf8(integer_part).ok()?.parse().ok();
        kbps.filter(|kbps| (1..=MAX_BITRATE_KBPS).contains(kbps))
    })
}

/// The result of scanning CMCD headers without parsing them.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum CmcdScan<'a> {
    NoRelevantKeys,
    /// The only relevant key is `nor`, and it names this file in the request's directory.
    NextFile(&'a str),
    NeedsFullParse,
}

impl<'a> CmcdScan<'a> {
    pub(crate) fn from_headers(values: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut members = filter_relevant_members(values);
        let Some(first) = members.next() else { return Self::NoRelevantKeys };
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._".contains(byte);
        let file = first.strip_prefix(b"nor=\"").and_then(|rest| rest.strip_suffix(b"\""));
        let file = file.filter(|file| file.iter().all(is_plain) && members.next().is_none());
        file.and_then(|file| str::from_utf8(file).ok()).map_or(Self::NeedsFullParse, Self::NextFile)
    }
}

fn filter_relevant_members<'a>(
    values: impl IntoIterator<Item = &'a [u8]>,
) -> impl Iterator<Item = &'a [u8]> {
    let values = values.into_iter().take(2 * CmcdData::HEADERS.len());
    let is_relevant_key = |key: Option<&[u8; 4]>| matches!(key, Some(b"nor=" | b"nrr=" | b"msd="));
    // Skip to the first relevant CMCD key: most headers have none, or have one near the end.
    let from_first = move |value: &'a [u8]| {
        let end = memchr::memchr_iter(b'=', value)
            .find(|&offset| is_relevant_key(value[..=offset].last_chunk()))?;
        let is_plain = memchr::memchr(b'"', &value[..end]).is_none();
        let start = memchr::memrchr(b',', &value[..end]).filter(|_| is_plain);
        Some(&value[start.map_or(0, |comma| comma + 1)..])
    };
    let values =
        values.filter(|value| value.len() <= limits::MAX_CMCD_BYTES).filter_map(from_first);
    values.flat_map(split_list).filter(move |member| is_relevant_key(member.first_chunk()))
}

impl NextObjectHint {
    /// The candidate URLs, with the standard interpretation first.
    pub(crate) fn urls(&self) -> impl Iterator<Item = &Url> {
        [&self.url].into_iter().chain(&self.alternative_url)
    }

    fn new(request: &Url, path: &str, range: Option<&str>) -> Option<Self> {
        let mut url = request.join(path).ok()?;
        url.set_fragment(None);
        let range = match range {
            None => None,
            Some(open) if open.ends_with('-') => Some(ByteRange::from_bounds(
                open.trim_end_matches('-').parse().ok()?,
                ByteRange::MAX_OFFSET,
            )?),
            // A suffix range (`-500`) needs the object length, so its hint is dropped.
            Some(closed) => Some(ByteRange::parse(closed)?),
        };
        let is_same_origin =
            |url: &Url| url.scheme() == request.scheme() && url.authority() == request.authority();
        let alternative_url = path.strip_prefix("../").and_then(|path| request.join(path).ok());
        let alternative_url = alternative_url.filter(is_same_origin);
        is_same_origin(&url).then_some(Self { url, alternative_url, range })
    }
}

fn parse_list_hint(item: &Item, url: &Url) -> Option<NextObjectHint> {
    let range = item.params.get("r").and_then(|range| Some(range.as_string()?.as_str()));
    NextObjectHint::new(url, item.bare_item.as_string()?.as_str(), range)
}
