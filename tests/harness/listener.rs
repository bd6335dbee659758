//! Loopback ports, and a thread-per-connection server.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::net::TcpSocket;

/// A port that stays reserved until drop, with or without a listener.
///
/// Linux never allocates a bound port, yet lets a listener share it with a socket that does not
/// listen. So nodes can be given each other's addresses before they start, keep them across a
/// restart, and refuse connections while they are stopped, with no race against other tests.
pub struct Port {
    address: SocketAddr,
    _reservation: Option<TcpSocket>,
}

impl Port {
    /// Reserves a free port.
    pub fn reserve() -> Self {
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum;
        setrlimit(Resource::Nofile, files).ok();

        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let address = socket.local_addr().unwrap();
        Self { address, _reservation: cfg!(target_os = "linux").then_some(socket) }
    }

    /// Binds this port number on `127.0.0.{host}`. No other test uses it until `self` is dropped.
    pub fn with_loopback_host(&self, host: u8) -> Self {
        Self { address: ([127, 0, 0, host], self.address.port()).into(), _reservation: None }
    }

    /// Returns the socket address `127.0.0.1:PORT`.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Returns the base URL `http://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

/// A TCP server that stops accepting and closes its connections on drop.
pub(super) struct TcpServer {
    address: SocketAddr,
    stopping: Arc<AtomicBool>,
    connections: Arc<Mutex<HashMap<usize, TcpStream>>>,
    acceptor: Option<JoinHandle<()>>,
}

impl TcpServer {
    pub(super) fn start(port: &Port, serve: impl Fn(TcpStream) + Send + Sync + 'static) -> Self {
        let socket = TcpListener::bind(port.address).unwrap();
        // With the default backlog of 128, a burst of fills would cause 1 s SYN retransmissions.
        rustix::net::listen(&socket, 4096).unwrap();
        let stopping = Arc::new(AtomicBool::new(false));
        let connections = Arc::new(Mutex::new(HashMap::new()));
        let (stop, open, serve) = (stopping.clone(), connections.clone(), Arc::new(serve));
        let acceptor = thread::spawn(move || {
            for (id, stream) in socket.incoming().flatten().enumerate() {
                if stop.load(Ordering::SeqCst) {
                    return;
                }
                stream.set_nodelay(true).ok();
                open.lock().insert(id, stream.try_clone().unwrap());
                let (open, serve) = (open.clone(), serve.clone());
                thread::spawn(move || {
                    serve(stream);
                    open.lock().remove(&id);
                });
            }
        });
        Self { address: port.address, stopping, connections, acceptor: Some(acceptor) }
    }

    pub(super) fn close_connections(&self) {
        for stream in self.connections.lock().values() {
            stream.shutdown(Shutdown::Both).ok();
        }
    }
}

impl Drop for TcpServer {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::SeqCst);
        if let (Ok(_wake), Some(acceptor)) =
            (TcpStream::connect(self.address), self.acceptor.take())
        {
            acceptor.join().ok();
        }
        self.close_connections();
    }
}
