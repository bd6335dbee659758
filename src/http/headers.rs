//! Header parsing, and filtering of forwarded headers.

use std::time::UNIX_EPOCH;

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
pub(crate) const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// Hop-by-hop (RFC 9110, section 7.6.1) and proxy-specific (RFC 9111, section 3.1) headers.
const HOP_BY_HOP: &[&str] = &[
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Headers that origins treat as overriding the host, path or method. They are not in the cache
/// key, so one viewer could use them to poison the cache.
const OVERRIDE_HEADERS: &[&str] = &[
    "forwarded",
    "front-end-https",
    "x-host",
    "x-http-host-override",
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
    "x-real-ip",
    "x-rewrite-url",
    "x-scheme",
    "x-url-scheme",
];

/// Request headers that select a range or a representation. The cache evaluates them locally.
const SELECTOR_HEADERS: &[&str] = &[
    "accept-encoding",
    "cache-control",
    "content-length",
    "expect",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "pragma",
    "range",
];

/// The headers to forward to the next hop, in either direction. Sibling protocol headers are
/// removed, so neither a viewer nor an origin can inject them.
pub(crate) fn copy_end_to_end(headers: &HeaderMap) -> HeaderMap {
    filter_headers(headers, |_| true)
}

/// Copies a viewer's `headers` for a request that bypasses the cache.
pub(crate) fn copy_pass_headers(headers: &HeaderMap) -> HeaderMap {
    filter_headers(headers, |name| name != "host")
}

/// Copies a viewer's `headers` for a fill, whose response may be shared with other clients.
pub(crate) fn copy_fill_headers(headers: &HeaderMap) -> HeaderMap {
    filter_headers(headers, is_forwarded_on_fill)
}

/// Whether [`copy_fill_headers`] keeps the end-to-end header `name`.
pub(crate) fn is_forwarded_on_fill(name: &str) -> bool {
    let name = &*normalize_cgi_name(name);
    !(is_override(name)
        || name == "host"
        || name.starts_with("cmcd-")
        || SELECTOR_HEADERS.contains(&name))
}

/// Whether an origin may treat the header `name` as overriding the address, host, path or method.
pub(crate) fn is_override(name: &str) -> bool {
    let name = &*normalize_cgi_name(name);
    OVERRIDE_HEADERS.contains(&name)
        || ["x-forwarded-", "x-original-"].iter().any(|p| name.starts_with(p))
}

/// Whether the `Vary` list `member` is `X-Forwarded-Host` or `X-Forwarded-Proto`.
pub(crate) fn is_site_header(member: &str) -> bool {
    ["x-forwarded-host", "x-forwarded-proto"].iter().any(|name| name.eq_ignore_ascii_case(member))
}

/// Replaces `_` with `-` in the header `name`, since CGI gateways read `x_host` as `x-host`.
fn normalize_cgi_name(name: &str) -> std::borrow::Cow<'_, str> {
    if name.contains('_') { name.replace('_', "-").into() } else { name.into() }
}

/// Whether `name` is a hop-by-hop, framing or sibling protocol header.
pub(crate) fn is_framing(name: &HeaderName) -> bool {
    let name = name.as_str();
    HOP_BY_HOP.contains(&name)
        || name.starts_with("closer-")
        || ["content-encoding", "content-length", "content-range", "range"].contains(&name)
}

/// Each cookie's name, and its full `name=value` text.
pub(crate) fn parse_cookies(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    let all = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    all.map(<[u8]>::trim_ascii).filter(|cookie| !cookie.is_empty()).map(|cookie| {
        (cookie.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii(), cookie)
    })
}

/// Deep-copies the end-to-end headers that `keep` accepts: a parsed value references its
/// connection's entire read buffer.
fn filter_headers(headers: &HeaderMap, keep: impl Fn(&str) -> bool) -> HeaderMap {
    let listed: Vec<&str> = parse_list(headers, header::CONNECTION).collect();
    let mut kept = HeaderMap::with_capacity(headers.len());
    for (name, value) in headers {
        let text = name.as_str();
        let is_hop_by_hop = HOP_BY_HOP.contains(&text)
            || text.starts_with("closer-")
            || listed.iter().any(|other| other.eq_ignore_ascii_case(text));
        if !is_hop_by_hop && keep(text) {
            kept.append(
                name,
                HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone()),
            );
        }
    }
    kept
}

