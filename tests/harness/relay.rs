//! A TCP relay that injects network faults between two nodes.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Port;
use super::listener::TcpServer;

const MAX_CAPTURE_BYTES: usize = 1 << 20;

/// The network condition that a relay simulates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    /// All data is forwarded.
    #[default]
    Healthy,
    /// Connections are accepted but no data is forwarded, as with total packet loss.
    Blackholed,
    /// Each chunk is delayed by the given duration.
    Slow(Duration),
    /// Each connection is closed as soon as it carries data.
    Closed,
}

/// Forwards one node's connections to another node.
pub struct TcpRelay {
    _listener: TcpServer,
    port: Port,
    shared: Arc<RelayState>,
}

#[derive(Default)]
struct RelayState {
    link: Mutex<LinkState>,
    changed: Condvar,
    capture: Mutex<Vec<u8>>,
}

impl TcpRelay {
    /// Starts a healthy relay to `target`.
    pub fn start(target: SocketAddr) -> Self {
        Self::start_with_drop_count(target, 0)
    }

    /// Like [`Self::start`], but discards the bytes of the first `drop_count` connections.
    pub fn start_with_drop_count(target: SocketAddr, drop_count: usize) -> Self {
        let accepted_count = AtomicUsize::new(0);
        let (port, shared) = (Port::reserve(), Arc::<RelayState>::default());
        let relay = shared.clone();
        let listener = TcpServer::start(&port, move |downstream| {
            if accepted_count.fetch_add(1, SeqCst) < drop_count {
                return drop(std::io::copy(&mut &downstream, &mut std::io::sink()));
            }
            let Ok(upstream) = TcpStream::connect(target) else { return };
            upstream.set_nodelay(true).ok();
            thread::scope(|scope| {
                scope.spawn(|| relay.forward_bytes(&upstream, &downstream));
                relay.forward_bytes(&downstream, &upstream);
            });
        });
        Self { _listener: listener, port, shared }
    }

    /// The URL to pass to `--peer`.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// Sets the state of existing and new connections to `link`.
    pub fn set_link(&self, link: LinkState) {
        *self.shared.link.lock() = link;
        self.shared.changed.notify_all();
    }

    /// Returns the first `MAX_CAPTURE_BYTES` (1 MiB) forwarded in either direction, as text.
    pub fn captured_text(&self) -> String {
        String::from_utf8_lossy(&self.shared.capture.lock()).into_owned()
    }
}

impl Drop for TcpRelay {
    fn drop(&mut self) {
        self.set_link(LinkState::Closed);
    }
}

impl RelayState {
    fn forward_bytes(&self, mut from: &TcpStream, mut to: &TcpStream) {
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            match self.await_link_unblocked() {
                LinkState::Closed => break,
                LinkState::Slow(delay) => thread::sleep(delay),
                LinkState::Healthy | LinkState::Blackholed => {}
            }
            self.record_bytes(&buffer[..count]);
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        from.shutdown(Shutdown::Both).ok();
        to.shutdown(Shutdown::Both).ok();
    }

    fn await_link_unblocked(&self) -> LinkState {
        let mut link = self.link.lock();
        self.changed.wait_while(&mut link, |link| *link == LinkState::Blackholed);
        *link
    }

    fn record_bytes(&self, bytes: &[u8]) {
        let mut captured = self.capture.lock();
        let free_bytes = MAX_CAPTURE_BYTES - captured.len();
        captured.extend_from_slice(&bytes[..bytes.len().min(free_bytes)]);
    }
}
