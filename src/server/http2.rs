//! An HTTP/2 connection.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connections::ShutdownCommand;
use super::service::ClientConnection;
use super::stream_timeout::{ConnectionWaker, StreamTimeoutExecutor};
use super::tls_stream::{TlsStream, WRITE_BATCH_BYTES};

const MAX_CONCURRENT_STREAMS: u32 = 100;

/// Ignores h2's flush after every DATA frame, so that all output of one poll of the connection is
/// sent together.
struct CorkedStream<'a, 'b>(&'a Mutex<&'b mut TlsStream>);

pub(super) async fn serve_connection(stream: &mut TlsStream, client: &ClientConnection<'_>) {
    client.state.mark_multiplexed();
    stream.socket().set_notsent_lowat();
    let (limits, stream) = (client.service.config.get().limits, Mutex::new(stream));
    let connection_waker = Arc::<ConnectionWaker>::default();
    let waker = Waker::from(connection_waker.clone());
    let mut connection = pin!(
        Builder::new(StreamTimeoutExecutor {
            timeout: limits.pause_timeout,
            connection_waker: connection_waker.clone()
        })
        .max_concurrent_streams(MAX_CONCURRENT_STREAMS)
        .max_header_list_size(limits.header_size as u32)
        .max_send_buf_size(WRITE_BATCH_BYTES / 2)
        .serve_connection(
            TokioIo::new(CorkedStream(&stream)),
            service_fn(|it| client.handle_request(it))
        )
    );
    let (mut is_draining, mut has_ended) = (false, false);
    poll_fn(|context| {
        match client.state.shutdown_command(context) {
            ShutdownCommand::Close => return Poll::Ready(()),
            ShutdownCommand::Drain if !is_draining && !has_ended => {
                connection.as_mut().graceful_shutdown();
                is_draining = true;
            }
            _ => {}
        }
        connection_waker.task.register(context.waker());
        let context = &mut Context::from_waker(&waker);
        has_ended = has_ended || connection.as_mut().poll(context).is_ready();
        let flushed = ready!(Pin::new(&mut **stream.lock()).poll_flush(context));
        if has_ended || flushed.is_err() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await
}

impl AsyncRead for CorkedStream<'_, '_> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut **self.0.lock()).poll_read(context, buffer)
    }
}

impl AsyncWrite for CorkedStream<'_, '_> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut **self.0.lock()).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut **self.0.lock()).poll_shutdown(context)
    }
}
