//! The origin's open connections, which can be dropped as in a load balancer failover.

use std::net::TcpStream;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use socket2::SockRef;

use super::Request;

/// The failure that a client observes when it next uses a dropped connection.
#[derive(Clone, Copy, Debug)]
pub enum DisconnectMode {
    /// The client receives a TCP reset.
    Reset,
    /// Packets are discarded without an ACK.
    #[cfg(target_os = "linux")]
    Dropped,
}

#[derive(Default)]
pub(super) struct OriginConnections(Mutex<Vec<Weak<OriginConnection>>>);

pub(super) struct OriginConnection {
    socket: TcpStream,
    state: Mutex<ConnectionState>,
}

enum ConnectionState {
    Busy,
    IdleAfter(Request),
    Lost,
}

impl OriginConnections {
    pub fn add_connection(&self, stream: &TcpStream) -> Arc<OriginConnection> {
        let connection = Arc::new(OriginConnection {
            socket: stream.try_clone().unwrap(),
            state: ConnectionState::Busy.into(),
        });
        let mut connections = self.0.lock();
        connections.retain(|connection| connection.strong_count() > 0);
        connections.push(Arc::downgrade(&connection));
        connection
    }

    pub fn drop_idle_connections(
        &self,
        mode: DisconnectMode,
        predicate: impl Fn(&Request) -> bool,
    ) -> usize {
        let connections = Vec::from_iter(self.0.lock().iter().filter_map(Weak::upgrade));
        connections.iter().filter(|connection| connection.drop_if_idle(mode, &predicate)).count()
    }
}

impl OriginConnection {
    /// Marks the connection busy. Returns false if it was dropped; closing it then sends a reset.
    pub fn try_begin_request(&self) -> bool {
        !matches!(
            std::mem::replace(&mut *self.state.lock(), ConnectionState::Busy),
            ConnectionState::Lost
        )
    }

    pub fn mark_idle(&self, request: Request) {
        *self.state.lock() = ConnectionState::IdleAfter(request);
    }

    fn drop_if_idle(&self, mode: DisconnectMode, predicate: impl Fn(&Request) -> bool) -> bool {
        let mut state = self.state.lock();
        if !matches!(&*state, ConnectionState::IdleAfter(request) if predicate(request)) {
            return false;
        }
        *state = ConnectionState::Lost;
        let socket = SockRef::from(&self.socket);
        socket.set_linger(Some(Duration::ZERO)).unwrap();
        match mode {
            DisconnectMode::Reset => {}
            #[cfg(target_os = "linux")]
            DisconnectMode::Dropped => {
                let drop_all_filter = socket2::SockFilter::new(libc::BPF_RET as u16, 0, 0, 0);
                socket.attach_filter(&[drop_all_filter]).unwrap();
            }
        }
        true
    }
}
