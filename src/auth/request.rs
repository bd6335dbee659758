//! Splits a request into its tokens and the URL against which they are verified.

use std::borrow::Cow;
use std::net::IpAddr;

use http::HeaderMap;
use http::header::COOKIE;
use smallvec::SmallVec;

use super::normalize::UrlBuffer;
use super::{AuthError, SessionTokenKey, limits};

/// The maximum number of parts in a token. Each is a separate argument or cookie.
pub(super) const MAX_TOKEN_PARTS: usize = 5;

/// The values of a token's parts. An absent part is empty.
pub(super) type TokenParts<'a> = [&'a str; MAX_TOKEN_PARTS];

/// The parts of a request that token verification reads.
#[derive(Clone, Copy)]
pub(crate) struct AuthRequest<'a> {
    pub https: bool,
    /// The host as received, including any port.
    pub host: &'a str,
    /// The path that names the object, still percent-encoded.
    pub path: &'a str,
    /// The percent-encoded query, without the `?`.
    pub query: &'a str,
    pub headers: &'a HeaderMap,
    pub client: IpAddr,
    /// The current time in milliseconds since the Unix epoch, like all times in this module.
    pub now: u64,
    pub session_key: &'a SessionTokenKey,
}

/// The name-value pairs of the query arguments or cookies that have a token scheme's names.
pub(super) struct TokenPairs<'a>(SmallVec<(&'a str, &'a str), 8>);

impl<'a> TokenPairs<'a> {
    pub fn from_cookies(raw: &AuthRequest<'a>, names: &[String]) -> Self {
        let mut pairs = Self(SmallVec::new());
        let mut parse_line = |line: &'a str| {
            for (name, value) in line.split(';').map(|cookie| split_pair(cookie.trim_ascii())) {
                if names.iter().any(|candidate| candidate == name) {
                    let unquoted = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
                    pairs.push(name, unquoted.unwrap_or(value));
                }
            }
        };
        for line in raw.headers.get_all(COOKIE) {
            match str::from_utf8(line.as_bytes()) {
                Ok(line) => parse_line(line),
                Err(_) => line.as_bytes().utf8_chunks().for_each(|chunk| parse_line(chunk.valid())),
            }
        }
        pairs
    }

    fn push(&mut self, name: &'a str, value: &'a str) {
        if !value.is_empty() && self.0.len() < MAX_TOKEN_PARTS * limits::MAX_CANDIDATES {
            self.0.push((name, value));
        }
    }

    pub fn get_values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(candidate, _)| *candidate == name).map(|(_, value)| *value)
    }

    /// Yields one token per value of `names[0]`, with the other names' values at the same index.
    pub fn iter_tokens(&self, names: &[String]) -> impl Iterator<Item = TokenParts<'a>> {
        (0..self.get_values(&names[0]).count()).map(move |index| {
            let value = |name: &String| self.get_values(name).nth(index);
            std::array::from_fn(|part| names.get(part).and_then(value).unwrap_or_default())
        })
    }
}

/// A request with its token arguments separated from its query.
pub(super) struct ParsedRequest<'r> {
    pub raw: &'r AuthRequest<'r>,
    /// The arguments that contain tokens.
    pub token_arguments: TokenPairs<'r>,
    /// The remaining query, without player-added arguments.
    pub query: Cow<'r, str>,
}

impl<'r> ParsedRequest<'r> {
    pub fn new(raw: &'r AuthRequest<'r>, names: &[String]) -> Result<Self, AuthError> {
        let (token_arguments, query) = partition_query(raw.query, names);
        if raw.host.len() + raw.path.len() + query.len() > limits::MAX_URL_BYTES {
            return Err(AuthError::TooLarge);
        }
        Ok(Self { raw, token_arguments, query })
    }

    pub fn scheme(&self) -> &'static str {
        if self.raw.https { "https" } else { "http" }
    }

    /// The host in lower case, without the scheme's default port. Rejects a host that could be
    /// parsed as the start of a path.
    pub fn normalize_authority(&self) -> Result<Cow<'r, str>, AuthError> {
        let host = self.raw.host;
        let host = host.strip_suffix(if self.raw.https { ":443" } else { ":80" }).unwrap_or(host);
        let is_host_byte =
            |byte| matches!(byte, b'a'..=b'z' | b'0'..=b':' | b'.' | b'-' | b'_' | b'[' | b']');
        if host.bytes().all(is_host_byte) {
            Ok(Cow::Borrowed(host))
        } else if host.bytes().all(|byte| is_host_byte(byte.to_ascii_lowercase())) {
            Ok(Cow::Owned(host.to_ascii_lowercase()))
        } else {
            Err(AuthError::UrlMismatch)
        }
    }

    /// Appends the path and query in their original encoding.
    pub fn write_target(&self, out: &mut UrlBuffer) {
        out.extend(self.raw.path.as_bytes());
        if !self.query.is_empty() {
            out.push(b'?');
            out.extend(self.query.as_bytes());
        }
    }

    /// Appends the URL in its original encoding, with `authority` as its host.
    pub fn write_url(&self, out: &mut UrlBuffer, authority: &str) {
        for component in [self.scheme(), "://", authority] {
            out.extend(component.as_bytes());
        }
        self.write_target(out);
    }
}

/// The arguments named in `names`, and the remaining query without player-added arguments.
pub(super) fn partition_query<'a>(
    query: &'a str,
    names: &[String],
) -> (TokenPairs<'a>, Cow<'a, str>) {
    let (mut tokens, mut rest) = (TokenPairs(SmallVec::new()), Cow::Borrowed(""));
    for argument in query.split('&').filter(|argument| !argument.is_empty()) {
        let (name, value) = split_pair(argument);
        if names.iter().any(|candidate| candidate == name) {
            tokens.push(name, value);
        } else if is_added_by_players(name) {
        } else if rest.is_empty() {
            rest = Cow::Borrowed(argument);
        } else {
            rest.to_mut().extend(["&", argument]);
        }
    }
    (tokens, rest)
}

/// Whether `name` is `CMCD`, or a low-latency HLS or content steering directive.
fn is_added_by_players(name: &str) -> bool {
    name == "CMCD" || name.starts_with("_HLS_") || name.starts_with("_DASH_")
}

/// Splits an argument or cookie into its name and value.
pub(super) fn split_pair(pair: &str) -> (&str, &str) {
    pair.split_once('=').unwrap_or((pair, ""))
}

pub(super) fn strip_port(host: &str) -> &str {
    host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |(name, _)| name)
}
