//! Replaces a viewer's tokens in a text with placeholders, and substitutes another viewer's.
//!
//! Only `name=value` in a URL's query is treated as a reflected token. A body is private if it has
//! the value elsewhere, or a different value for an ignored argument.

use std::ops::Range;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{UrlTokens, encodings};
use crate::http::QueryPlaceholder;
use crate::media::{self, limits};

/// A placeholder is this prefix, its index in the list, and [`PLACEHOLDER_END`].
const PLACEHOLDER_PREFIX: &str = "closer-blank-";
const PLACEHOLDER_END: char = '.';
const MAX_PLACEHOLDERS: usize = 64;
/// The delimiters that may precede an argument's name, and those that may follow its value.
const NAME_DELIMITERS: [&str; 7] = ["?", "&", ";", "%3F", "%3f", "%26", r"\u0026"];
const VALUE_DELIMITERS: [&str; 13] =
    ["&", "#", "\"", "'", "<", ">", "]", "\\", " ", "\t", "\r", "\n", "%26"];

/// The result of scanning a body for its request's tokens.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum TokenScanResult {
    Clean,
    /// The decompressed text, with each token replaced by a placeholder.
    Templated(String, Vec<QueryPlaceholder>),
    /// The body may contain viewer-specific data, so it must not be shared.
    Personal,
}

/// An occurrence of `name=` for an ignored argument.
struct ArgumentAssignment<'a> {
    name: &'a str,
    /// The byte range from the start of the argument name to the start of its value.
    name_span: Range<usize>,
    nested: bool,
}

/// Scans the complete, possibly gzipped `body`, and replaces `tokens` with placeholders.
pub(crate) fn extract_tokens(body: &[u8], tokens: UrlTokens) -> TokenScanResult {
    let Ok(bytes) = media::inflate_body(body) else { return TokenScanResult::Personal };
    let decoded = match detect_unmarked_utf16(&bytes) {
        Some(encoding) => encoding.decode_without_bom_handling(&bytes).0,
        None => media::decode_document(&bytes),
    };
    let Some((text, placeholders)) = insert_placeholders(&decoded, tokens) else {
        return TokenScanResult::Personal;
    };
    let rest = text
        .to_ascii_lowercase()
        .split(PLACEHOLDER_PREFIX)
        .map(skip_placeholder_index)
        .collect::<Vec<_>>()
        .join("");
    if tokens.build_matchers().any(|matcher| matcher.is_match(&rest)) {
        return TokenScanResult::Personal;
    }
    if placeholders.is_empty() {
        return TokenScanResult::Clean;
    }
    // Only UTF-8 re-encodes to identical bytes, so a body in any other encoding is `Personal`.
    let Some(bom) = str::from_utf8(&bytes).ok().and_then(|all| all.strip_suffix(&*decoded)) else {
        return TokenScanResult::Personal;
    };
    if decoded.contains(PLACEHOLDER_PREFIX) {
        return TokenScanResult::Personal;
    }
    TokenScanResult::Templated(format!("{bom}{text}"), placeholders)
}

/// Whether a body that begins with `start` may be UTF-16, with or without a byte-order mark.
pub(crate) fn may_be_utf16(start: &[u8]) -> bool {
    Encoding::for_bom(start).is_some_and(|(encoding, _)| encoding != UTF_8)
        || detect_unmarked_utf16(start).is_some()
}

/// Detects UTF-16 without a BOM. No parser accepts it, but a token in it could still leak.
fn detect_unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Replaces the `placeholders` in `text` with the values of `tokens`. Returns `None` if a value is
/// missing or ambiguous, or if the result exceeds `MAX_MANIFEST_BYTES`.
pub(crate) fn substitute_tokens(
    text: &[u8],
    placeholders: &[QueryPlaceholder],
    tokens: UrlTokens,
) -> Option<Vec<u8>> {
    let values: Vec<_> =
        placeholders.iter().map(|it| tokens.encode_placeholder_value(it)).collect::<Option<_>>()?;
    let mut chunks = str::from_utf8(text).ok()?.split(PLACEHOLDER_PREFIX);
    let mut output = chunks.next()?.to_owned();
    for chunk in chunks {
        let (index, rest) = chunk.split_once(PLACEHOLDER_END)?;
        output.extend([values.get(index.parse::<usize>().ok()?)?.as_str(), rest]);
        if output.len() > limits::MAX_MANIFEST_BYTES {
            return None;
        }
    }
    Some(output.into())
}

