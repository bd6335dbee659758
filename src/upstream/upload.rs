//! Streams a request body to the origin, and attributes a stall to the client or the origin.

use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::watch;

use super::client::{HttpClient, HttpClientError};
use crate::config::Limits;

struct ProgressBody {
    content: Incoming,
    /// Whether the origin is ready but the client has sent no data. Notifies on each body frame.
    awaiting_client: watch::Sender<bool>,
}

/// The peer that made no progress within its timeout.
pub(super) enum StalledPeer {
    Client,
    Origin,
}

/// Sends `request`, timing out only when neither its body nor the response makes progress.
pub(super) async fn send_upload(
    client: &HttpClient,
    request: Request<Incoming>,
    limits: &Limits,
) -> Result<Result<Response<Incoming>, HttpClientError>, StalledPeer> {
    // `sender` outlives the upload: on a closed channel, `changed` would return immediately.
    let (sender, mut progress) = watch::channel(false);
    let upload = |content| ProgressBody { content, awaiting_client: sender.clone() }.boxed_unsync();
    let mut sending = pin!(client.send_without_retry(request.map(upload)));
    loop {
        let (timeout, stalled) = match *progress.borrow_and_update() {
            true => (limits.client_timeout, StalledPeer::Client),
            false => (limits.origin_timeout, StalledPeer::Origin),
        };
        tokio::select! {
            result = &mut sending => return Ok(result),
            changed = tokio::time::timeout(timeout, progress.changed()) => drop(changed.map_err(|_| stalled)?),
        }
    }
}

impl Body for ProgressBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let frame = Pin::new(&mut self.content).poll_frame(context);
        self.awaiting_client.send_if_modified(|awaiting| {
            let was_awaiting = std::mem::replace(awaiting, frame.is_pending());
            frame.is_ready() || !was_awaiting
        });
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.content.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.content.size_hint()
    }
}
