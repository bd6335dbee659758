//! Cache miss causes and their labels, which `docs/guides/debugging.md` documents.

use http::Method;
use http::header::{SET_COOKIE, VARY};

use super::headers::parse_list;
use super::{CacheDirectives, FreshnessState, Head, SharingScope};

/// Why a request was not served from this node's store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ForwardReason {
    /// The `fwd` parameter of `Cache-Status`; one of the tokens that RFC 9211 defines.
    pub reason: &'static str,
    pub cause: MissCause,
}

impl ForwardReason {
    pub const BYPASS: Self = Self { reason: "bypass", cause: MissCause::Bypass };

    /// The reason for a request with `method` that bypasses the cache.
    pub fn from_uncached_method(method: &Method) -> Self {
        match *method {
            Method::GET | Method::HEAD => Self::BYPASS,
            _ if method.is_safe() => Self { reason: "bypass", cause: MissCause::Method },
            _ => Self { reason: "method", cause: MissCause::Method },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MissCause {
    Cold,
    Expired,
    Partial,
    Vary,
    SetCookie,
    NoStore,
    Private,
    NoLifetime,
    Status,
    Credentials,
    Method,
    Bypass,
}

impl MissCause {
    pub const ALL: [Self; 12] = [
        Self::Cold,
        Self::Expired,
        Self::Partial,
        Self::Vary,
        Self::SetCookie,
        Self::NoStore,
        Self::Private,
        Self::NoLifetime,
        Self::Status,
        Self::Credentials,
        Self::Method,
        Self::Bypass,
    ];

    /// Returns why the new response `head` cannot serve the next request, or `None` if it can.
    pub fn from_response(head: &Head, now: u64) -> Option<Self> {
        let state = head.freshness.state_at(now, 0);
        let is_usable =
            matches!(state, FreshnessState::Fresh | FreshnessState::StaleWhileRevalidate);
        if is_usable && head.sharing >= SharingScope::Shared {
            return None;
        }
        let directives = CacheDirectives::from_response(&head.headers);
        Some(match head.sharing {
            _ if head.status.as_u16() >= 400 => Self::Status,
            SharingScope::Private if directives.no_store => Self::NoStore,
            SharingScope::Private if directives.private => Self::Private,
            SharingScope::Private if head.headers.contains_key(SET_COOKIE) => Self::SetCookie,
            SharingScope::Private if parse_list(&head.headers, VARY).any(|name| name == "*") => {
                Self::Vary
            }
            SharingScope::Private => Self::Credentials,
            _ if head.status.is_success() => Self::NoLifetime,
            _ => Self::Status,
        })
    }

    /// Whether the next request will miss too, regardless of cache capacity.
    pub fn is_recurring(self) -> bool {
        !matches!(self, Self::Cold | Self::Expired | Self::Partial)
    }

    pub fn from_label(label: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|miss| miss.label() == label)
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Cold => "cold",
            Self::Expired => "expired",
            Self::Partial => "partial",
            Self::Vary => "vary",
            Self::SetCookie => "set-cookie",
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::NoLifetime => "no-lifetime",
            Self::Status => "status",
            Self::Credentials => "credentials",
            Self::Method => "method",
            Self::Bypass => "bypass",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derives_miss_cause_from_response_headers() {
        let max_age = ("cache-control", "max-age=60");
        for (headers, cause) in [
            (&[max_age][..], None),
            (&[max_age, ("vary", "cookie")], None),
            (&[max_age, ("vary", "*")], Some(MissCause::Vary)),
            (&[max_age, ("set-cookie", "a=1")], Some(MissCause::SetCookie)),
            (&[("cache-control", "no-store"), ("set-cookie", "a=1")], Some(MissCause::NoStore)),
            (&[max_age, ("cdn-cache-control", "private")], Some(MissCause::Private)),
            (&[("cache-control", "no-cache")], Some(MissCause::NoLifetime)),
            (&[("cache-control", "max-age=0, stale-while-revalidate=9")], None),
        ] {
            let head = Head::new_for_test("/a", 100, headers);
            let now = head.freshness.timing.validated;
            assert_eq!(MissCause::from_response(&head, now), cause, "{headers:?}");
        }
    }
}
