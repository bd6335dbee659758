//! Limits on the work per request. `docs/reference/access.md` lists them for operators.

/// The maximum size of an encoded token, including all its parts.
pub(super) const MAX_TOKEN_BYTES: usize = 8192;
/// The maximum size of host, path and query, excluding the token and player-added arguments.
pub(super) const MAX_URL_BYTES: usize = 8192;
/// The maximum number of tokens and session tokens verified per request; the rest are ignored.
pub(super) const MAX_CANDIDATES: usize = 4;
/// The maximum number of keys per route.
pub(super) const MAX_KEYS: usize = 64;
/// The maximum number of keys tried for a token without a matching key id.
pub(super) const MAX_KEYS_TRIED: usize = 8;
/// The maximum size of an ACL, `Resource` or `cdniuc` pattern.
pub(super) const MAX_PATTERN_BYTES: usize = 2048;
/// The memory limit for a `cdniuc` DFA, and separately for its construction.
pub(super) const MAX_AUTOMATON_BYTES: usize = 256 << 10;
/// The maximum number of URL patterns per session token; the rest are omitted.
pub(super) const MAX_SESSION_TOKEN_PATTERNS: usize = 64;
/// The maximum digit count of a segment number or time, including padding.
pub(super) const MAX_SESSION_TOKEN_DIGITS: usize = 64;
/// The per-route capacity of the verified token cache, and separately of the DFA cache.
pub(super) const MAX_CACHE_BYTES: usize = 32 << 20;
