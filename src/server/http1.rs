//! An HTTP/1 connection, served alternately by the fast path and by hyper.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use bytes::Bytes;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::connections::ShutdownCommand;
use super::fast_path::FastPath;
use super::hyper_io::HyperIo;
use super::service::ClientConnection;

pub(super) async fn serve_connection(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    client: &ClientConnection<'_>,
) {
    let mut fast_path = FastPath::new(client);
    loop {
        match poll_fn(|context| fast_path.poll_hits(stream, context)).await {
            // Box hyper's future, to keep the future of an idle connection small.
            Ok(Some(read))
                if Box::pin(serve_with_hyper(stream, read.clone(), client)).await.is_continue() => {
            }
            Ok(None) => {
                return drop(
                    client.state.run_until_command(ShutdownCommand::Close, stream.shutdown()).await,
                );
            }
            _ => return,
        }
    }
}

async fn serve_with_hyper(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    read: Bytes,
    client: &ClientConnection<'_>,
) -> ControlFlow<()> {
    let (state, is_done) = (&client.state, AtomicBool::new(false));
    let header_size = client.service.config.get().limits.header_size as usize;
    // Vectored writes pass each body uncopied, so the socket can detect mapped files.
    let mut connection = Builder::new()
        .writev(true)
        .header_read_timeout(None)
        .max_buf_size(header_size)
        .max_header_size(header_size)
        .serve_connection(
            TokioIo::new(HyperIo::new(stream, read, state, &is_done)),
            service_fn(|request| client.handle_request(request)),
        );
    let mut is_draining = false;
    let serving = poll_fn(|context| {
        let command = state.shutdown_command(context);
        loop {
            match Pin::new(&mut connection).poll(context) {
                Poll::Ready(ended) => return Poll::Ready(Some(ended.is_ok())),
                Poll::Pending if command == ShutdownCommand::Close => {
                    return Poll::Ready(Some(false));
                }
                Poll::Pending if is_done.load(Relaxed) => return Poll::Ready(None),
                Poll::Pending if command == ShutdownCommand::Serve || is_draining => {
                    return Poll::Pending;
                }
                Poll::Pending => Pin::new(&mut connection).graceful_shutdown(),
            }
            is_draining = true;
        }
    });
    let Some(has_succeeded) = serving.await else { return ControlFlow::Continue(()) };
    if let Some(tunnel) = state.take_tunnel().filter(|_| has_succeeded) {
        let (parts, _request_guard) = (connection.into_parts(), state.begin_request());
        is_done.store(false, Relaxed);
        let running = Box::pin(tunnel.run(parts.io.into_inner(), &parts.read_buf));
        // A tunnel has no response to drain, so a shutdown closes it immediately.
        state.run_until_command(ShutdownCommand::Drain, running).await;
    }
    ControlFlow::Break(())
}
