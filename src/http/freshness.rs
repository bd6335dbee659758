//! Computes a response's freshness lifetime and stale periods (RFC 9111, section 4.2; RFC 5861).

use std::time::Duration;

use http::header::{AGE, DATE, EXPIRES};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::directives::{CacheDirectives, MAX_SECONDS};
use super::headers::{parse_date, parse_digits, parse_list};

const DEFAULT_STALE_IF_ERROR_MS: u64 = 86_400_000;
/// An apparent age below this many milliseconds is ignored, since `Date` has 1 s resolution.
const DATE_PRECISION_MS: u64 = 2000;
const MAX_GRACE_MS: u64 = 2000;

/// The timestamps at which a response was generated and validated, on this node's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ResponseTiming {
    /// The timestamp at which the response's age was zero.
    pub generated_at: u64,
    /// The send timestamp of the latest origin request that returned or validated the response.
    pub validated: u64,
}

impl ResponseTiming {
    /// Computes the timing of a newly received response (RFC 9111, section 4.2.3). `wall` is `now`
    /// on the wall clock, which may have been adjusted since start-up.
    pub fn from_headers(headers: &HeaderMap, sent_at: u64, now: u64, wall: u64) -> Self {
        let stated =
            parse_list(headers, AGE).next().and_then(parse_digits).unwrap_or(0).min(MAX_SECONDS);
        let corrected = stated * 1000 + now.saturating_sub(sent_at);
        let apparent = parse_date(headers, DATE).map_or(0, |date| wall.saturating_sub(date));
        let age = if apparent < DATE_PRECISION_MS { corrected } else { corrected.max(apparent) };
        Self { generated_at: now.saturating_sub(age), validated: sent_at }
    }
}

/// The TTL for a response without an explicit freshness lifetime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FallbackTtl {
    /// The response is revalidated on every request, and never served stale.
    None,
    /// A TTL measured from `generated_at`, for any response status (RFC 9111, section 4.2.2).
    Heuristic(Duration),
    /// A TTL measured from the `validated` timestamp, for 2xx responses only.
    Fixed(Duration),
    /// Like `Fixed`, but not served stale by default, even if the origin is down.
    Live(Duration),
    /// The TTL configured for the response status, which is treated as an explicit TTL.
    Configured(Duration),
}

impl FallbackTtl {
    pub fn is_for_video(self) -> bool {
        matches!(self, Self::Fixed(_) | Self::Live(_))
    }
}

/// Whether a stored response may be used now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FreshnessState {
    Fresh,
    /// The stale response may be served while it is revalidated in the background.
    StaleWhileRevalidate,
    /// The stale response may be served only if the origin request fails.
    StaleIfError,
    Stale,
}

/// The timestamps and durations that determine a [`FreshnessState`], in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Freshness {
    pub timing: ResponseTiming,
    /// The timestamp in milliseconds at which the response becomes stale.
    pub expires: u64,
    while_revalidating: u64,
    if_error: u64,
    /// Whether the TTL comes from the response headers or from `FallbackTtl::Configured`.
    pub explicit: bool,
}

impl Freshness {
    /// Expires a response whose age is unknown, and resets its validation time to 0.
    pub fn mark_unvalidated(&mut self) {
        self.timing.validated = 0;
        self.expire();
    }

    pub(super) fn new(
        status: StatusCode,
        headers: &HeaderMap,
        directives: &CacheDirectives,
        timing: ResponseTiming,
        fallback: FallbackTtl,
    ) -> Self {
        let date = || parse_date(headers, DATE).unwrap_or(timing.validated);
        let stated =
            directives.shared_max_age.or(directives.max_age).map(|s| s * 1000).or_else(|| {
                let applies = !directives.targeted && headers.contains_key(EXPIRES);
                applies.then(|| parse_date(headers, EXPIRES).unwrap_or(0).saturating_sub(date()))
            });
        // An assumed TTL starts at the request time, regardless of the origin's clock.
        let expires = match (stated, fallback) {
            _ if directives.no_cache => 0,
            (Some(lifetime), _) => timing.generated_at + lifetime,
            (None, FallbackTtl::Heuristic(time)) => timing.generated_at + time.as_millis() as u64,
            (None, FallbackTtl::Fixed(time) | FallbackTtl::Live(time)) if status.is_success() => {
                timing.validated + time.as_millis() as u64
            }
            (None, FallbackTtl::Configured(time)) => timing.validated + time.as_millis() as u64,
            (None, _) => 0,
        };
        let never_stale = directives.no_cache
            || (stated.is_none() && fallback == FallbackTtl::None)
            || directives.must_revalidate
            || directives.proxy_revalidate
            || directives.shared_max_age.is_some();
        let grace = |seconds: Option<u64>, default: u64| match seconds {
            _ if never_stale => 0,
            Some(seconds) => seconds * 1000,
            None => default,
        };
        let forbids_stale = matches!(fallback, FallbackTtl::Live(_)) || status.as_u16() >= 400;
        Self {
            timing,
            expires,
            while_revalidating: grace(directives.stale_while_revalidate, 0),
            if_error: grace(
                directives.stale_if_error,
                if forbids_stale { 0 } else { DEFAULT_STALE_IF_ERROR_MS },
            ),
            explicit: stated.is_some() || matches!(fallback, FallbackTtl::Configured(_)),
        }
    }

