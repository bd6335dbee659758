//! Simulates a player that fetches a title's manifests, init data and first segments.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, COOKIE, LOCATION, RANGE, SET_COOKIE, USER_AGENT};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::BodyExt;
use url::Url;

use crate::http::failure::Failure;
use crate::http::headers::{self, to_header_value};
use crate::http::{get_path_and_query, to_local_url};
use crate::media::{
    self, ContentGuess, Manifest, MediaFormat, PlaylistImports, guess_content, limits,
};
use crate::route::{self, ClientInfo, RouteTable, RoutedRequest, mapping};
use crate::upstream::{self, Upstream};

const USER_AGENTS: [&str; 2] = [
    "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0 Safari/537.36 closer-doctor",
    "AppleCoreMedia/1.0.0 (iPhone; U; CPU OS 18_0 like Mac OS X) closer-doctor",
];
/// The number of bytes of each media file that are read and compared.
const MEDIA_SAMPLE_BYTES: usize = 256 * 1024;
/// The maximum number of URLs fetched per manifest: initialization data and two media segments.
const MAX_PARTS: usize = 3;
const MAX_REDIRECTS: usize = 5;
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct SimulatedPlayer<'a> {
    upstream: &'a Upstream,
    pub routes: Arc<RouteTable>,
    client_info: ClientInfo<'a>,
    user_agent: &'static str,
    cookies: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub(super) struct FetchedResponse {
    pub request: RoutedRequest,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// For a manifest, the cache keys of the objects selected from it.
    pub referenced_objects: Option<Vec<Arc<str>>>,
}

#[derive(Default)]
pub(super) struct PlaybackResult {
    /// The successful responses.
    pub fetches: Vec<FetchedResponse>,
    pub error: Option<PlaybackError>,
    /// Whether a manifest contains an absolute origin URL.
    pub has_origin_urls: bool,
    /// A URL in a manifest whose server matches no route.
    pub external_url: Option<Url>,
    pub is_live: bool,
}

pub(super) enum PlaybackError {
    Failed(Failure),
    /// An error status, or a redirect that a player would not follow through a node.
    UnexpectedResponse(Box<FetchedResponse>),
    Unreadable(String),
}

/// Both viewers' playbacks with one config.
pub(super) struct PlaybackPair<'a> {
    pub results: [PlaybackResult; 2],
    pub players: [SimulatedPlayer<'a>; 2],
}

impl PlaybackPair<'_> {
    pub fn count_fetches(&self) -> usize {
        self.results.iter().map(|playback| playback.fetches.len()).sum()
    }

    /// Pairs the two viewers' responses by request index.
    pub fn response_pairs(&self) -> impl Iterator<Item = (&FetchedResponse, &FetchedResponse)> {
        self.results[0].fetches.iter().zip(&self.results[1].fetches)
    }

    pub fn first_error(&self) -> Option<&PlaybackError> {
        self.results.iter().find_map(|playback| playback.error.as_ref())
    }

    pub fn describe_failure(&self) -> Option<String> {
        Some(match self.first_error()? {
            PlaybackError::Failed(failure) => failure.to_string(),
            PlaybackError::UnexpectedResponse(it) => {
                format!("the origin answers {} for {}", it.status, it.request.path())
            }
            PlaybackError::Unreadable(cause) => cause.clone(),
        })
    }
}

impl FetchedResponse {
    pub fn is_media(&self) -> bool {
        self.referenced_objects.is_none()
    }

    /// Whether both responses have equal bodies, or are manifests that reference the same objects.
    pub fn has_same_content(&self, other: &Self) -> bool {
        if self.is_media() {
            self.body == other.body
        } else {
            self.referenced_objects == other.referenced_objects
        }
    }

    /// Resolves the `Location` of a redirect against the request URL, as a player would.
    pub fn resolve_location(&self) -> Option<Url> {
        let location = headers::get_header_str(&self.headers, LOCATION)
            .filter(|_| self.status.is_redirection());
        to_local_url(&self.request.forwarded)?.join(location?).ok()
    }
}

