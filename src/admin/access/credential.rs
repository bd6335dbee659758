//! Finds the admin token in a request's `Authorization` header.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

use crate::config::{Config, Secret};

/// The authentication method of a request. Browsers attach all but `Bearer` automatically.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CredentialKind {
    Bearer,
    Basic,
    LocalUser,
}

/// Returns the authentication scheme if the `Authorization` header contains `token`.
pub(super) fn verify_token(headers: &HeaderMap, token: &Secret) -> Option<CredentialKind> {
    let (credential, offered_token) = parse_authorization(headers.get(AUTHORIZATION)?)?;
    token.matches(&offered_token).then_some(credential)
}

/// Whether any `Authorization` in `headers` has the admin token or the cluster secret.
pub(crate) fn contains_secret(headers: &HeaderMap, config: &Config) -> bool {
    [&config.admin_token, &config.cluster_secret].into_iter().flatten().any(|secret| {
        headers.get_all(AUTHORIZATION).iter().any(|value| {
            secret.matches(value.as_bytes())
                || parse_authorization(value).is_some_and(|(_, offered)| secret.matches(&offered))
        })
    })
}

/// Returns the token of `Bearer`, or the password of `Basic`.
fn parse_authorization(value: &HeaderValue) -> Option<(CredentialKind, Cow<'_, [u8]>)> {
    let (scheme, parameter) = value.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some((CredentialKind::Bearer, parameter.trim().as_bytes().into()));
    }
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let pair = STANDARD.decode(parameter.trim()).ok()?;
    let colon_index = pair.iter().position(|byte| *byte == b':')?;
    Some((CredentialKind::Basic, pair[colon_index + 1..].to_vec().into()))
}
