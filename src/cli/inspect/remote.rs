//! The HTTP client of `closer inspect`, restricted to one host.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_LENGTH, RANGE};
use reqwest::{Client, Response, redirect, retry};
use tokio::runtime::Runtime;
use url::Url;

use crate::cli::client;
use crate::http::ContentRange;
use crate::http::headers::get_header_str;
use crate::media::{self, ByteRange, MediaFormat, limits};

/// The timeout of one fetch, including redirects and the body.
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 5;

/// A blocking client for the host of one URL.
pub(super) struct RemoteClient {
    start_url: Url,
    client: Client,
    runtime: Runtime,
}

impl RemoteClient {
    pub(super) fn new(start: &Url) -> Result<Self> {
        let ca_file = client::read_ca_file_variable();
        let client = client::create_client_builder(start.scheme() == "https", ca_file.as_deref())?
            .user_agent(concat!("closer/", env!("CARGO_PKG_VERSION")))
            .redirect(build_redirect_policy(start))
            .retry(build_retry_policy(start))
            .build()?;
        Ok(Self { start_url: start.clone(), client, runtime: client::create_runtime()? })
    }

    pub(super) fn is_same_origin(&self, url: &Url) -> bool {
        url.origin() == self.start_url.origin()
    }

    /// Returns the URL after redirects, and the body, truncated for an MP4 or an oversized file.
    pub(super) fn fetch_document(&self, url: &Url) -> Result<(Url, Vec<u8>)> {
        self.run_with_timeout(async {
            let mut response = self.send_get_request(url, None).await?;
            let mut bytes = Vec::new();
            while bytes.len() <= limits::MAX_MANIFEST_BYTES
                && media::sniff_format(&bytes) != Some(MediaFormat::Mp4)
                && let Some(data) = read_chunk(&mut response).await?
            {
                bytes.extend_from_slice(&data);
            }
            Ok((response.url().clone(), bytes))
        })
    }

    /// Returns the bytes in `range` of `url`, and the total file length in bytes.
    pub(super) fn fetch_range(&self, url: &Url, range: ByteRange) -> Result<(Vec<u8>, u64)> {
        self.run_with_timeout(async {
            let mut response = self.send_get_request(url, Some(range)).await?;
            let (mut offset, total) = parse_extent(&response)
                .filter(|(first, _)| *first <= range.first)
                .context("the response has no usable Content-Range or Content-Length")?;
            // A server may ignore `Range`, so skip the bytes before `range.first`.
            let mut bytes = Vec::new();
            while offset <= range.last
                && let Some(data) = read_chunk(&mut response).await?
            {
                let to_index =
                    |pos: u64| pos.saturating_sub(offset).min(data.len() as u64) as usize;
                bytes.extend_from_slice(&data[to_index(range.first)..to_index(range.last + 1)]);
                offset += data.len() as u64;
            }
            Ok((bytes, total))
        })
    }

    async fn send_get_request(&self, url: &Url, range: Option<ByteRange>) -> Result<Response> {
        ensure!(self.is_same_origin(url), format_cross_host_error(url));
        // Strip the userinfo, which reqwest would send as Basic credentials.
        let mut request = self.client.get(strip_userinfo(url));
        if let Some(range) = range {
            request = request.header(RANGE, format!("bytes={range}"));
        }
        let response = request.send().await.map_err(|error| match error.is_redirect() {
            true => anyhow!(client::format_root_cause(error)),
            false => {
                anyhow!("the request failed; check the URL: {}", client::format_root_cause(error))
            }
        })?;
        let status = response.status();
        ensure!(status.is_success(), "the server answered {status}; check the URL");
        Ok(response)
    }

    fn run_with_timeout<T>(&self, fetch: impl Future<Output = Result<T>>) -> Result<T> {
        let result =
            self.runtime.block_on(async { tokio::time::timeout(FETCH_TIMEOUT, fetch).await });
        result.with_context(|| format!("the request timed out after {FETCH_TIMEOUT:?}"))?
    }
}

/// Formats `url` for messages without its userinfo and query, which may contain secrets.
pub(in crate::cli) fn redact_url(url: &Url) -> String {
    let mut url = strip_userinfo(url);
    url.set_query(url.query().map(|_| "..."));
    url.into()
}

fn strip_userinfo(url: &Url) -> Url {
    let mut url = url.clone();
    // Both setters fail only for a URL that cannot have userinfo.
    let _ = (url.set_username(""), url.set_password(None));
    url
}

fn format_cross_host_error(url: &Url) -> String {
    format!("the URL leads to another host; to follow it, inspect {}", redact_url(url))
}

fn build_redirect_policy(start: &Url) -> redirect::Policy {
    let start_origin = start.origin();
    redirect::Policy::custom(move |attempt| {
        if attempt.previous().len() > MAX_REDIRECTS {
            return attempt.error(format!("it redirects more than {MAX_REDIRECTS} times"));
        }
        if attempt.url().origin() != start_origin {
            let message = format_cross_host_error(attempt.url());
            return attempt.error(message);
        }
        attempt.follow()
    })
}

/// Retries once, because a server may close an idle connection just as it is reused.
fn build_retry_policy(start: &Url) -> retry::Builder {
    let host = start.host_str().unwrap_or_default().to_owned();
    retry::for_host(host).no_budget().max_retries_per_request(1).classify_fn(
        |outcome| match outcome.error().and_then(|error| error.downcast_ref::<reqwest::Error>()) {
            Some(error) if !error.is_connect() => outcome.retryable(),
            _ => outcome.success(),
        },
    )
}

async fn read_chunk(response: &mut Response) -> Result<Option<Bytes>> {
    let data = response.chunk().await;
    data.map_err(|error| {
        anyhow!("cannot read the response body: {}", client::format_root_cause(error))
    })
}

/// The offset of a response's first byte, and the length of the whole file.
fn parse_extent(response: &Response) -> Option<(u64, u64)> {
    if response.status() != StatusCode::PARTIAL_CONTENT {
        return Some((0, get_header_str(response.headers(), CONTENT_LENGTH)?.parse().ok()?));
    }
    ContentRange::from_headers(response.headers()).map(|range| (range.span.start, range.length))
}