impl<'a> SimulatedPlayer<'a> {
    pub fn new(
        number: u8,
        upstream: &'a Upstream,
        routes: &Arc<RouteTable>,
        host: &'a str,
    ) -> Self {
        let client_info =
            ClientInfo { address: [192, 0, 2, 1 + number].into(), https: true, host: host.into() };
        let user_agent = USER_AGENTS[usize::from(number)];
        Self { upstream, routes: routes.clone(), client_info, user_agent, cookies: BTreeMap::new() }
    }

    pub async fn play_title(&mut self, target: &str) -> PlaybackResult {
        let mut playback = PlaybackResult::default();
        playback.error = self.fetch_opening(target, &mut playback).await.err();
        playback
    }

    async fn fetch_opening(
        &mut self,
        target: &str,
        playback: &mut PlaybackResult,
    ) -> Result<(), PlaybackError> {
        let (mut next, mut imports) = (target.to_owned(), PlaylistImports::default());
        // Fetch at most two manifests: a multivariant playlist, then a media playlist.
        for _ in 0..2 {
            let mut fetch = self.follow_redirects(&next).await?;
            if !is_manifest(&fetch.body) {
                let content_type =
                    headers::get_header_str(&fetch.headers, http::header::CONTENT_TYPE);
                if media::sniff_format(&fetch.body).is_none()
                    && guess_content(&next, content_type) != ContentGuess::Media
                {
                    return Err(PlaybackError::Unreadable(
                        "the response is not a manifest or a media file".into(),
                    ));
                }
                playback.fetches.push(fetch);
                return Ok(());
            }
            let (manifest, mut urls) = parse_manifest(&fetch, &imports, playback)?;
            urls.retain(|url| fetch.request.is_proxy_url(url));
            let namer = fetch.request.build_name_mapper();
            let names = urls.iter().filter_map(|url| namer.map_url(url)).collect();
            drop(namer);
            fetch.referenced_objects = Some(names);
            playback.fetches.push(fetch);
            let Some(child) = manifest.children.into_iter().find(|it| urls.contains(&it.url))
            else {
                for url in urls {
                    playback.fetches.push(require_success(
                        self.fetch_target(get_path_and_query(&url), None).await?,
                    )?);
                }
                return Ok(());
            };
            (next, imports) = (get_path_and_query(&child.url).to_owned(), child.imports);
        }
        Ok(())
    }

    /// Fetches `target`, following a manifest's redirects while they stay on the proxy.
    async fn follow_redirects(&mut self, target: &str) -> Result<FetchedResponse, PlaybackError> {
        let mut fetch = self.fetch_target(target, None).await?;
        for _ in 0..MAX_REDIRECTS {
            let url = fetch.resolve_location().filter(crate::http::is_local);
            let Some(url) = url.filter(|_| guess_content(target, None) != ContentGuess::Media)
            else {
                break;
            };
            fetch = self.fetch_target(get_path_and_query(&url), None).await?;
        }
        require_success(fetch)
    }

