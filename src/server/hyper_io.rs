//! The I/O of an HTTP/1 connection while hyper serves it: from the first bytes that the fast path
//! cannot handle, until every partly or fully received request has a response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connections::ConnectionState;
use super::request_scanner::RequestScanner;

pub(super) struct HyperIo<'a, S> {
    stream: &'a mut S,
    state: &'a ConnectionState,
    /// Set once hyper has no request or buffered data, and can be dropped.
    is_done: &'a AtomicBool,
    scanner: RequestScanner,
    /// Scanned bytes that hyper has not read yet.
    unread: Bytes,
}

impl<'a, S> HyperIo<'a, S> {
    pub fn new(
        stream: &'a mut S,
        read: Bytes,
        state: &'a ConnectionState,
        is_done: &'a AtomicBool,
    ) -> Self {
        let scanner = RequestScanner::from_request_count(state.request_count());
        let mut hyper_io = Self { stream, state, is_done, scanner, unread: Bytes::new() };
        hyper_io.unread = hyper_io.scan_bytes(&read).unwrap_or(read);
        hyper_io
    }

    /// Returns `bytes` with request targets escaped, or `None` if nothing changes.
    fn scan_bytes(&mut self, bytes: &[u8]) -> Option<Bytes> {
        let escaped = self.scanner.scan_bytes(bytes);
        self.state.record_read(self.scanner.ambiguous_request_number());
        escaped.map(Bytes::from)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for HyperIo<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        // The fast path reads as soon as hyper has returned, so no waker is registered.
        if self.is_done.load(Relaxed) {
            return Poll::Pending;
        }
        if self.unread.is_empty() {
            let before = buffer.filled().len();
            ready!(Pin::new(&mut *self.stream).poll_read(context, buffer))?;
            let Some(escaped) = self.scan_bytes(&buffer.filled()[before..]) else {
                return Poll::Ready(Ok(()));
            };
            self.unread = escaped;
            buffer.set_filled(before);
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for HyperIo<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only once its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut *self.stream).poll_flush(context))?;
        let Self { state, scanner, unread, .. } = &*self;
        let is_idle = state.has_no_request() && unread.is_empty();
        self.is_done
            .store(is_idle && scanner.is_at_request_boundary(state.request_count()), Relaxed);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.is_done.store(false, Relaxed);
        Pin::new(&mut *self.stream).poll_shutdown(context)
    }
}
