//! Typed calls to siblings. A request type determines its route, encoding, size limit and timeout.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Error, wire};

/// Size limit of an admin query and of its response.
pub(crate) const MAX_QUERY_BYTES: usize = 4 << 20;

/// A request to a sibling. The defaults are those of an admin query.
pub(crate) trait SiblingRpc: Serialize + DeserializeOwned + Send + 'static {
    type Response: Serialize + DeserializeOwned + Send + 'static;

    const ROUTE: &str;
    const ENCODING: RpcEncoding = RpcEncoding::Postcard;
    const RESPONSE_ENCODING: RpcEncoding = Self::ENCODING;
    const MAX_RESPONSE_BYTES: usize = MAX_QUERY_BYTES;
    /// The RPC timeout. The default is short, since an operator is waiting for the response.
    const TIMEOUT: Duration = Duration::from_secs(3);
}

#[derive(Clone, Copy)]
pub(crate) enum RpcEncoding {
    /// Compact for large messages, but not extensible with new fields. `()` is an empty body.
    Postcard,
    Json,
}

impl RpcEncoding {
    pub fn encode(self, message: &impl Serialize) -> Bytes {
        match self {
            Self::Postcard => wire::to_binary(message),
            Self::Json => serde_json::to_vec(message).unwrap_or_default().into(),
        }
    }

    pub fn decode<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T, Error> {
        match self {
            Self::Postcard => wire::from_binary(bytes),
            Self::Json => serde_json::from_slice(bytes).map_err(|_| Error::Malformed),
        }
    }
}

/// A serialized response to `Q`, used when the response is retained or is too large to encode or
/// decode on a runtime thread. The default is empty.
#[derive(Clone, Default)]
pub(crate) struct EncodedResponse<Q>(pub Bytes, PhantomData<Q>);

impl<Q: SiblingRpc> EncodedResponse<Q> {
    pub fn encode(response: &Q::Response) -> Self {
        Self::from_body(Q::RESPONSE_ENCODING.encode(response))
    }

    pub(super) fn from_body(body: Bytes) -> Self {
        Self(body, PhantomData)
    }

    pub fn decode(self) -> Result<Q::Response, Error> {
        Q::RESPONSE_ENCODING.decode(&self.0)
    }
}

pub(crate) struct NodeResponses<T> {
    pub by_node: BTreeMap<String, T>,
    /// Siblings that are down, timed out, or run a release without this route.
    pub unreached: Vec<String>,
}

impl<T> NodeResponses<T> {
    pub fn with_response(mut self, node: &str, response: T) -> Self {
        self.by_node.insert(node.to_owned(), response);
        self
    }
}
