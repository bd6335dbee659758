//! Explains the cause of a cache miss, and names the setting that would prevent it.

use serde::Serialize;

use crate::http::MissCause;

#[derive(Serialize)]
pub(super) struct MissExplanation {
    cause: &'static str,
    why: &'static str,
}

impl From<MissCause> for MissExplanation {
    fn from(miss: MissCause) -> Self {
        let why = match miss {
            MissCause::Cold => {
                "It was never requested with exactly this path and query, or it was evicted or not \
                 admitted. `closer warm` or a larger `capacity` keeps it; if the query differs \
                 between viewers, set the route's `key.ignore`."
            }
            MissCause::Expired => {
                "The cached copy is past its TTL, so it is revalidated with the origin. \
                 Increase the origin's max-age, or `lifetimes` if it states none."
            }
            MissCause::Partial => {
                "Only other ranges of it are cached. `closer warm --whole` gets all."
            }
            MissCause::Vary => {
                "The origin's Vary splits the cache by viewer. If all get the same bytes, add \
                 \"Vary\" to the route's `ignore_headers`."
            }
            MissCause::SetCookie => {
                "The origin sets a cookie with it, which must not reach other viewers. If players \
                 do not need the cookie, add \"Set-Cookie\" to the route's `ignore_headers`."
            }
            MissCause::NoStore => {
                "The origin sends no-store. If every viewer may have the same copy, add \
                 \"Cache-Control\" to the route's `ignore_headers`."
            }
            MissCause::Private => {
                "The origin sends private. If every viewer may have the same copy, add \
                 \"Cache-Control\" to the route's `ignore_headers`; `auth` can check them."
            }
            MissCause::NoLifetime => {
                "It is stale when it arrives: the origin sends no-cache, or no TTL. \
                 Set the route's `lifetimes`, and add \"Cache-Control\" to `ignore_headers` if the \
                 origin sends one."
            }
            MissCause::Status => {
                "The origin returns an error or a redirect without a TTL. The \
                 route's `lifetimes` can give that status one, and `follow_redirects` stores what \
                 a redirect leads to."
            }
            MissCause::Credentials => {
                "The origin may have given it to this viewer alone, for a login or a token. Set \
                 the route's `auth`, so that viewers are checked here and share one copy."
            }
            MissCause::Method => "Only a GET fills the cache. No setting changes that.",
            MissCause::Bypass => {
                "The request cannot use a cache: it has If-Match or If-Unmodified-Since, opens a \
                 tunnel, or is for a file that is still growing. No setting changes that."
            }
        };
        Self { cause: miss.label(), why }
    }
}