    pub async fn fetch_target(
        &mut self,
        target: &str,
        range: Option<&'static str>,
    ) -> Result<FetchedResponse, PlaybackError> {
        let request = route::route_viewer(self.routes.clone(), &self.client_info, target);
        let request = request.map_err(PlaybackError::Failed)?;
        let mut fields = HeaderMap::new();
        fields.insert(USER_AGENT, HeaderValue::from_static(self.user_agent));
        fields.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        fields.extend(range.map(|range| (RANGE, HeaderValue::from_static(range))));
        let cookies = Vec::from_iter(self.cookies.values().map(|it| String::from_utf8_lossy(it)));
        fields.extend((!cookies.is_empty()).then(|| (COOKIE, to_header_value(cookies.join("; ")))));
        request.context.route().strip_withheld_headers(&mut fields);

        let receiving = async {
            let response =
                self.upstream.send(&request, upstream::build_get_request(fields)).await?;
            let (head, mut content) = response.into_parts();
            let mut body = Vec::new();
            while body.len() < select_body_limit(&body)
                && let Some(frame) = content.frame().await
            {
                body.extend(frame.or(Err(Failure::Unreachable))?.into_data().unwrap_or_default());
            }
            body.truncate(select_body_limit(&body));
            Ok((head, body))
        };
        let received = tokio::time::timeout(FETCH_TIMEOUT, receiving).await;
        let (head, body) =
            received.unwrap_or(Err(Failure::Timeout)).map_err(PlaybackError::Failed)?;
        for line in head.headers.get_all(SET_COOKIE) {
            let cookie = line.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default();
            let name = cookie.split(|byte| *byte == b'=').next().unwrap_or_default();
            self.cookies.insert(name.to_vec(), cookie.to_vec());
        }
        let http::response::Parts { status, headers, .. } = head;
        Ok(FetchedResponse { request, status, headers, body, referenced_objects: None })
    }
}

fn select_body_limit(start: &[u8]) -> usize {
    if is_manifest(start) { limits::MAX_MANIFEST_BYTES + 1 } else { MEDIA_SAMPLE_BYTES }
}

fn is_manifest(start: &[u8]) -> bool {
    matches!(media::sniff_format(start), Some(MediaFormat::Dash | MediaFormat::Hls))
}

fn require_success(fetch: FetchedResponse) -> Result<FetchedResponse, PlaybackError> {
    if fetch.status.is_success() {
        Ok(fetch)
    } else {
        Err(PlaybackError::UnexpectedResponse(fetch.into()))
    }
}

/// Parses the manifest in `fetch`, and returns it with the first URLs that a player would request.
fn parse_manifest(
    fetch: &FetchedResponse,
    imports: &PlaylistImports,
    playback: &mut PlaybackResult,
) -> Result<(Manifest, Vec<Url>), PlaybackError> {
    let request = &fetch.request;
    let unreadable = |cause: String| {
        PlaybackError::Unreadable(format!("{} cannot be read: {cause}", request.path()))
    };
    let rewritten = mapping::rewrite_origin_urls(request, &fetch.body, "");
    let text = rewritten.as_deref().unwrap_or(&fetch.body);
    let url =
        to_local_url(&request.forwarded).ok_or_else(|| unreadable("its URL is invalid".into()))?;
    let manifest = media::parse_manifest(text, &url, request.context.config().opening, imports)
        .map_err(|error| unreadable(error.to_string()))?;
    playback.has_origin_urls |= rewritten.is_some();
    playback.is_live |= manifest.live.is_some();
    let external = manifest.absolute_urls.iter().find(|url| !request.is_proxy_url(url));
    playback.external_url = playback.external_url.take().or(external.cloned());

    let mut urls: Vec<_> = manifest.children.iter().take(1).map(|it| it.url.clone()).collect();
    if let Some(rendition) = manifest.renditions.iter().min_by_key(|rendition| rendition.track) {
        urls.extend(rendition.parts.iter().map(|part| part.url.clone()));
        urls.extend(rendition.probe.as_ref().map(|probe| probe.next_read().0.clone()));
    } else if urls.is_empty() && media::sniff_format(text) == Some(MediaFormat::Hls) {
        // A live playlist has no opening, so use its last segment, which expires last.
        let text = media::inflate_body(text)
            .map(|it| media::decode_document(&it).into_owned())
            .unwrap_or_default();
        let last = text.lines().map(str::trim).rfind(|it| !it.is_empty() && !it.starts_with('#'));
        urls.extend(last.and_then(|line| url.join(line).ok()));
    }
    urls.dedup();
    urls.truncate(MAX_PARTS);
    Ok((manifest, urls))
}
