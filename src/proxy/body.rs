//! An outgoing response body.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::Stream;
use futures_util::stream::BoxStream;

use crate::http::failure::TransferError;
use crate::store::Chunk;

pub(crate) enum Body {
    Whole(Chunk),
    Stream {
        chunks: BoxStream<'static, Result<Chunk, TransferError>>,
        remaining_bytes: Option<u64>,
    },
}

impl Body {
    pub fn empty() -> Self {
        Self::Whole(Chunk::default())
    }

    pub fn from_bytes(bytes: impl Into<Bytes>) -> Self {
        Self::Whole(Chunk::Memory(bytes.into()))
    }

    pub fn from_stream(
        chunks: impl Stream<Item = Result<Chunk, TransferError>> + Send + 'static,
        length: Option<u64>,
    ) -> Self {
        Self::Stream { chunks: Box::pin(chunks), remaining_bytes: length }
    }

    pub fn poll_chunk(
        &mut self,
        context: &mut Context,
    ) -> Poll<Option<Result<Chunk, TransferError>>> {
        Poll::Ready(match self {
            Self::Whole(chunk) => Some(std::mem::take(chunk)).filter(|all| !all.is_empty()).map(Ok),
            Self::Stream { chunks, remaining_bytes } => {
                let next = ready!(chunks.as_mut().poll_next(context));
                if let (Some(Ok(chunk)), Some(remaining_bytes)) = (&next, remaining_bytes) {
                    *remaining_bytes = remaining_bytes.saturating_sub(chunk.len() as u64);
                }
                next
            }
        })
    }

    /// The number of bytes still to be sent, if known.
    pub fn remaining_bytes(&self) -> Option<u64> {
        match self {
            Self::Whole(chunk) => Some(chunk.len() as u64),
            Self::Stream { remaining_bytes, .. } => *remaining_bytes,
        }
    }
}
