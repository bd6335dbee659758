//! A client socket. It sends stored bytes with `sendfile`, and records write progress.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::connections::ConnectionState;
use crate::cache::BlockRefetcher;
use crate::store::{SendError, SendfileWrite};

#[cfg(target_os = "linux")]
const NOTSENT_LOWAT_BYTES: u32 = 256 * 1024;

pub(super) struct ClientSocket {
    stream: TcpStream,
    state: Arc<ConnectionState>,
    /// Refetches unreadable blocks. `None` under TLS, where writes contain no mapped file bytes.
    refetcher: Option<BlockRefetcher>,
}

impl ClientSocket {
    pub fn new(
        stream: TcpStream,
        state: Arc<ConnectionState>,
        refetcher: Option<BlockRefetcher>,
    ) -> Self {
        Self { stream, state, refetcher }
    }

    /// Limits unsent bytes in the kernel, so that one stream's bytes do not queue behind megabytes
    /// of another's. Bytes in flight are not limited.
    pub fn set_notsent_lowat(&self) {
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&self.stream).set_tcp_notsent_lowat(NOTSENT_LOWAT_BYTES);
    }

    fn poll_send(
        &mut self,
        context: &mut Context,
        slices: &[IoSlice],
        file: Option<SendfileWrite>,
    ) -> Poll<io::Result<usize>> {
        let send = || match file.as_ref().map(|write| write.send(self.stream.as_fd())) {
            Some(Ok(sent)) => Ok(Ok(sent)),
            Some(Err(SendError::File(failure))) => Ok(Err(failure)),
            Some(Err(SendError::Socket(error))) => Err(error),
            // Unlike `writev`, `send` and `sendmsg` bypass the VFS layer.
            None => Ok(Ok(match slices {
                [only] => rustix::net::send(&self.stream, only, SendFlags::empty())?,
                _ => sendmsg(
                    &self.stream,
                    slices,
                    &mut SendAncillaryBuffer::default(),
                    SendFlags::empty(),
                )?,
            })),
        };
        loop {
            if let Some(refetcher) = &mut self.refetcher {
                ready!(refetcher.poll(context)).map_err(io::Error::other)?;
            }
            let sent = match self.stream.poll_write_ready(context)? {
                Poll::Ready(()) => self.stream.try_io(Interest::WRITABLE, send),
                // The kernel reports a socket writable only once a third of its buffer is free.
                Poll::Pending if self.state.take_probe_request() => send(),
                Poll::Pending => return Poll::Pending,
            };
            match sent {
                Ok(Ok(sent)) => return Poll::Ready(Ok(sent)),
                Ok(Err(failure)) => _ = self.refetcher.as_mut().map(|it| it.start_refetch(failure)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for ClientSocket {
    /// Mapped file bytes occur only in vectored writes.
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = self.poll_send(context, &[IoSlice::new(bytes)], None);
        self.state.record_write(result.is_ready());
        result
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let file = self.refetcher.as_ref().and_then(|_| SendfileWrite::from_slices(slices));
        let result = self.poll_send(context, slices, file);
        self.state.record_write(result.is_ready());
        result
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl Drop for ClientSocket {
    fn drop(&mut self) {
        if self.state.needs_reset() {
            let _ = rustix::net::sockopt::set_socket_linger(&self.stream, Some(Duration::ZERO));
        }
    }
}
