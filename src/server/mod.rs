//! Listeners and connections: HTTP/1, HTTP/2, the fast path, sockets and the access log.

mod access_log;
mod connections;
mod fast_path;
mod http1;
mod http2;
mod hyper_io;
mod listener;
mod misdirected;
mod plain_http;
mod proxy_protocol;
mod request_line;
mod request_scanner;
mod response_body;
mod service;
mod simple_request;
mod socket;
mod startup_responder;
mod stream_timeout;
mod tls_stream;

pub(crate) use access_log::{AccessLog, LogContext};
pub(crate) use connections::{ConnectionRegistry, ShutdownCommand};
pub(crate) use listener::{BoundSocket, ListenError, Listeners, accept_connections};
pub(crate) use service::{ListenerConfig, ListenerService, SharedListenerConfig};
pub(crate) use startup_responder::StartupResponder;