/// The members of a list-valued header, over all its lines. Commas inside quotes do not split.
pub(crate) fn parse_list(
    headers: &HeaderMap,
    name: impl AsHeaderName,
) -> impl Iterator<Item = &str> {
    let members = headers.get_all(name).into_iter().flat_map(|line| split_list(line.as_bytes()));
    // Decode each member separately, so that an invalid byte cannot hide a `private` directive.
    members.filter_map(|member| str::from_utf8(member).ok()).filter(|member| !member.is_empty())
}

/// Splits a header `line` at the commas outside quoted strings.
#[inline]
pub(crate) fn split_list(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    let is_separator = move |&byte: &u8| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == b',' && !quoted
    };
    line.split(is_separator).map(<[u8]>::trim_ascii)
}

pub(crate) fn get_header_str(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// Parses the header `name` as an HTTP date, in milliseconds since the Unix epoch.
pub(crate) fn parse_date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<u64> {
    let text = get_header_str(headers, name)?;
    let time = httpdate::parse_http_date(text).ok().or_else(|| parse_lenient_date(text))?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs() * 1000)
}

/// Parses a date case-insensitively (RFC 9111, section 4.2), accepting an incorrect weekday.
fn parse_lenient_date(text: &str) -> Option<std::time::SystemTime> {
    const DAYS: [&str; 7] =
        ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
    let text = Some(text.trim().to_ascii_lowercase()).filter(|text| text.len() < 40)?;
    let (weekday, rest) = text.split_at(text.find(|c: char| !c.is_ascii_alphabetic())?);
    let is_day = |day: &&str| [*day, &day[..3]].iter().any(|day| day.eq_ignore_ascii_case(weekday));
    DAYS.into_iter().find(is_day)?;
    let mut rest = rest.replace("gmt", "GMT");
    let month = rest.find(|c: char| c.is_ascii_alphabetic())?;
    rest[month..=month].make_ascii_uppercase();
    DAYS.into_iter().find_map(|day| {
        let day = if weekday.len() == 3 { &day[..3] } else { day };
        httpdate::parse_http_date(&format!("{day}{rest}")).ok()
    })
}

/// Parses an unsigned decimal integer, saturating at `u64::MAX`.
pub(crate) fn parse_digits(text: &str) -> Option<u64> {
    let valid = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| text.parse().unwrap_or(u64::MAX))
}

/// Converts internally generated `text`. Text that is invalid in a header gives an empty value.
pub(crate) fn to_header_value(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}

/// `Last-Modified`, if it is at least one second before `Date` (RFC 9110, section 8.8.2.2).
pub(super) fn get_strong_last_modified(response: &HeaderMap) -> Option<u64> {
    parse_date(response, header::LAST_MODIFIED)
        .filter(|&modified| parse_date(response, header::DATE).is_some_and(|date| modified < date))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::build_header_map;

    #[test]
    fn strips_hop_by_hop_and_override_headers_from_fill() {
        let kept = copy_fill_headers(&build_header_map(&[
            ("connection", "X-Mine"),
            ("x-mine", "1"),
            ("x-forwarded-host", "elsewhere"),
            ("x_original_url", "/secret"),
            ("closer-secret", "guess"),
            ("host", "elsewhere"),
            ("range", "bytes=0-1"),
            ("user-agent", "player"),
        ]));
        assert_eq!(kept, build_header_map(&[("user-agent", "player")]));
    }

    #[test]
    fn splits_multiline_list_at_unquoted_commas() {
        let headers = build_header_map(&[("a", r#"x="1,\",2", ,y"#), ("a", "z")]);
        assert_eq!(parse_list(&headers, "a").collect::<Vec<_>>(), [r#"x="1,\",2""#, "y", "z"]);
    }
}
