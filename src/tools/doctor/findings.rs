//! Cacheability problems found by comparing two viewers' playbacks, and their fixes.

use std::collections::BTreeSet;

use http::header::{CACHE_CONTROL, ETAG, EXPIRES, LAST_MODIFIED, SET_COOKIE, VARY};
use http::{HeaderName, StatusCode};
use regex_lite::Regex;

use super::ids;
use super::play::{FetchedResponse, PlaybackError, PlaybackPair};
use crate::config::ConfigFix;
use crate::http::{CacheDirectives, headers, is_local, strip_query};
use crate::media::{ContentGuess, guess_content};
use crate::route::FORWARDED_PROTO;

/// A query argument whose name contains one of these substrings is tested as a token.
const TOKEN_WORDS: [&str; 11] =
    ["token", "key", "sig", "auth", "expir", "hmac", "policy", "md5", "hdn", "session", "jwt"];

pub(super) struct DoctorFinding {
    /// The deduplication key: only one finding per topic is reported.
    pub topic: String,
    pub text: String,
    pub fixes: Vec<ConfigFix>,
    pub criterion: FixCriterion,
    /// The text and fixes to use if `fixes` do not meet `criterion`.
    pub fallback: Option<(String, Vec<ConfigFix>)>,
}

#[derive(Clone, Copy)]
pub(super) enum FixCriterion {
    MustImprove,
    MustNotRegress,
}

impl DoctorFinding {
    fn new(topic: &str, text: impl ToString, fixes: impl IntoIterator<Item = ConfigFix>) -> Self {
        let (topic, text, fixes) = (topic.to_owned(), text.to_string(), Vec::from_iter(fixes));
        Self { topic, text, fixes, criterion: FixCriterion::MustNotRegress, fallback: None }
    }

    fn require_improvement(self) -> Self {
        Self { criterion: FixCriterion::MustImprove, ..self }
    }
}

/// Returns the findings in fix order: later checks depend on the cache keys that earlier fixes set.
pub(super) async fn collect_findings(playbacks: &mut PlaybackPair<'_>) -> Vec<DoctorFinding> {
    let mut findings = Vec::new();
    if let Some(PlaybackError::UnexpectedResponse(fetch)) = playbacks.first_error() {
        findings.extend(check_blocking_response(fetch));
    }
    findings.extend(check_path_ids(playbacks).await);
    findings.extend(check_query_arguments(playbacks).await);
    let pair_checks = [
        check_absolute_urls,
        check_cookies,
        check_vary,
        check_cache_control,
        check_content_mismatch,
        check_validators,
    ];
    findings.extend(pair_checks.iter().filter_map(|check| check(playbacks)));
    findings.extend(check_range_support(playbacks).await);
    findings
}

