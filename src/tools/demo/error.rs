//! Demo start-up errors.

use std::io;

use crate::config::{EndpointError, SecretError};
use crate::node;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("the origin cannot listen on 127.0.0.1; check that loopback is up")]
    Origin(#[from] io::Error),
    #[error("--port {0} cannot be bound: {1}; choose another, or 0 for any free one")]
    Port(u16, io::Error),
    #[error(transparent)]
    Node(#[from] node::Error),
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
    #[error(transparent)]
    Secret(#[from] SecretError),
}
