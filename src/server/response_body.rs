//! Adapts a response body for writing to a connection.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use http_body::{Frame, SizeHint};

use super::access_log::AccessLogEntry;
use super::connections::RequestGuard;
use crate::cache::BlockRefetcher;
use crate::http::failure::TransferError;
use crate::proxy::Body;
use crate::store::Chunk;

/// The maximum TLS record payload. `MAX_FRAME_BYTES` is the HTTP/2 payload that fits in one.
const TLS_RECORD_BYTES: usize = 16 * 1024;
const MAX_FRAME_BYTES: usize = TLS_RECORD_BYTES - 9;
/// The number of TLS records per read, when stored bytes must be copied.
const RECORDS_PER_READ: usize = 8;

/// A response body as byte chunks to write. Dropping it writes the request's access log entry.
pub(super) struct OutgoingBody {
    pub body: Body,
    pub copier: Option<TlsCopier>,
    pub log_entry: Option<AccessLogEntry>,
}

/// An [`OutgoingBody`] for hyper. Its request counts as active until it is dropped.
pub(super) struct HyperBody {
    pub outgoing: OutgoingBody,
    pub request_guard: RequestGuard,
    pub close_delimited: bool,
}

/// Copies file ranges into memory, since TLS encrypts in user space and cannot use `sendfile`.
pub(super) struct TlsCopier {
    copied: Bytes,
    pending: Chunk,
    refetcher: BlockRefetcher,
    is_framed: bool,
}

impl TlsCopier {
    pub fn new(refetcher: BlockRefetcher, version: Version) -> Self {
        let (copied, pending) = Default::default();
        Self { copied, pending, refetcher, is_framed: version == Version::HTTP_2 }
    }

    fn len(&self) -> usize {
        self.copied.len() + self.pending.len()
    }

    fn poll_copy(&mut self, context: &mut Context) -> Poll<Result<Bytes, TransferError>> {
        let record_bytes = if self.is_framed { MAX_FRAME_BYTES } else { TLS_RECORD_BYTES };
        while self.copied.is_empty() && !self.pending.is_empty() {
            ready!(self.refetcher.poll(context))?;
            // A remainder shorter than one record is included in this read.
            let pending_bytes = self.pending.len();
            let count = if pending_bytes < (RECORDS_PER_READ + 1) * record_bytes {
                pending_bytes
            } else {
                RECORDS_PER_READ * record_bytes
            };
            match self.pending.slice(0..count).read() {
                Ok(bytes_read) if count == pending_bytes => {
                    (self.copied, self.pending) = (bytes_read, Chunk::default())
                }
                Ok(bytes_read) => {
                    (self.copied, self.pending) =
                        (bytes_read, self.pending.slice(count..pending_bytes))
                }
                Err(failure) => self.refetcher.start_refetch(failure),
            }
        }
        Poll::Ready(Ok(match self.is_framed && self.copied.len() > MAX_FRAME_BYTES {
            true => self.copied.split_to(MAX_FRAME_BYTES),
            false => std::mem::take(&mut self.copied),
        }))
    }
}

impl OutgoingBody {
    /// Appends an in-memory body to `out`, if it fits in the spare capacity of `out`.
    pub fn move_to_buffer(&mut self, out: &mut Vec<u8>) {
        if let Body::Whole(Chunk::Memory(bytes)) = &mut self.body
            && bytes.len() <= out.capacity() - out.len()
        {
            self.log_entry.iter_mut().for_each(|entry| entry.add_body_bytes(bytes.len()));
            out.extend_from_slice(&std::mem::take(bytes));
        }
    }

    pub fn poll_bytes(
        &mut self,
        context: &mut Context,
    ) -> Poll<Option<Result<Bytes, TransferError>>> {
        let bytes_read = ready!(self.poll_uncounted_bytes(context));
        if let (Some(Ok(bytes)), Some(entry)) = (&bytes_read, &mut self.log_entry) {
            entry.add_body_bytes(bytes.len());
        }
        Poll::Ready(bytes_read)
    }

    fn poll_uncounted_bytes(
        &mut self,
        context: &mut Context,
    ) -> Poll<Option<Result<Bytes, TransferError>>> {
        if let Some(copier) = self.copier.as_mut().filter(|copier| copier.len() > 0) {
            return copier.poll_copy(context).map(Some);
        }
        match (ready!(self.body.poll_chunk(context)), &mut self.copier) {
            (Some(Ok(chunk)), Some(copier))
                if chunk.len() > MAX_FRAME_BYTES || matches!(chunk, Chunk::File(_)) =>
            {
                copier.pending = chunk;
                copier.poll_copy(context).map(Some)
            }
            (other, _) => Poll::Ready(other.map(|chunk| chunk.map(Chunk::into_mapped))),
        }
    }
}

impl http_body::Body for HyperBody {
    type Data = Bytes;
    type Error = TransferError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, TransferError>>> {
        let bytes_read = self.outgoing.poll_bytes(context);
        super::stream_timeout::record_body_poll(bytes_read.is_ready());
        if self.close_delimited && matches!(bytes_read, Poll::Ready(Some(Err(_)))) {
            self.request_guard.0.request_reset();
        }
        bytes_read.map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        let OutgoingBody { body, copier, .. } = &self.outgoing;
        let pending = copier.as_ref().map_or(0, TlsCopier::len) as u64;
        body.remaining_bytes()
            .map(|remaining| SizeHint::with_exact(remaining + pending))
            .unwrap_or_default()
    }
}
