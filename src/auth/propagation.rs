//! Propagates a viewer's authorization from a manifest to the URLs that it references.

use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::grant::TokenConstraints;
use super::request::{TokenParts, split_pair};
use super::{AuthRequest, SessionTokenKey, session_token};
use crate::http::UrlPattern;

/// Bytes escaped in a propagated token. All others are safe in a query, a cookie and a manifest.
const TOKEN_ESCAPE_SET: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'=')
    .remove(b'/')
    .remove(b'*')
    .remove(b'!')
    .remove(b':');

/// A token that is valid for many URLs, encoded for propagation.
pub(crate) struct EncodedToken {
    /// The name and percent-encoded value of each query argument of the token.
    arguments: Vec<(String, String)>,
    cookie_prefix: &'static str,
    expires: Option<u64>,
}

impl EncodedToken {
    pub fn new(
        names: &[String],
        parts: TokenParts,
        cookie_prefix: &'static str,
        constraints: &TokenConstraints,
    ) -> Self {
        let arguments = names.iter().zip(parts).filter(|(_, value)| !value.is_empty());
        let encoded = |value| utf8_percent_encode(value, TOKEN_ESCAPE_SET).to_string();
        let arguments = arguments.map(|(name, value)| (name.clone(), encoded(value))).collect();
        Self { arguments, cookie_prefix, expires: constraints.expires }
    }

    pub fn memory_bytes(&self) -> usize {
        let pair = size_of::<(String, String)>();
        let arguments = self.arguments.iter().map(|(name, value)| pair + name.len() + value.len());
        size_of::<Self>() + arguments.sum::<usize>()
    }
}

/// Proof that a request passed token verification.
pub(crate) enum AccessProof {
    EncodedToken {
        token: Arc<EncodedToken>,
        is_in_query: bool,
    },
    /// A session token, or a single-URL token, with the scheme's argument names.
    SingleUrl(TokenConstraints, Arc<[String]>),
}

impl AccessProof {
    pub fn to_propagated_token(&self, auth_request: &AuthRequest) -> PropagatedToken {
        match self {
            Self::EncodedToken { token, is_in_query } => {
                PropagatedToken::EncodedToken { token: token.clone(), is_in_query: *is_in_query }
            }
            Self::SingleUrl(constraints, names) => {
                PropagatedToken::SessionTokenIssuer(Box::new(SessionTokenIssuer {
                    key: auth_request.session_key.clone(),
                    constraints: *constraints,
                    host: auth_request.host.to_owned(),
                    names: names.clone(),
                }))
            }
        }
    }
}

/// The credentials that authorize one viewer's subsequent requests. `Arguments` are verified
/// externally, and joined by `&`.
pub(crate) enum PropagatedToken {
    Arguments(String),
    EncodedToken { token: Arc<EncodedToken>, is_in_query: bool },
    SessionTokenIssuer(Box<SessionTokenIssuer>),
}

pub(crate) struct SessionTokenIssuer {
    key: SessionTokenKey,
    constraints: TokenConstraints,
    host: String,
    names: Arc<[String]>,
}

impl PropagatedToken {
    /// Builds the query arguments to append to a URL matching `urls`, without a leading `?` or `&`.
    pub fn build_query(&self, urls: &[UrlPattern]) -> Option<String> {
        match self {
            Self::Arguments(query) => {
                // An origin that signs each URL itself must receive its own arguments unchanged.
                let is_new = |argument: &&str| {
                    !urls.iter().any(|url| url.has_argument(split_pair(argument).0))
                };
                let new: Vec<_> = query.split('&').filter(is_new).collect();
                Some(new.join("&")).filter(|query| !query.is_empty())
            }
            Self::EncodedToken { token, .. } => {
                let pairs = token.arguments.iter().map(|(name, value)| format!("{name}={value}"));
                Some(pairs.collect::<Vec<_>>().join("&"))
            }
            Self::SessionTokenIssuer(issuer) => {
                let SessionTokenIssuer { key, constraints, host, names } = &**issuer;
                let token = session_token::issue_token(key, constraints, host, names, urls)?;
                Some(format!("{}={token}", session_token::ARGUMENT_NAME))
            }
        }
    }

    /// The names and values of equivalent cookies; `None` if cookies cannot be used.
    pub fn build_cookies(&self) -> Option<Vec<(String, String)>> {
        let Self::EncodedToken { token, .. } = self else { return None };
        let build_cookie = |(name, value): &(String, String)| {
            (format!("{}{name}", token.cookie_prefix), value.clone())
        };
        Some(token.arguments.iter().map(build_cookie).collect())
    }

    /// Returns the expiry time (exclusive), in milliseconds since the epoch.
    pub fn expires_at(&self) -> Option<u64> {
        match self {
            Self::Arguments(_) => None,
            Self::EncodedToken { token, .. } => token.expires,
            Self::SessionTokenIssuer(issuer) => issuer.constraints.expires,
        }
    }

    /// Whether URLs need the token appended; false if the player sends a cookie or header itself.
    pub fn is_needed(&self) -> bool {
        match self {
            Self::Arguments(query) => !query.is_empty(),
            Self::EncodedToken { is_in_query, .. } => *is_in_query,
            Self::SessionTokenIssuer(_) => true,
        }
    }
}
