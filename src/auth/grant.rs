//! The authorization that a token with a valid signature grants.

use std::net::IpAddr;

use ipnet::IpNet;

use super::container::UriContainer;
use super::glob::Glob;
use super::key::KeyFingerprint;
use super::request::ParsedRequest;
use super::resource::ResourcePattern;
use super::{AuthError, normalize};

pub(super) struct TokenGrant {
    pub constraints: TokenConstraints,
    pub not_before: u64,
    pub scope: GrantScope,
}

/// The constraints that a session token inherits from the original token.
#[derive(Clone, Copy)]
pub(crate) struct TokenConstraints {
    /// The fingerprint of the key that verified the token.
    pub key: KeyFingerprint,
    /// The expiry time (exclusive), in milliseconds since the epoch.
    pub expires: Option<u64>,
    pub network: Option<IpNet>,
    pub binds_host: bool,
}

pub(super) enum GrantScope {
    AllUrls,
    /// The signature covers request components, and is valid only if those components match.
    Signed {
        is_single_url: bool,
    },
    Acl(Vec<Glob>),
    Resource(ResourcePattern),
    Container(UriContainer),
}

impl TokenGrant {
    pub fn verify_request(&self, request: &ParsedRequest) -> Result<(), AuthError> {
        let (now, client) = (request.raw.now, request.raw.client);
        if self.constraints.expires.is_some_and(|expires| now >= expires) {
            return Err(AuthError::Expired);
        }
        if now < self.not_before {
            return Err(AuthError::NotYetValid);
        }
        if self.constraints.network.is_some_and(|net| !net.contains(&client.to_canonical())) {
            return Err(AuthError::AddressMismatch);
        }
        if self.scope.matches_request(request)? { Ok(()) } else { Err(AuthError::UrlMismatch) }
    }
}

impl GrantScope {
    fn matches_request(&self, request: &ParsedRequest) -> Result<bool, AuthError> {
        match self {
            Self::AllUrls | Self::Signed { .. } => Ok(true),
            Self::Acl(patterns) => {
                let path = normalize::normalize_path(request.raw.path);
                Ok(patterns.iter().any(|pattern| pattern.matches_path(&path)))
            }
            Self::Resource(resource) => resource.matches_request(request),
            Self::Container(container) => container.matches_request(request),
        }
    }

    /// Whether the token is valid for one URL only, and so not for a manifest's segments.
    pub fn is_single_url(&self) -> bool {
        matches!(
            self,
            Self::Signed { is_single_url: true } | Self::Container(UriContainer::Hash(_))
        )
    }

    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::AllUrls | Self::Signed { .. } => 0,
            Self::Acl(patterns) => patterns.iter().map(Glob::memory_bytes).sum(),
            Self::Resource(resource) => resource.memory_bytes(),
            Self::Container(container) => container.memory_bytes(),
        }
    }
}

pub(super) fn seconds_to_ms(seconds: u64) -> u64 {
    seconds.saturating_mul(1000)
}

/// Parses an address or a CIDR block. `None` for a `/0` block of either family.
pub(super) fn parse_network(text: &str) -> Result<Option<IpNet>, AuthError> {
    let address = text.parse::<IpAddr>().map(|address| address.to_canonical().into());
    let network: IpNet = address.or_else(|_| text.parse()).map_err(|_| AuthError::Malformed)?;
    Ok(Some(network).filter(|network| network.prefix_len() > 0))
}
