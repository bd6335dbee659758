//! The demo's throttled origin. It also serves the demo page, which the nodes do not cache.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS,
    ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE,
};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::page::DemoPage;
use super::{clip, titles};

/// The origin's time to first byte.
pub(super) const LATENCY: Duration = Duration::from_millis(150);
/// The transfer rate of each response body.
pub(super) const BITS_PER_SECOND: u32 = 2_000_000;
const CHUNK_BYTES: usize = 4096;
/// Nodes may cache a title's files for a day. Browsers may not, so that a replay reaches a node.
const TITLE_CACHE_CONTROL: &str = "max-age=0, s-maxage=86400";

type OriginBody = UnsyncBoxBody<Bytes, Infallible>;

/// Serves on `listener` until dropped, and adds the title bytes that it sends to `sent_bytes`.
pub(super) async fn serve_origin(
    listener: TcpListener,
    page: Arc<DemoPage>,
    sent_bytes: Arc<AtomicU64>,
) {
    let mut connections = JoinSet::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            // An accept error is usually file descriptor exhaustion, which is transient.
            sleep(LATENCY).await;
            continue;
        };
        // A failure to set `TCP_NODELAY` only adds latency.
        let _ = socket.set_nodelay(true);
        let (page, sent_bytes) = (page.clone(), sent_bytes.clone());
        let service =
            service_fn(move |request| handle_request(request, page.clone(), sent_bytes.clone()));
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new());
        connections.spawn(builder.serve_connection(TokioIo::new(socket), service));
        while connections.try_join_next().is_some() {}
    }
}

async fn handle_request(
    request: Request<Incoming>,
    page: Arc<DemoPage>,
    sent_bytes: Arc<AtomicU64>,
) -> Result<Response<OriginBody>, Infallible> {
    let path = request.uri().path();
    let mut response = match *request.method() {
        Method::GET | Method::HEAD => match (page.find_file(path), find_title_file(path)) {
            (Some((media_type, text)), _) => {
                build_immediate_response(StatusCode::OK, media_type, text)
            }
            (_, Some((media_type, bytes))) => {
                build_throttled_response(media_type, bytes, sent_bytes).await
            }
            _ => {
                let text = Bytes::from_static(b"No such title or file.\n");
                build_immediate_response(StatusCode::NOT_FOUND, "text/plain", text)
            }
        },
        Method::OPTIONS => build_allow_response(StatusCode::NO_CONTENT),
        _ => build_allow_response(StatusCode::METHOD_NOT_ALLOWED),
    };
    // A player on any site may play the titles, and read `Cache-Status`.
    let cors =
        [ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_EXPOSE_HEADERS];
    response.headers_mut().extend(cors.map(|name| (name, HeaderValue::from_static("*"))));
    Ok(response)
}

fn find_title_file(path: &str) -> Option<(&'static str, &'static [u8])> {
    let (title, file) = path.strip_prefix("/titles/")?.split_once('/')?;
    clip::find_file(file).filter(|_| titles::is_title_name(title))
}

async fn build_throttled_response(
    media_type: &'static str,
    bytes: &'static [u8],
    sent_bytes: Arc<AtomicU64>,
) -> Response<OriginBody> {
    sleep(LATENCY).await;
    let frames =
        stream::iter(bytes.chunks(CHUNK_BYTES).map(Bytes::from_static)).then(|chunk| async {
            sleep(Duration::from_secs(8 * chunk.len() as u64) / BITS_PER_SECOND).await;
            chunk
        });
    let frames = frames.map(move |chunk| {
        sent_bytes.fetch_add(chunk.len() as u64, Relaxed);
        Ok(Frame::data(chunk))
    });
    let mut response =
        build_response(StreamBody::new(frames).boxed_unsync(), media_type, TITLE_CACHE_CONTROL);
    response.headers_mut().insert(CONTENT_LENGTH, bytes.len().into());
    response
}

fn build_immediate_response(
    status: StatusCode,
    media_type: &'static str,
    text: Bytes,
) -> Response<OriginBody> {
    let mut response = build_response(Full::new(text).boxed_unsync(), media_type, "no-store");
    *response.status_mut() = status;
    response
}

fn build_allow_response(status: StatusCode) -> Response<OriginBody> {
    let mut response = build_immediate_response(status, "text/plain", Bytes::new());
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD, OPTIONS"));
    response
}

fn build_response(
    body: OriginBody,
    media_type: &'static str,
    directives: &'static str,
) -> Response<OriginBody> {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static(directives));
    response
}