/// Removes the ignored arguments from the URLs in `text`. Returns `None` if there are none.
pub(crate) fn strip_token_arguments(text: &str, tokens: UrlTokens) -> Option<String> {
    const SEPARATORS: [&str; 5] = ["&amp;", "&", "%26", "?", "%3F"];
    let (mut output, mut offset) = (String::new(), 0);
    for ArgumentAssignment { name_span, .. } in find_assignments(text, tokens) {
        output.push_str(text.get(offset..name_span.start).unwrap_or_default());
        let end =
            (name_span.end..text.len()).find(|&end| text.get(end..).is_some_and(is_value_end));
        offset = end.unwrap_or(text.len());
        let before = SEPARATORS.iter().find(|separator| output.ends_with(*separator));
        match SEPARATORS.iter().find(|separator| text[offset..].starts_with(*separator)) {
            Some(after) => offset += after.len(),
            None => output.truncate(output.len() - before.map_or(0, |before| before.len())),
        }
    }
    (offset > 0).then(|| output + &text[offset..])
}

fn insert_placeholders(text: &str, tokens: UrlTokens) -> Option<(String, Vec<QueryPlaceholder>)> {
    let (mut result, mut placeholders, mut offset) = (String::new(), Vec::new(), 0);
    let mut forms = foldhash::HashMap::default();
    for ArgumentAssignment { name, name_span, nested } in find_assignments(text, tokens) {
        let rest = &text[name_span.end..];
        // Skip empty values and variables that the player substitutes: neither is a token.
        if name_span.start < offset || is_value_end(rest) || rest.starts_with("{$") {
            continue;
        }
        let value = tokens.get_unique_value(name)?;
        let forms =
            forms.entry((name, nested)).or_insert_with(|| encodings::list_encodings(value, nested));
        let matching =
            forms.iter().filter(|(_, form)| rest.strip_prefix(form).is_some_and(is_value_end));
        let length = matching.clone().map(|(_, form)| form.len()).max()?;
        let encodings = matching.filter(|(_, form)| form.len() == length).map(|(bit, _)| bit).sum();

        let placeholder = QueryPlaceholder { argument: name.to_owned(), encodings };
        let index = placeholders
            .iter()
            .position(|known| *known == placeholder)
            .unwrap_or(placeholders.len());
        if index == placeholders.len() {
            placeholders.push(placeholder);
        }
        result.push_str(&text[offset..name_span.end]);
        result.push_str(&format!("{PLACEHOLDER_PREFIX}{index}{PLACEHOLDER_END}"));
        offset = name_span.end + length;
    }
    result.push_str(&text[offset..]);
    (placeholders.len() <= MAX_PLACEHOLDERS).then_some((result, placeholders))
}

/// The assignments to ignored arguments in `text`, sorted by offset.
fn find_assignments<'a>(text: &str, tokens: UrlTokens<'a>) -> Vec<ArgumentAssignment<'a>> {
    let mut all = Vec::new();
    for name in tokens.collect_names() {
        for (start, _) in text.match_indices(name) {
            let (before, after) = (&text[..start], &text[start + name.len()..]);
            let sign = ["=", "%3D", "%3d"].into_iter().find(|sign| after.starts_with(sign));
            if let Some(sign) = sign.filter(|_| NAME_DELIMITERS.iter().any(|o| before.ends_with(o)))
            {
                let name_span = start..start + name.len() + sign.len();
                all.push(ArgumentAssignment { name, name_span, nested: sign != "=" });
            }
        }
    }
    all.sort_unstable_by_key(|assignment| assignment.name_span.start);
    all
}

fn is_value_end(rest: &str) -> bool {
    rest.is_empty() || VALUE_DELIMITERS.iter().any(|delimiter| rest.starts_with(delimiter))
}

