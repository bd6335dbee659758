//! Sends requests to siblings, and receives their responses.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;

use super::rpc::{EncodedResponse, NodeResponses, SiblingRpc};
use super::{Cluster, Error, Peer, wire};

impl Cluster {
    /// Sends `request` to `peer`, and decodes the response.
    pub async fn send_rpc<Q: SiblingRpc>(
        &self,
        peer: &Peer,
        request: Q,
    ) -> Result<Q::Response, Error> {
        self.send_rpc_with_timeout(peer, request, Q::TIMEOUT).await
    }

    /// Like [`Self::send_rpc`], for a `timeout` that depends on the config.
    pub async fn send_rpc_with_timeout<Q: SiblingRpc>(
        &self,
        peer: &Peer,
        request: Q,
        timeout: Duration,
    ) -> Result<Q::Response, Error> {
        let message = Q::ENCODING.encode(&request);
        self.call_peer::<Q>(peer, message, Q::MAX_RESPONSE_BYTES, timeout).await?.decode()
    }

    /// Sends `request` to every live sibling, and returns each one's name and response. `request`
    /// is encoded immediately, and sent when the future is first polled.
    pub fn broadcast_rpc<'a, Q: SiblingRpc>(
        &'a self,
        request: &Q,
    ) -> impl Future<Output = Vec<(String, Result<Q::Response, Error>)>> + use<'a, Q> {
        self.broadcast_rpc_with_timeout(request, Q::TIMEOUT)
    }

    pub fn broadcast_rpc_with_timeout<'a, Q: SiblingRpc>(
        &'a self,
        request: &Q,
        timeout: Duration,
    ) -> impl Future<Output = Vec<(String, Result<Q::Response, Error>)>> + use<'a, Q> {
        let message = Q::ENCODING.encode(request);
        async move {
            let responses = self.call_siblings::<Q>(message, Q::MAX_RESPONSE_BYTES, timeout).await;
            responses.into_iter().map(|(name, it)| (name, it.and_then(|it| it.decode()))).collect()
        }
    }

    /// Like [`Self::broadcast_rpc`], but lists every sibling without a response as unreached.
    pub fn query_siblings<'a, Q: SiblingRpc>(
        &'a self,
        request: &Q,
    ) -> impl Future<Output = NodeResponses<Q::Response>> + use<'a, Q> {
        let calls = self.broadcast_rpc(request);
        async move {
            let responses = calls.await.into_iter();
            self.collect_responses(responses.filter_map(|(name, it)| Some((name, it.ok()?))))
        }
    }

    /// Groups `responses` by node, and lists the siblings without a response as unreached.
    pub fn collect_responses<T>(
        &self,
        responses: impl Iterator<Item = (String, T)>,
    ) -> NodeResponses<T> {
        let by_node = BTreeMap::from_iter(responses);
        NodeResponses {
            unreached: self.list_unreached_siblings(|name| by_node.contains_key(name)),
            by_node,
        }
    }

    /// Like [`Self::send_rpc`], for a response of up to `max_bytes` that the caller decodes.
    pub async fn send_large_rpc<Q: SiblingRpc>(
        &self,
        peer: &Peer,
        request: Q,
        max_bytes: usize,
    ) -> Result<EncodedResponse<Q>, Error> {
        self.call_peer(peer, Q::ENCODING.encode(&request), max_bytes, Q::TIMEOUT).await
    }

    /// Like [`Self::broadcast_rpc`], for responses of up to `max_bytes` that the caller decodes.
    pub async fn broadcast_large_rpc<Q: SiblingRpc>(
        &self,
        request: Q,
        max_bytes: usize,
    ) -> Vec<(String, Result<EncodedResponse<Q>, Error>)> {
        self.call_siblings(Q::ENCODING.encode(&request), max_bytes, Q::TIMEOUT).await
    }

    /// Posts `message`, an encoded `Q`, and returns a response of at most `max_bytes` bytes.
    async fn call_peer<Q: SiblingRpc>(
        &self,
        peer: &Peer,
        message: Bytes,
        max_bytes: usize,
        timeout: Duration,
    ) -> Result<EncodedResponse<Q>, Error> {
        let mut request = Request::new(message);
        *request.method_mut() = Method::POST;
        let call = async {
            let response = self.send_request(peer, Q::ROUTE, request).await?;
            match response.status() {
                StatusCode::UNAUTHORIZED => return Err(Error::Secret),
                StatusCode::NOT_FOUND if is_unknown_route(&response) => {
                    return Err(Error::ProtocolVersion(wire::VERSION));
                }
                status if !status.is_success() => return Err(Error::Status(status)),
                _ => {}
            }
            let body = Limited::new(response.into_body(), max_bytes).collect().await;
            Ok(EncodedResponse::from_body(body.map_err(|_| Error::Body)?.to_bytes()))
        };
        tokio::time::timeout(timeout, call).await.map_err(|_| Error::Timeout)?
    }

    /// Calls every live sibling concurrently, and returns each one's name and response.
    async fn call_siblings<Q: SiblingRpc>(
        &self,
        message: Bytes,
        max_bytes: usize,
        timeout: Duration,
    ) -> Vec<(String, Result<EncodedResponse<Q>, Error>)> {
        let calls = self.siblings().into_iter().map(|(peer, hello)| {
            let message = message.clone();
            async move {
                let call = self.call_peer(&peer, message, max_bytes, timeout);
                let response = peer.wait_while_alive(timeout, call).await;
                (hello.name.clone(), response.unwrap_or(Err(Error::Timeout)))
            }
        });
        join_all(calls).await
    }

    /// Sends `request` to every live sibling, waiting at most `self.timeout`.
    pub async fn notify_siblings(&self, request: impl SiblingRpc<Response = ()>) {
        self.broadcast_rpc_with_timeout(&request, self.timeout).await;
    }
}

/// Whether a 404 comes from a node's sibling routes. Version 1 sends it with no body and no
/// `Closer-Protocol`. One that a viewers' listener relays from the origin has `Cache-Status`.
fn is_unknown_route(response: &Response<Incoming>) -> bool {
    let headers = response.headers();
    headers.contains_key(wire::PROTOCOL)
        || (http_body::Body::is_end_stream(response.body())
            && !headers.contains_key("cache-status"))
}
