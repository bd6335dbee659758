//! A frame-level HTTP/2 client that never sends `WINDOW_UPDATE` on its own.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::WAIT_TIMEOUT;

/// The frame types of RFC 9113, section 6, that tests use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum FrameType {
    Data = 0,
    Headers = 1,
    Reset = 3,
    Settings = 4,
    Ping = 6,
    GoAway = 7,
}

const ACK: u8 = 1;
const END_STREAM_AND_HEADERS: u8 = 5;

/// One HTTP/2 connection over TLS.
pub struct H2Connection(StreamOwned<ClientConnection, TcpStream>);

impl H2Connection {
    pub(super) fn open(address: SocketAddr, config: Arc<ClientConfig>) -> Self {
        let tcp = TcpStream::connect(address).unwrap();
        tcp.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let tls = ClientConnection::new(config, address.ip().into()).unwrap();
        let mut connection = Self(StreamOwned::new(tls, tcp));
        connection.0.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
        connection.send(FrameType::Settings, 0, 0, &[]);
        connection
    }

    /// Sends a GET for `path` (under 127 bytes) on `stream`, which must be odd.
    pub fn send_get(&mut self, stream: u32, path: &str) {
        // HPACK static table indices: GET, https, and the names `:authority` and `:path`.
        let fields = [&[0x82, 0x87, 1, 1, b'a', 4, path.len() as u8], path.as_bytes()].concat();
        self.send(FrameType::Headers, END_STREAM_AND_HEADERS, stream, &fields);
    }

    /// Sends a `PING`, and returns the type and stream id of each frame before its ACK.
    pub fn send_ping(&mut self) -> Vec<(FrameType, u32)> {
        self.send(FrameType::Ping, 0, 0, &[0; 8]);
        let next = || Some(self.receive().expect("the connection has ended"));
        std::iter::from_fn(next).take_while(|(frame, _)| *frame != FrameType::Ping).collect()
    }

    /// Returns the next frame's type and stream id, or `None` at EOF.
    pub fn receive(&mut self) -> Option<(FrameType, u32)> {
        use FrameType::*;

        let mut head = [0; 9];
        self.0.read_exact(&mut head).ok()?;
        let [a, b, c, kind, flags, stream @ ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
        self.0.read_exact(&mut payload).ok()?;
        match [Data, Headers, Reset, Settings, Ping, GoAway]
            .into_iter()
            .find(|it| *it as u8 == kind)
        {
            Some(Settings) if flags == 0 => self.send(Settings, ACK, 0, &[]),
            Some(Ping) if flags == 0 => self.send(Ping, ACK, 0, &payload),
            Some(frame) => return Some((frame, u32::from_be_bytes(stream))),
            None => {}
        }
        self.receive()
    }

    fn send(&mut self, frame: FrameType, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        let bytes = [&length[1..], &[frame as u8, flags], &stream.to_be_bytes(), payload].concat();
        self.0.write_all(&bytes).and_then(|()| self.0.flush()).ok();
    }
}