/// Strips a leading placeholder index from `chunk`, so it is not matched as a short token value.
fn skip_placeholder_index(chunk: &str) -> &str {
    let rest = chunk.trim_start_matches(|c: char| c.is_ascii_digit());
    if rest.starts_with(PLACEHOLDER_END) { rest } else { chunk }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn with_tokens<T>(query: &str, callback: impl FnOnce(UrlTokens) -> T) -> T {
        callback(UrlTokens::new(
            &format!("/a.m3u8?{query}"),
            &crate::http::KeyRule::with_ignored(&["key", "id"]),
        ))
    }

    fn scan_text(text: &str, query: &str) -> TokenScanResult {
        with_tokens(query, |tokens| extract_tokens(text.as_bytes(), tokens))
    }

    /// Extracts the tokens of the query `first` from `text`, and substitutes those of `second`.
    fn render_for_second_viewer(text: &str, first: &str, second: &str) -> Option<String> {
        let TokenScanResult::Templated(text, placeholders) = scan_text(text, first) else {
            return None;
        };
        String::from_utf8(with_tokens(second, |tokens| {
            substitute_tokens(text.as_bytes(), &placeholders, tokens)
        })?)
        .ok()
    }

    #[test]
    fn substitutes_tokens_in_plain_xml_and_nested_urls() {
        let text = |key: &str, id: &str| {
            format!(
                "\u{feff}1.ts?key={key}\r\n<a b=\"2.ts?x&amp;id={id}\"/>/l?u=%2Fk%3Fkey%3D{key}"
            )
        };
        let rendered =
            render_for_second_viewer(&text("alice", "a7"), "key=alice&id=a7", "id=b22&key=bob");
        assert_eq!(rendered, Some(text("bob", "b22")));
    }

    #[test]
    fn substitutes_special_characters_only_if_encoding_is_unambiguous() {
        assert_eq!(render_for_second_viewer("1.ts?key=alice", "key=alice", "key=b%2Bb"), None);
        let rendered = render_for_second_viewer("1.ts?key=a%2Ba", "key=a%2Ba", "key=b%2Bb");
        assert_eq!(rendered.as_deref(), Some("1.ts?key=b%2Bb"));
        let rendered = render_for_second_viewer("1.ts?key=a&amp;a", "key=a%26a", "key=b%26b");
        assert_eq!(rendered.as_deref(), Some("1.ts?key=b&amp;b"));
    }

    #[test]
    fn marks_text_personal_if_token_cannot_be_templated() {
        for text in [
            "/alice-key/1.ts",
            "1.ts?token=alice-key",
            "1.ts?key=alice-key\n#by ALICE%2DKEY",
            "1.ts?key=alice-key-signed",
            "1.ts?key=minted",
            "1.ts?id=minted",
            "1.ts?key=alice-key\ncloser-blank-0.",
        ] {
            assert_eq!(scan_text(text, "key=alice-key"), TokenScanResult::Personal, "{text}");
        }
        assert_eq!(scan_text("1.ts?key=alice", "key=alice&key=other"), TokenScanResult::Personal);
        let utf16: Vec<u8> = "1.ts?key=alice".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(
            with_tokens("key=alice", |tokens| extract_tokens(&utf16, tokens)),
            TokenScanResult::Personal
        );
    }

    #[test]
    fn marks_text_clean_if_it_has_no_token_value() {
        for text in ["1.ts", "1.ts?monkey=1", "1.ts?key=&a", "1.ts?key={$key}"] {
            assert_eq!(scan_text(text, "key=alice-key"), TokenScanResult::Clean, "{text}");
        }
    }

    #[test]
    fn strips_token_arguments_and_keeps_other_arguments() {
        let bare = |text: &str| with_tokens("", |tokens| strip_token_arguments(text, tokens));
        let text = "1.ts?key=a&v=2\n2.ts?v=2&amp;id=b\n3.ts?key=a&id=b";
        assert_eq!(bare(text).as_deref(), Some("1.ts?v=2\n2.ts?v=2\n3.ts"));
        assert_eq!(bare("1.ts?v=2"), None);
    }

    proptest! {
        #![proptest_config(crate::http::build_seeded_proptest_config())]

        #[test]
        fn substitution_matches_origin_output_or_fails(
            first in "secret[a-z]{4}([a-z+=/']|%2[0B6F]){0,4}",
            second in "([A-Z+=/']|%2[0B6F]){1,6}",
            way in 0..9usize,
        ) {
            let render_at_origin = |value: &str| {
                let (nested, sign) = if way < 6 { (false, "?key=") } else { (true, "%3Fkey%3D") };
                let encoded = &encodings::list_encodings(value, nested)[way % 6].1;
                format!("1.ts{sign}{encoded}\n2.ts{sign}{encoded}\n")
            };
            let (first_query, second_query) = (format!("key={first}"), format!("key={second}"));
            match scan_text(&render_at_origin(&first), &first_query) {
                TokenScanResult::Templated(text, _) => prop_assert!(!text.contains("secret")),
                other => prop_assert!(false, "{other:?}"),
            }
            if let Some(text) = render_for_second_viewer(&render_at_origin(&first), &first_query, &second_query) {
                prop_assert_eq!(text, render_at_origin(&second));
            }
        }
    }
}
