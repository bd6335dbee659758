//! Shared fixtures for unit tests of the request path: a mock origin on loopback.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;

use super::{HttpClient, Upstream, tls};

pub(crate) struct MockOrigin {
    pub url: String,
    requests: Arc<Mutex<Vec<Request<()>>>>,
}

impl MockOrigin {
    /// Serves requests with `handler` until the test's runtime ends.
    pub async fn start(handler: fn(&Request<()>) -> Response<Bytes>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let origin = Self { url, requests: Arc::default() };
        let requests = origin.requests.clone();
        let service = service_fn(move |request: Request<_>| {
            let request = request.map(drop);
            let response = handler(&request).map(Full::new);
            requests.lock().push(request);
            async { Ok::<_, Infallible>(response) }
        });
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(
                    http1::Builder::new().serve_connection(TokioIo::new(socket), service.clone()),
                );
            }
        });
        origin
    }

    pub fn requests(&self) -> Vec<Request<()>> {
        self.requests.lock().clone()
    }
}

pub(crate) fn build_client() -> HttpClient {
    HttpClient::new(tls::build_client_config(false, None).unwrap())
}

/// An `Upstream` for a node named `node`, with the instance number 7.
pub(crate) fn build_upstream() -> Upstream {
    Upstream::new(build_client(), "node", 7, Arc::new(crate::metrics::Metrics::new()))
}