/// Findings for an error response or a redirect that stopped playback.
fn check_blocking_response(fetch: &FetchedResponse) -> Vec<DoctorFinding> {
    let (route, location) = (fetch.request.context.route(), fetch.resolve_location());
    let mut findings = Vec::new();
    if location.is_some() {
        let text = "The origin redirects unless the request is marked as HTTPS. The route \
                    sends X-Forwarded-Proto and the client address. Behind a load balancer, list \
                    it in `trusted_proxies`.";
        let https = ConfigFix::SetRequestHeader(FORWARDED_PROTO, "https");
        let fixes = [ConfigFix::SendForwardedHeaders, https];
        findings.push(DoctorFinding::new("https", text, fixes).require_improvement());
    } else if !route.forwarded_headers {
        let text = "The origin requires the client address. If a load balancer is in \
                    front of the nodes, list it in `trusted_proxies`. Hits do not reach the origin: \
                    if it refuses some addresses, set `auth.scheme = \"origin\"` too.";
        let fixes = [ConfigFix::SendForwardedHeaders];
        findings.push(DoctorFinding::new("address", text, fixes).require_improvement());
    }
    if let Some(url) = location {
        let server =
            if is_local(&url) { route.url.to_string() } else { url.origin().ascii_serialization() };
        let is_signed = url.query().is_some_and(|query| query.to_lowercase().contains("sig"));
        // Never follow to a link-local address, where cloud metadata services expose credentials.
        let is_link_local = matches!(url.host(), Some(url::Host::Ipv4(ip)) if ip.is_link_local());
        let should_follow = (is_signed
            || guess_content(fetch.request.path(), None) != ContentGuess::Manifest)
            && !is_link_local;
        let follow = server.parse().ok().filter(|_| should_follow).map(ConfigFix::FollowRedirects);
        let text = match follow {
            Some(_) => format!(
                "The origin redirects to {server}, so players would bypass the cache, or use a new URL each time. The route has the node follow, and store the result."
            ),
            None => {
                format!(
                    "The origin redirects to {server}. Run `closer doctor` on the redirect target."
                )
            }
        };
        let topic = format!("redirect {server}");
        findings.push(DoctorFinding::new(&topic, text, follow).require_improvement());
    } else if matches!(fetch.status.as_u16(), 401 | 403) && route.s3.is_none() {
        let is_bucket = fetch.headers.contains_key("x-amz-request-id")
            || String::from_utf8_lossy(&fetch.body).contains("<Code>AccessDenied</Code>");
        let region =
            headers::get_header_str(&fetch.headers, "x-amz-bucket-region").unwrap_or("us-east-1");
        findings.push(match is_bucket {
            true => DoctorFinding::new(
                "bucket",
                PRIVATE_BUCKET_TEXT,
                [ConfigFix::S3Bucket(region.into())],
            ),
            false => {
                DoctorFinding::new("login", LOGIN_REQUIRED_TEXT, [ConfigFix::OriginAuth(None)])
            }
        });
    }
    findings
}

const PRIVATE_BUCKET_TEXT: &str = "This is a private bucket. The route signs with AWS_ACCESS_KEY_ID and \
    AWS_SECRET_ACCESS_KEY; check its region, and add `auth` unless everybody may watch. Then run \
    `closer doctor` again, with --config.";
const LOGIN_REQUIRED_TEXT: &str = "The origin requires a login. The route authorizes each viewer with it, so that \
    members share one copy. To see the rest, give a URL that has a token.";

async fn check_path_ids(playbacks: &mut PlaybackPair<'_>) -> Option<DoctorFinding> {
    let (mut patterns, mut altered_target) = (Vec::new(), None);
    let differing =
        playbacks.response_pairs().filter(|(a, b)| a.request.path() != b.request.path());
    // A live playlist advances between the two playbacks, so skip media whose content differs.
    for (a, b) in differing.filter(|(a, b)| !a.is_media() || a.has_same_content(b)) {
        let [one, other] = [a, b].map(|fetch| strip_query(&fetch.request.forwarded));
        let is_covered = |pattern: &String| Regex::new(pattern).is_ok_and(|it| it.is_match(one));
        if !patterns.iter().any(is_covered) {
            patterns.push(ids::build_strip_pattern(one, other, patterns.len()).unwrap_or_default());
        }
        altered_target = ids::find_differing_span(one, other)
            .map(|id| mutate_path_id(&a.request.forwarded, id.end));
    }
    let altered_target = altered_target?;
    let configured = playbacks.results[0].fetches[0].request.context.route().key.strip.clone();
    let regexes =
        configured.iter().map(Regex::to_string).chain(patterns.clone()).collect::<Vec<_>>();
    let Some(pattern) =
        Regex::new(&regexes.join("|")).ok().filter(|_| !patterns.contains(&String::new()))
    else {
        let text = "Each viewer gets other paths for the same bytes, so nothing would be shared. \
                    Write a `key.strip` pattern for the part that differs.";
        return Some(DoctorFinding::new("ids", text, []));
    };
    let mut text =
        "Each viewer has its own id in the paths, so nothing would be shared. The route \
                    leaves it out of the key; make sure that the pattern matches no part of a path \
                    that chooses a title or a rendition."
            .to_owned();
    let mut fixes = vec![ConfigFix::StripPath(pattern), ConfigFix::ZeroManifestTtl];
    if is_denied(playbacks, &altered_target).await {
        text += " The origin checks that id, so the route authorizes each viewer with the origin.";
        fixes.push(ConfigFix::OriginAuth(None));
    }
    Some(DoctorFinding::new("ids", text, fixes))
}

