//! A client's TLS connection. Writes are encrypted immediately, and reach the socket only in large
//! batches or on flush: one system call costs as much as encrypting several records.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::socket::ClientSocket;

/// The number of encrypted, unsent bytes above which a write first flushes the socket.
pub(super) const WRITE_BATCH_BYTES: usize = 256 * 1024;

pub(super) struct TlsStream {
    inner: tokio_rustls::server::TlsStream<ClientSocket>,
    unsent_bytes: usize,
}

impl TlsStream {
    pub fn new(mut inner: tokio_rustls::server::TlsStream<ClientSocket>) -> Self {
        inner.get_mut().1.set_buffer_limit(Some(2 * WRITE_BATCH_BYTES));
        Self { inner, unsent_bytes: 0 }
    }

    pub fn is_http2(&self) -> bool {
        self.inner.get_ref().1.alpn_protocol() == Some(b"h2")
    }

    pub fn socket(&self) -> &ClientSocket {
        self.inner.get_ref().0
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if self.unsent_bytes > WRITE_BATCH_BYTES {
            ready!(self.as_mut().poll_flush(context))?;
        }
        let bytes_written = self.inner.get_mut().1.writer().write_vectored(slices)?;
        self.unsent_bytes += bytes_written;
        Poll::Ready(Ok(bytes_written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.inner).poll_flush(context))?;
        self.unsent_bytes = 0;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
