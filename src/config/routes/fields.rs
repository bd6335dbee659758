//! Parsers for the value types in a route's table. Each error has a cause and a hint.

use std::time::Duration;

use http::uri::Authority;
use http::{HeaderName, HeaderValue, Uri};

use super::origin::{REQUEST_SPECIFIC_STATUSES, SendHost};
use crate::config::tables::fields;
use crate::config::{Endpoint, field};
use crate::http::headers::is_framing;
use crate::http::parse_host;

const MAX_HEADER_VALUE_BYTES: usize = 8192;

fields! {
    Name(String) = field::parse_name;
    Host(String) = parse_route_host;
    Prefix(String) = parse_prefix;
    Url(Endpoint) = field::parse_url;
    Service(Uri) = parse_service_url;
    Delay(Duration) = field::parse_delay;
    Time(Duration) = field::parse_time;
    HostToSend(SendHost) = parse_send_host;
    Header(HeaderName) = parse_header_name;
    Argument(String) = parse_argument_pattern;
    File(std::path::PathBuf) = field::parse_path;
}

/// Parses a prefix of whole path segments, so that `/live` does not match `/lively`.
fn parse_prefix(text: &str) -> Result<String, String> {
    let has_valid_chars = text.chars().all(|c| c.is_ascii_graphic() && !"?#*\\".contains(c));
    let has_dot_segment = text.split('/').any(|segment| segment == "." || segment == "..");
    if !text.starts_with('/') || text.contains("//") || !has_valid_chars || has_dot_segment {
        return Err(format!(
            "{text:?} is not a path prefix; write it as requests do, like /live/, with no wildcard"
        ));
    }
    Ok(format!("{}/", text.trim_end_matches('/')))
}

fn parse_route_host(text: &str) -> Result<String, String> {
    let (wildcard, rest) = text.strip_prefix("*.").map_or(("", text), |rest| ("*.", rest));
    // Browsers send an international name in Punycode.
    let ascii = (!rest.is_ascii()).then(|| url::Host::parse(rest).ok()).flatten();
    let ascii = ascii.map_or_else(|| rest.to_owned(), |host| host.to_string());
    parse_host(&ascii).map(|name| format!("{wildcard}{name}")).ok_or_else(|| {
        format!(
            "{text:?} is not a host; write one like video.example.com or *.example.com, with no \
             scheme or path, or leave the key out for every host"
        )
    })
}

fn parse_send_host(text: &str) -> Result<SendHost, String> {
    if text.eq_ignore_ascii_case("viewer") {
        return Ok(SendHost::FromViewer);
    }
    let value = parse_host(text).and(text.parse::<Authority>().ok()).and(text.parse().ok());
    value.map(SendHost::Fixed).ok_or_else(|| {
        format!("{text:?} is not a host; write \"viewer\", or a name like video.example.com")
    })
}

/// Unlike an origin's URL, an auth service's URL is requested verbatim, with its query.
fn parse_service_url(text: &str) -> Result<Uri, String> {
    let base_url = text.split(['?', '#']).next().unwrap_or_default();
    field::parse_url(base_url)?;
    let uri = url::Url::parse(text).ok().and_then(|url| url.as_str().parse().ok());
    uri.ok_or_else(|| "the URL's query cannot be sent; percent-encode it".to_owned())
}

fn parse_argument_pattern(text: &str) -> Result<String, String> {
    if text.is_empty() || !text.chars().all(|c| c.is_ascii_graphic() && !"&=?#,".contains(c)) {
        return Err(format!("{text:?} is not an argument's name; write one like token or utm_*"));
    }
    Ok(text.to_owned())
}

pub(super) fn parse_header_name(text: &str) -> Result<HeaderName, String> {
    let name: HeaderName = text.trim().parse().map_err(|_| {
        format!("{text:?} is not a header's name; write one like X-Key, with no colon or space")
    })?;
    match name.as_str() {
        "host" => Err("Host has a key of its own; set `send_host`".to_owned()),
        _ if is_framing(&name) => {
            Err(format!("{name} controls message framing, so no rule may change it; remove it"))
        }
        _ => Ok(name),
    }
}

/// Errors omit `text`, which may be a secret.
pub(super) fn parse_header_value(text: &str) -> Result<HeaderValue, String> {
    let text = text.trim();
    if text.len() > MAX_HEADER_VALUE_BYTES {
        return Err("the value is longer than 8KiB; check that it is the right one".to_owned());
    }
    let mut value = HeaderValue::from_str(text)
        .map_err(|_| "the value has a line break or control character; keep it on one line")?;
    value.set_sensitive(true);
    Ok(value)
}

/// Parses a status code, or a status class such as `5xx`, which yields its first digit.
pub(super) fn parse_status_key(text: &str) -> Result<u16, String> {
    let class = text.strip_suffix("xx").filter(|digit| digit.len() == 1);
    match class.unwrap_or(text).parse() {
        Ok(digit @ 2..=5) if class.is_some() => Ok(digit),
        Ok(status) if REQUEST_SPECIFIC_STATUSES.contains(&status) => {
            Err(format!("a {status} is specific to one request, and must not be cached; remove it"))
        }
        Ok(status @ 200..=599) => Ok(status),
        _ => {
            Err("unknown key; use media, manifest, live_segment, or a status like 404 or 5xx"
                .into())
        }
    }
}