/// Returns `target` with a different last character in the id that ends at offset `end`.
fn mutate_path_id(target: &str, end: usize) -> String {
    let kept = target[..end].strip_suffix(|_| true).unwrap_or_default();
    format!("{kept}{}{}", if target[..end].ends_with('0') { 1 } else { 0 }, &target[end..])
}

/// Checks for query arguments in the cache key that differ between viewers or resemble tokens.
async fn check_query_arguments(playbacks: &mut PlaybackPair<'_>) -> Option<DoctorFinding> {
    let pairs = |target: &str| -> BTreeSet<(String, String)> {
        let query = target.split_once('?').map_or("", |(_, query)| query).split('&');
        let pairs =
            query.filter(|it| !it.is_empty()).map(|it| it.split_once('=').unwrap_or((it, "")));
        pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    };
    let is_token =
        |name: &String| TOKEN_WORDS.iter().any(|word| name.to_lowercase().contains(word));
    let (mut varying, mut tokens, mut targets) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
    for (a, b) in playbacks.response_pairs().filter(|(a, b)| !a.is_media() || a.has_same_content(b))
    {
        let (one, other) = (pairs(a.request.name()), pairs(b.request.name()));
        varying.extend(one.symmetric_difference(&other).map(|(name, _)| name.clone()));
        tokens
            .extend(pairs(&a.request.forwarded).into_iter().map(|(name, _)| name).filter(is_token));
        targets.push(a.request.forwarded.clone());
    }
    let route = playbacks.results[0].fetches.first()?.request.context.route();
    let (has_auth, rule) = (route.auth.is_some(), route.key.clone());
    let names: BTreeSet<_> =
        varying.union(&tokens).filter(|it| !it.contains(['*', ','])).cloned().collect();
    let has_argument = |target: &str| pairs(target).iter().any(|(name, _)| names.contains(name));
    let target = targets.into_iter().rfind(|target| has_argument(target))?;
    let kept = pairs(&target).into_iter().filter(|(name, _)| !names.contains(name));
    let kept: Vec<_> = kept.map(|(name, value)| format!("{name}={value}")).collect();
    let is_verified =
        is_denied(playbacks, &format!("{}?{}", strip_query(&target), kept.join("&"))).await;

    let names = if is_verified { names } else { varying.clone() };
    let in_key = names.iter().filter(|name| !rule.is_ignored(name));
    let mut fixes: Vec<_> = in_key.cloned().map(ConfigFix::IgnoreArgument).collect();
    let listed = Vec::from_iter(names.iter().map(|name| format!("`{name:.40}`"))).join(", ");
    let mut text = format!(
        "Viewers differ in {listed} in the query, and while that is in the key they share nothing."
    );
    if is_verified && !has_auth {
        text += " The origin checks it, and a hit would skip that check, so the route authorizes \
                 each viewer with the origin.";
        fixes.push(ConfigFix::OriginAuth(names.first().cloned().filter(|_| names.len() == 1)));
    }
    fixes.extend((!varying.is_empty()).then_some(ConfigFix::ZeroManifestTtl));
    (!fixes.is_empty()).then(|| DoctorFinding::new("arguments", text, fixes))
}

async fn is_denied(playbacks: &mut PlaybackPair<'_>, target: &str) -> bool {
    let response =
        playbacks.players[0].fetch_target(target.trim_end_matches('?'), Some("bytes=0-0")).await;
    response.is_ok_and(|fetch| matches!(fetch.status.as_u16(), 401 | 403 | 410))
}

