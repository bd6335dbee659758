//! The errors of calls to siblings.

use http::StatusCode;

use crate::upstream;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Unreachable(#[from] upstream::HttpClientError),
    #[error("the request timed out")]
    Timeout,
    #[error("it rejects the cluster secret; give every node the same one")]
    Secret,
    #[error("it returned {0}; a peer is a node's --admin-listen address if set, else its --listen")]
    Status(StatusCode),
    #[error(
        "it does not implement sibling protocol version {0}; upgrade every node to the same release"
    )]
    ProtocolVersion(u16),
    #[error("the response body is truncated or too large")]
    Body,
    #[error("the response is malformed")]
    Malformed,
}
