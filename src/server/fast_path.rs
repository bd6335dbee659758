//! Serves HTTP/1.1 cache hits without hyper, which halves their user-space CPU cost.
//!
//! The fast path owns the connection between requests, and holds no buffer while idle. A read that
//! is exactly one `GET` or `HEAD` goes to the pipeline from here. On a miss, or for any other read,
//! [hyper takes over](super::hyper_io) the connection.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connections::ShutdownCommand;
use super::response_body::OutgoingBody;
use super::service::ClientConnection;
use super::simple_request::SimpleRequest;

/// The read buffer size, equal to the minimum allowed `limits.header_size`.
const READ_BUFFER_BYTES: usize = 8 * 1024;

pub(super) struct FastPath<'a> {
    client: &'a ClientConnection<'a>,
    /// The encoded head of the response in progress. `chunk` is the next part of its body, and
    /// `remaining_body` follows that.
    head: Vec<u8>,
    head_bytes_sent: usize,
    chunk: Bytes,
    remaining_body: Option<OutgoingBody>,
}

impl<'a> FastPath<'a> {
    pub fn new(client: &'a ClientConnection<'a>) -> Self {
        Self {
            client,
            head: Vec::new(),
            head_bytes_sent: 0,
            chunk: Bytes::new(),
            remaining_body: None,
        }
    }

    /// Serves cache hits until input needs hyper, and returns that input; `None` means close.
    pub fn poll_hits(
        &mut self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
        context: &mut Context,
    ) -> Poll<io::Result<Option<Bytes>>> {
        let command = self.client.state.shutdown_command(context);
        if command == ShutdownCommand::Close {
            return Poll::Ready(Ok(None));
        }
        loop {
            ready!(self.poll_send(Pin::new(stream), context))?;
            if command == ShutdownCommand::Drain {
                return Poll::Ready(Ok(None));
            }
            let mut buffer = [MaybeUninit::uninit(); READ_BUFFER_BYTES];
            let mut read = ReadBuf::uninit(&mut buffer);
            ready!(Pin::new(&mut *stream).poll_read(context, &mut read))?;
            let bytes = read.filled();
            self.remaining_body = SimpleRequest::parse_with(bytes, |request| {
                self.client.try_serve_hit(request, &mut self.head)
            });
            let Some(body) = &mut self.remaining_body else {
                return Poll::Ready(Ok((!bytes.is_empty()).then(|| Bytes::copy_from_slice(bytes))));
            };
            // Append the body to the head buffer: one buffer is cheaper to send than two.
            if !self.client.service.tls {
                body.move_to_buffer(&mut self.head);
            }
            self.client.state.record_request();
        }
    }

    /// Returns `Poll::Ready` once the pending response has been written to `stream`.
    fn poll_send(
        &mut self,
        mut stream: Pin<&mut impl AsyncWrite>,
        context: &mut Context,
    ) -> Poll<io::Result<()>> {
        let Some(body) = &mut self.remaining_body else { return Poll::Ready(Ok(())) };
        loop {
            if self.chunk.is_empty() {
                let next = ready!(body.poll_bytes(context)).transpose();
                self.chunk = next.map_err(io::Error::other)?.unwrap_or_default();
            }
            let head = &self.head[self.head_bytes_sent..];
            if head.is_empty() && self.chunk.is_empty() {
                break;
            }
            let slices = [IoSlice::new(head), IoSlice::new(&self.chunk)];
            let written = ready!(match self.chunk.is_empty() {
                true => stream.as_mut().poll_write(context, head),
                false => stream.as_mut().poll_write_vectored(context, &slices),
            })?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            let head_bytes = written.min(head.len());
            self.head_bytes_sent += head_bytes;
            self.chunk.advance(written - head_bytes);
        }
        ready!(stream.poll_flush(context))?;
        (self.head, self.head_bytes_sent, self.remaining_body) = (Vec::new(), 0, None);
        Poll::Ready(Ok(()))
    }
}