fn check_absolute_urls(playbacks: &PlaybackPair) -> Option<DoctorFinding> {
    let play = &playbacks.results[0];
    let rewrites = playbacks.players[0].routes.config().manifests.rewrite_origin_urls;
    if play.has_origin_urls && !rewrites {
        let text = "A manifest names the origin by absolute URL, so players would bypass the cache. \
                    The node can rewrite those URLs.";
        return Some(DoctorFinding::new("absolute", text, [ConfigFix::RewriteUrls]));
    }
    let server = play.external_url.as_ref()?.origin().ascii_serialization();
    let text = format!(
        "A manifest names {server}, so players would bypass the cache. If that is yours, give \
         it a route with a prefix of its own and set `manifests.rewrite_origin_urls`."
    );
    Some(DoctorFinding::new("elsewhere", text, []))
}

fn check_cookies(playbacks: &PlaybackPair) -> Option<DoctorFinding> {
    playbacks.results[0].fetches.iter().find(|fetch| fetch.headers.contains_key(SET_COOKIE))?;
    let on_media = playbacks
        .response_pairs()
        .any(|(it, _)| it.is_media() && it.headers.contains_key(SET_COOKIE));
    let text = "The origin sets a cookie, and such a response is never shared. The title plays \
                without it, so the route drops it. That also ends any login on this route: give \
                those paths a route of their own.";
    let fallback_text = match on_media {
        true => {
            "The origin sets a cookie on every segment, and the title does not play without it. \
                 No such segment is ever shared; have the origin set it on the manifest alone."
        }
        false => {
            "The segments need a cookie that the manifest sets, so each viewer would fetch its \
                  own. The route authorizes each viewer with the origin, and shares the media."
        }
    };
    let fallback = Some((fallback_text.to_owned(), vec![ConfigFix::OriginAuth(None)]));
    let has_auth = playbacks.results[0].fetches[0].request.context.route().uses_auth_request();
    let finding = DoctorFinding::new("cookies", text, [ConfigFix::IgnoreHeader(SET_COOKIE)]);
    (on_media || !has_auth).then_some(DoctorFinding { fallback, ..finding })
}

fn check_vary(playbacks: &PlaybackPair) -> Option<DoctorFinding> {
    let splits_cache = |name: &String| {
        !["accept-encoding", "origin"].contains(&name.as_str())
            && !name.starts_with("access-control-")
            && !headers::is_site_header(name)
    };
    let names =
        playbacks.response_pairs().flat_map(|(fetch, _)| headers::parse_list(&fetch.headers, VARY));
    let names: BTreeSet<_> =
        names.map(|name| format!("{name:.40}").to_lowercase()).filter(splits_cache).collect();
    let names = Some(Vec::from_iter(names).join(", ")).filter(|names| !names.is_empty())?;
    let start = format!("Responses vary by {names}, so viewers would each fetch their own.");
    let (conclusion, fix) = match has_same_content(playbacks) {
        true => (
            "Both viewers got the same content, so the route ignores `Vary`.",
            Some(ConfigFix::IgnoreHeader(VARY)),
        ),
        false => ("They did get different content, so that must stay.", None),
    };
    Some(DoctorFinding::new("vary", format!("{start} {conclusion}"), fix))
}

/// Whether both viewers got the same content for each key, and manifests with the same objects.
fn has_same_content(playbacks: &PlaybackPair) -> bool {
    let is_live = playbacks.results[0].is_live;
    playbacks.response_pairs().all(|(a, b)| {
        a.has_same_content(b)
            || (is_live && (!a.is_media() || a.request.name() != b.request.name()))
    })
}

