//! The parts of a request's URL that are forwarded to the origin but omitted from the object's
//! name.

use std::collections::BTreeSet;

use http::header::{CONTENT_LOCATION, CONTENT_TYPE, LINK, LOCATION, REFRESH};
use http::{HeaderMap, HeaderName, StatusCode};

use super::encodings;
use super::token_match::TokenMatcher;
use crate::http::{Head, KeyRule, QueryPlaceholder, QueryReflection, headers, strip_query};
use crate::media::{ContentGuess, guess_content, limits};

/// The file extensions of subtitle formats, which are text and may contain URLs.
const SUBTITLE_EXTENSIONS: [&str; 5] = ["vtt", "webvtt", "ttml", "dfxp", "srt"];
const URL_HEADERS: [HeaderName; 4] = [LOCATION, CONTENT_LOCATION, LINK, REFRESH];

#[derive(Clone, Copy)]
pub(crate) struct UrlTokens<'a> {
    target: &'a str,
    rule: &'a KeyRule,
}

impl<'a> UrlTokens<'a> {
    /// `target` is the path and query of the origin request.
    pub fn new(target: &'a str, rule: &'a KeyRule) -> Self {
        Self { target: if rule.has_ignored_parts() { target } else { "" }, rule }
    }

    /// Returns the raw ignored arguments, which requests made on behalf of the viewer must include.
    pub fn arguments(self) -> impl Iterator<Item = &'a str> {
        let query = self.target.split_once('?').map(|(_, query)| query);
        query.into_iter().flat_map(|query| query.split('&')).filter(move |argument| {
            let name = argument.split_once('=').map_or(*argument, |(name, _)| name);
            !name.is_empty() && self.rule.is_ignored(name)
        })
    }

    /// Returns the path components that `rule` strips from the cache key.
    fn path_ids(self) -> impl Iterator<Item = &'a str> {
        let path = strip_query(self.target);
        self.rule.find_stripped_spans(path).map(|span| &path[span])
    }

    /// Returns the ignored argument names: the literal names in `rule`, and those in `target`.
    pub(super) fn collect_names(self) -> BTreeSet<&'a str> {
        self.rule
            .list_ignored_literals()
            .chain(self.argument_pairs().map(|(name, _)| name))
            .collect()
    }

    /// The name and value of each ignored argument with a non-empty value.
    pub(super) fn argument_pairs(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let pairs = self.arguments().filter_map(|argument| argument.split_once('='));
        pairs.filter(|(_, value)| !value.is_empty())
    }

    pub fn is_empty(self) -> bool {
        self.argument_pairs().next().is_none() && self.path_ids().next().is_none()
    }

    /// Whether `rule` excludes any argument or path component from the cache key.
    pub fn has_ignored_parts(self) -> bool {
        self.rule.has_ignored_parts()
    }

    pub fn has_same_values(self, other: UrlTokens) -> bool {
        self.argument_pairs().eq(other.argument_pairs()) && self.path_ids().eq(other.path_ids())
    }

    /// The value of the argument `name`; `None` if its values conflict, as the origin may read
    /// either.
    pub(super) fn get_unique_value(self, name: &str) -> Option<&'a str> {
        let mut values =
            self.argument_pairs().filter(|(own, _)| *own == name).map(|(_, value)| value);
        let first = values.next()?;
        values.all(|other| other == first).then_some(first)
    }

    pub(super) fn build_matchers(self) -> impl Iterator<Item = TokenMatcher> {
        self.argument_pairs()
            .map(|(_, value)| value)
            .chain(self.path_ids())
            .flat_map(TokenMatcher::build_matchers)
    }

    /// The initial [`QueryReflection`] of a response to this request, before its body is scanned.
    pub fn to_reflection(self) -> QueryReflection {
        let sent = self.argument_pairs().map(|(name, _)| name.to_owned()).collect();
        QueryReflection::Checked { sent, placeholders: Vec::new() }
    }

    /// Whether the stored response `head` is what the origin would return for these tokens, once
    /// its placeholders are substituted.
    pub fn match_response(self, head: &Head) -> bool {
        match &head.reflection {
            QueryReflection::Never => true,
            QueryReflection::Unchecked => !self.may_leak_in_response(head),
            QueryReflection::Checked { sent, placeholders } => {
                self.argument_pairs().all(|(name, _)| sent.iter().any(|sent| sent == name))
                    && placeholders.iter().all(|it| self.encode_placeholder_value(it).is_some())
            }
        }
    }

    /// Returns the encoded value for `placeholder`, or `None` if it is missing or ambiguous.
    pub(super) fn encode_placeholder_value(self, placeholder: &QueryPlaceholder) -> Option<String> {
        let value = self.get_unique_value(&placeholder.argument)?;
        encodings::try_encode_value(value, placeholder.encodings)
    }

    /// Whether an unscanned response may contain a viewer's token. The value is unknown, so only
    /// media is safe, and only if its headers have no URL and no ignored argument.
    pub fn may_leak_in_response(self, head: &Head) -> bool {
        if head.reflection != QueryReflection::Unchecked || !self.has_ignored_parts() {
            return false;
        }
        let is_media =
            guess_content(&head.name, headers::get_header_str(&head.headers, CONTENT_TYPE))
                == ContentGuess::Media
                || head.length > Some(limits::MAX_MANIFEST_BYTES as u64);
        let has_ignored_argument = head.headers.values().any(|value| {
            let value = String::from_utf8_lossy(value.as_bytes());
            self.collect_names().iter().any(|name| value.contains(&format!("{name}=")))
        });
        let has_url = URL_HEADERS.iter().any(|name| head.headers.contains_key(name));
        head.status != StatusCode::OK
            || !is_media
            || is_text(head)
            || has_ignored_argument
            || has_url
    }

    /// Returns the headers of `response` that contain a token value. A short value may coincide
    /// with a date or version, so it is matched only in URLs.
    pub fn find_reflecting_headers(self, response: &HeaderMap) -> Vec<HeaderName> {
        let matchers: Vec<_> = self.build_matchers().collect();
        let reflecting = response.iter().filter(|(name, value)| {
            let value = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
            let has_url = URL_HEADERS.contains(name) || value.contains('?');
            matchers
                .iter()
                .any(|matcher| (has_url || matcher.is_distinctive()) && matcher.is_match(&value))
        });
        reflecting.map(|(name, _)| name.clone()).collect()
    }

    /// Whether `name` contains a distinctive token value.
    pub fn occur_in_name(self, name: &str) -> bool {
        self.build_matchers()
            .any(|matcher| matcher.is_distinctive() && matcher.is_match(&name.to_ascii_lowercase()))
    }
}

