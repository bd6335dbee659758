//! The URL of an origin, a sibling, or the cluster's public address.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use http::uri::{Authority, Scheme};
use url::Url;

/// A normalized `http` or `https` URL with no credentials, query or fragment.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    scheme: Scheme,
    authority: Authority,
    path: String,
}

/// An [`Endpoint`] parse error. Messages omit credentials and queries, which may be secret.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub(crate) enum EndpointError {
    #[error("the URL has a user name or password; remove the part that ends in `@`")]
    Credentials,
    #[error("the URL has a query or fragment; end it before the `?` or `#`")]
    Query,
    #[error("{0:?} has no scheme; begin it with http:// or https://")]
    NoScheme(String),
    #[error("the scheme {0:?} is not supported; use http:// or https://")]
    Scheme(String),
    #[error("{0:?} is not a URL ({1}); write it like https://videos.example.com")]
    Malformed(String, String),
}

impl Endpoint {
    pub fn from_http_address(address: SocketAddr) -> Result<Self, EndpointError> {
        format!("http://{address}").parse()
    }

    pub fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    /// The host in lower case, and the port unless it is the scheme's default.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// The base path: empty, or with a leading `/` and no trailing one.
    pub fn path(&self) -> &str {
        &self.path
    }
}

impl FromStr for Endpoint {
    type Err = EndpointError;

    fn from_str(text: &str) -> Result<Self, EndpointError> {
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        if rest.split('/').next().is_some_and(|authority| authority.contains('@')) {
            return Err(EndpointError::Credentials);
        }
        if text.contains(['?', '#']) {
            return Err(EndpointError::Query);
        }
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "http" => Scheme::HTTP,
            "https" => Scheme::HTTPS,
            // The authority check above misses a password that contains a slash.
            "" if text.contains('@') => return Err(EndpointError::Credentials),
            "" => return Err(EndpointError::NoScheme(text.to_owned())),
            other => return Err(EndpointError::Scheme(other.to_owned())),
        };
        let malformed = |cause: &dyn fmt::Display| match text.contains('@') {
            // A password that contains a slash parses as an invalid port.
            true => EndpointError::Credentials,
            false => EndpointError::Malformed(text.to_owned(), cause.to_string()),
        };
        // `Url::parse` silently drops tabs, newlines and extra slashes.
        if text.contains(char::is_control) || rest.starts_with(['/', '\\']) {
            return Err(malformed(&"it has a stray character"));
        }
        let url = Url::parse(text).map_err(|error| malformed(&error))?;
        if url.port() == Some(0) {
            return Err(malformed(&"port 0 is not valid"));
        }
        let authority = &url[url::Position::BeforeHost..url::Position::AfterPort];
        let authority = authority.parse().map_err(|error| malformed(&error))?;
        Ok(Self { scheme, authority, path: url.path().trim_end_matches('/').to_owned() })
    }
}

impl fmt::Display for Endpoint {
    /// Formats the URL without a trailing slash, so that a path can be appended.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.path())
    }
}

/// Whether the host is `localhost` or a loopback IP literal. It does no DNS lookup.
pub(crate) fn is_loopback(authority: &Authority) -> bool {
    let host = authority.host().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}
