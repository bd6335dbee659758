//! `Cache-Control` (RFC 9111, section 5.2) and `CDN-Cache-Control` (RFC 9213).

use http::HeaderMap;
use http::header::CACHE_CONTROL;
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::headers::{parse_digits, parse_list};

/// The maximum delta-seconds value; larger values are clamped (RFC 9111, section 1.2.2).
pub(super) const MAX_SECONDS: u64 = 1 << 31;

/// The directives that apply to a shared cache. Durations are in seconds.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct CacheDirectives {
    pub max_age: Option<u64>,
    pub shared_max_age: Option<u64>,
    pub stale_while_revalidate: Option<u64>,
    pub stale_if_error: Option<u64>,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
    /// Whether the directives came from `CDN-Cache-Control`, which also overrides `Expires`.
    pub targeted: bool,
}

impl CacheDirectives {
    pub fn from_response(headers: &HeaderMap) -> Self {
        Self::from_cdn_cache_control(headers).unwrap_or_else(|| Self::from_cache_control(headers))
    }

    /// Parses `Cache-Control`, ignoring `CDN-Cache-Control`.
    pub fn from_cache_control(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for member in parse_list(headers, CACHE_CONTROL) {
            let (name, value) = member.split_once('=').unwrap_or((member, ""));
            let unquoted = value.strip_prefix('"').and_then(|v| v.strip_suffix('"'));
            // Parse an invalid duration as 0 seconds, so that the response is treated as stale.
            directives.set_directive(
                name.trim_end(),
                parse_digits(unquoted.unwrap_or(value)).unwrap_or(0),
            );
        }
        directives
    }

    fn from_cdn_cache_control(headers: &HeaderMap) -> Option<Self> {
        let field = parse_list(headers, "cdn-cache-control").collect::<Vec<_>>().join(", ");
        if field.is_empty() {
            return None;
        }
        let members: Dictionary = Parser::new(&field).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, member) in &members {
            let ListEntry::Item(item) = member else { continue };
            match &item.bare_item {
                BareItem::Boolean(false) => {}
                BareItem::Integer(n) => {
                    directives.set_directive(name.as_str(), i64::from(*n).max(0) as u64)
                }
                _ => directives.set_directive(name.as_str(), 0),
            }
        }
        Some(directives)
    }

    /// A repeated directive keeps its first value. `private` and `no-cache` with field names
    /// apply to the whole response.
    fn set_directive(&mut self, name: &str, seconds: u64) {
        let set_duration = |slot: &mut Option<u64>| *slot = slot.or(Some(seconds.min(MAX_SECONDS)));
        match name.to_ascii_lowercase().as_str() {
            "max-age" => set_duration(&mut self.max_age),
            "s-maxage" => set_duration(&mut self.shared_max_age),
            "stale-while-revalidate" => set_duration(&mut self.stale_while_revalidate),
            "stale-if-error" => set_duration(&mut self.stale_if_error),
            "no-store" => self.no_store = true,
            "no-cache" => self.no_cache = true,
            "private" => self.private = true,
            "public" => self.public = true,
            "must-revalidate" => self.must_revalidate = true,
            "proxy-revalidate" => self.proxy_revalidate = true,
            "must-understand" => self.must_understand = true,
            "only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::build_header_map;

    fn parse_max_age(pairs: &[(&'static str, &str)]) -> Option<u64> {
        CacheDirectives::from_response(&build_header_map(pairs)).max_age
    }

    #[test]
    fn parses_max_age_case_insensitively_outside_quoted_strings() {
        assert_eq!(parse_max_age(&[("cache-control", "x=\"max-age=9\", MAX-AGE=\"3\"")]), Some(3));
        assert_eq!(parse_max_age(&[("cache-control", "max-age=-3")]), Some(0));
        assert_eq!(parse_max_age(&[("cache-control", "max-age=99999999999")]), Some(MAX_SECONDS));
    }

    #[test]
    fn prefers_valid_cdn_cache_control_over_cache_control() {
        let plain = ("cache-control", "max-age=1");
        assert_eq!(parse_max_age(&[plain, ("cdn-cache-control", "max-age=60")]), Some(60));
        assert_eq!(parse_max_age(&[plain, ("cdn-cache-control", "no-store")]), None);
        assert_eq!(parse_max_age(&[plain, ("cdn-cache-control", "max-age = 60")]), Some(1));
    }
}