fn check_cache_control(playbacks: &PlaybackPair) -> Option<DoctorFinding> {
    let parse_directives = |(fetch, _): (&FetchedResponse, _)| {
        fetch.is_media().then(|| CacheDirectives::from_response(&fetch.headers))
    };
    let (word, is_warning) =
        playbacks.response_pairs().filter_map(parse_directives).find_map(|directives| {
            match () {
                () if directives.private => Some(("private", true)),
                () if directives.no_store => Some(("no-store", true)),
                () if directives.no_cache => Some(("no-cache", false)),
                () => (directives.shared_max_age.or(directives.max_age) == Some(0))
                    .then_some(("max-age=0", false)),
            }
        })?;
    let mut text =
        format!("Segments are marked `{word}`, so every request for one would go to the origin.");
    if !has_same_content(playbacks) {
        return Some(DoctorFinding::new("lifetimes", text + " The viewers' bytes do differ.", []));
    }
    text += " Both viewers got the same bytes, so the route uses the node's default TTLs.";
    if is_warning {
        text += " Keep that only if nothing else on this route is meant for one viewer.";
    }
    let names = [CACHE_CONTROL, EXPIRES, HeaderName::from_static("cdn-cache-control")];
    let is_sent = |name: &HeaderName| {
        playbacks.response_pairs().any(|(fetch, _)| fetch.headers.contains_key(name))
    };
    let fixes = names.into_iter().filter(is_sent).map(ConfigFix::IgnoreHeader);
    Some(DoctorFinding::new("lifetimes", text, fixes))
}

fn check_content_mismatch(playbacks: &PlaybackPair) -> Option<DoctorFinding> {
    let is_unmarked = |fetch: &FetchedResponse| {
        let directives = CacheDirectives::from_response(&fetch.headers);
        !(directives.private
            || directives.no_store
            || [VARY, SET_COOKIE].iter().any(|it| fetch.headers.contains_key(it)))
    };
    let differ =
        |(a, b): &(&FetchedResponse, &FetchedResponse)| a.is_media() && !a.has_same_content(b);
    let (a, b) =
        playbacks.response_pairs().find(differ).filter(|_| !has_same_content(playbacks))?;
    let text = match a.request.name() == b.request.name() && is_unmarked(a) {
        true => {
            "UNSAFE: the viewers got different bytes from one URL, and no header indicates it. A cache \
                 would give the first viewer's to all. Have the origin send `Cache-Control: private`."
        }
        false => {
            "Each viewer gets its own bytes, as with a watermark or a transcode for each \
                  playback. No cache can share those."
        }
    };
    Some(DoctorFinding::new("contents", text, []))
}

fn check_validators(playbacks: &PlaybackPair) -> Option<DoctorFinding> {
    let same: Vec<_> =
        playbacks.response_pairs().filter(|(a, b)| a.is_media() && a.has_same_content(b)).collect();
    let is_unstable =
        |name: &HeaderName| same.iter().any(|(a, b)| a.headers.get(name) != b.headers.get(name));
    let unstable: Vec<_> = [ETAG, LAST_MODIFIED].into_iter().filter(is_unstable).collect();
    let (first, _) = same.first()?;
    if let Some(name) = unstable.first() {
        let name = if *name == ETAG { "ETag" } else { "Last-Modified" };
        let text = format!(
            "The same bytes came with a different `{name}`, as from several servers. Each \
             revalidation would fetch them again, so the route ignores it."
        );
        let fixes = unstable.into_iter().map(ConfigFix::IgnoreHeader);
        return Some(DoctorFinding::new("validators", text, fixes));
    }
    let ignored = &first.request.context.route().ignore_headers;
    let has_validator = [ETAG, LAST_MODIFIED]
        .iter()
        .any(|it| first.headers.contains_key(it) || ignored.contains(it));
    let text = "Media has no `ETag` or `Last-Modified`. It is cached, but fetched whole again when \
                it goes stale. Only the origin can fix that.";
    (!has_validator).then(|| DoctorFinding::new("validators", text, []))
}

async fn check_range_support(playbacks: &mut PlaybackPair<'_>) -> Option<DoctorFinding> {
    let media =
        playbacks.results[0].fetches.iter().rfind(|fetch| fetch.is_media() && fetch.body.len() > 2);
    let target = media?.request.forwarded.clone();
    let response = playbacks.players[0].fetch_target(&target, Some("bytes=1-2")).await.ok()?;
    let text = "The origin ignores `Range`. Segments are cached all the same, but a seek in a large \
                file fetches all that comes before it. Only the origin can fix that.";
    (response.status == StatusCode::OK).then(|| DoctorFinding::new("ranges", text, []))
}