/// Whether the name or `Content-Type` in `head` indicates a manifest, subtitles or a document.
pub(crate) fn is_text(head: &Head) -> bool {
    is_text_by_name_or_type(&head.name, headers::get_header_str(&head.headers, CONTENT_TYPE))
}

pub(crate) fn is_text_by_name_or_type(name: &str, content_type: Option<&str>) -> bool {
    let extension = strip_query(name).rsplit('.').next().unwrap_or_default();
    // `text/plain` is excluded, since some storage buckets return it for every file.
    let has_text_type = content_type.map(str::to_ascii_lowercase).is_some_and(|content_type| {
        ["vtt", "xml", "json", "html"].iter().any(|kind| content_type.contains(kind))
    });
    has_text_type
        || guess_content(name, content_type) == ContentGuess::Manifest
        || SUBTITLE_EXTENSIONS.iter().any(|subtitles| subtitles.eq_ignore_ascii_case(extension))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::build_header_map;

    #[test]
    fn flags_unchecked_responses_as_leaking_except_plain_media() {
        let ignored = ["key".to_owned()];
        let may_leak = |ignored: &[String], name, pairs: &[(&'static str, &str)]| {
            let head = Head {
                reflection: QueryReflection::Unchecked,
                ..Head::new_for_test(name, 9000, pairs)
            };
            UrlTokens::new("/", &KeyRule::with_ignored(ignored)).may_leak_in_response(&head)
        };
        assert!(!may_leak(&ignored, "/1.m4s", &[]));
        assert!(may_leak(&ignored, "/1.m4s", &[("x-asked", "/1.m4s?key=a")]));
        for name in ["/a.m3u8", "/thumbnails.vtt", "/playlist"] {
            assert!(may_leak(&ignored, name, &[]), "{name}");
            assert!(!may_leak(&[], name, &[]), "{name}");
        }
    }

    #[test]
    fn detects_short_token_only_in_headers_with_urls() {
        let ignored = KeyRule::with_ignored(&["t"]);
        let response = build_header_map(&[("server", "nginx/1.22"), ("link", "</2.ts?t=22>")]);
        assert_eq!(
            UrlTokens::new("/1.ts?t=22", &ignored).find_reflecting_headers(&response),
            [LINK]
        );
    }
}