    /// Returns the state at `now`. A response validated before `not_before` is `Stale`.
    pub fn state_at(&self, now: u64, not_before: u64) -> FreshnessState {
        // A `validated` after `now` means that the clock was set back between runs.
        if self.timing.validated < not_before || self.timing.validated > now + DATE_PRECISION_MS {
            return FreshnessState::Stale;
        }
        match now.checked_sub(self.expires) {
            None => FreshnessState::Fresh,
            Some(over) if over < self.while_revalidating => FreshnessState::StaleWhileRevalidate,
            Some(over) if over < self.if_error => FreshnessState::StaleIfError,
            Some(_) => FreshnessState::Stale,
        }
    }

    /// The `not_before` for [`Self::state_at`]. `assumed_not_before` applies only to an assumed
    /// TTL, since the origin's explicit TTL takes precedence.
    pub fn select_cutoff(&self, not_before: u64, assumed_not_before: u64) -> u64 {
        if self.explicit { not_before } else { not_before.max(assumed_not_before) }
    }

    /// Marks a `StaleIfError` response fresh for `grace_ms` (at most `MAX_GRACE_MS`), deducted from
    /// `if_error`.
    pub fn with_grace(self, now: u64, grace_ms: u64) -> Option<Self> {
        let expires = now + grace_ms.min(MAX_GRACE_MS);
        let if_error = self.if_error.checked_sub(expires - self.expires.min(now));
        let extended = Self { expires, while_revalidating: 0, if_error: if_error?, ..self };
        (self.expires <= now).then_some(extended)
    }

    /// Returns the time from `now` to `expires`, if it is in `1..=MAX_GRACE_MS`.
    pub fn get_remaining_grace_ms(&self, now: u64) -> Option<u64> {
        self.expires.checked_sub(now).filter(|remaining| (1..=MAX_GRACE_MS).contains(remaining))
    }

    /// Makes the response stale, with no stale-while-revalidate or stale-if-error period.
    pub fn expire(&mut self) {
        (self.expires, self.while_revalidating, self.if_error) = (0, 0, 0);
    }

    /// Returns the `Age` header value at `now`, in seconds.
    pub fn age(&self, now: u64) -> u64 {
        (now.saturating_sub(self.timing.generated_at) / 1000).min(MAX_SECONDS)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::build_header_map;

    const NOW: u64 = 1_800_000_000_000;

    fn build_freshness(
        status: u16,
        pairs: &[(&'static str, &str)],
        fallback: FallbackTtl,
    ) -> Freshness {
        let headers = build_header_map(pairs);
        let directives = CacheDirectives::from_response(&headers);
        let timing = ResponseTiming::from_headers(&headers, NOW, NOW, NOW);
        Freshness::new(status.try_into().unwrap(), &headers, &directives, timing, fallback)
    }

    #[test]
    fn applies_default_ttl_only_to_2xx_responses() {
        let hour = FallbackTtl::Fixed(Duration::from_hours(1));
        assert_eq!(build_freshness(200, &[], hour).state_at(NOW + 1000, 0), FreshnessState::Fresh);
        assert_eq!(build_freshness(404, &[], hour).state_at(NOW, 0), FreshnessState::Stale);
    }

    #[test]
    fn disables_stale_if_error_for_live_responses() {
        let live = build_freshness(200, &[], FallbackTtl::Live(Duration::from_secs(1)));
        assert_eq!(live.state_at(NOW + 999, 0), FreshnessState::Fresh);
        assert_eq!(live.state_at(NOW + 1000, 0), FreshnessState::Stale);
    }

    #[test]
    fn marks_response_stale_after_invalidation_despite_ttl() {
        let long = build_freshness(200, &[("cache-control", "max-age=999")], FallbackTtl::None);
        assert_eq!(long.state_at(NOW + 2, NOW + 1), FreshnessState::Stale);
    }

    proptest! {
        #![proptest_config(crate::http::build_seeded_proptest_config())]

        #[test]
        fn computes_freshness_state_and_age_per_rfc_9111(
            max_age in 0..20u64, shared in prop::option::of(0..20u64), age in 0..10u64,
            revalidating in 0..10u64, if_error in 0..20u64, strict: bool, elapsed in 0..50u64
        ) {
            let mut control = format!(
                "max-age={max_age}, stale-while-revalidate={revalidating}, stale-if-error={if_error}"
            );
            control.extend(shared.map(|seconds| format!(", s-maxage={seconds}")));
            control.extend(strict.then_some(", must-revalidate"));
            let pairs = [("cache-control", control.as_str()), ("age", &age.to_string())];
            let freshness = build_freshness(200, &pairs, FallbackTtl::None);

            let (current, lifetime) = (age + elapsed, shared.unwrap_or(max_age));
            let expected = if current < lifetime {
                FreshnessState::Fresh
            } else if strict || shared.is_some() {
                FreshnessState::Stale
            } else if current < lifetime + revalidating {
                FreshnessState::StaleWhileRevalidate
            } else if current < lifetime + if_error {
                FreshnessState::StaleIfError
            } else {
                FreshnessState::Stale
            };
            prop_assert_eq!(freshness.state_at(NOW + elapsed * 1000, 0), expected);
            prop_assert_eq!(freshness.age(NOW + elapsed * 1000), current);
        }
    }
}
