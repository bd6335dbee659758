//! The protocols by which the fault run's viewers connect to a node.

use std::io;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use crate::harness::*;

/// Nodes with an index below this number serve viewers over TLS.
pub const TLS_NODE_COUNT: usize = 2;

pub struct EntryPoints {
    authority: CertificateAuthority,
    ports: [Port; TLS_NODE_COUNT],
}

#[derive(Clone, Copy, Debug)]
pub struct ClientProfile {
    pub node: usize,
    /// The label under which responses are counted.
    pub kind: &'static str,
    /// The ALPN protocol, or `None` without TLS.
    protocol: Option<&'static str>,
    /// The duration and the rate in bytes per second of throttled reading after the response head.
    slow_read: (Duration, u64),
}

impl ClientProfile {
    pub fn generate_profile(node: usize, random: &mut Rng) -> Self {
        let (kind, protocol) = match node {
            TLS_NODE_COUNT.. => ("plain", None),
            _ if random.bool() => ("HTTP/2", Some("h2")),
            _ => ("HTTP/1.1 in TLS", Some("http/1.1")),
        };
        Self { node, kind, protocol, slow_read: Default::default() }
    }

    pub fn with_slow_read(self, random: &mut Rng) -> Self {
        let is_slow = self.protocol.is_none() && random.bool();
        let (kind, rate) = if is_slow { ("slow", 32_000) } else { ("paused", 0) };
        Self { kind, slow_read: (Duration::from_millis(random.u64(500..4000)), rate), ..self }
    }

    pub fn with_kind(self, kind: &'static str) -> Self {
        Self { kind, ..self }
    }
}

impl EntryPoints {
    pub fn new() -> Self {
        Self {
            authority: CertificateAuthority::new("ours"),
            ports: std::array::from_fn(|_| Port::reserve()),
        }
    }

    pub fn configure_node(&self, node: usize, setup: Setup) -> Setup {
        match self.ports.get(node) {
            Some(port) => setup
                .with_viewer_port(port)
                .config(&self.authority.to_config())
                .set("tls.admin", false),
            None => setup,
        }
    }

    pub fn send(
        &self,
        node: &Node,
        profile: ClientProfile,
        request: &Request,
    ) -> io::Result<Response> {
        let (time, rate) = profile.slow_read;
        if let Some(protocol) = profile.protocol {
            let address = self.ports[profile.node].address();
            return Ok(self
                .authority
                .try_send_request(address, &[protocol], request, || sleep(time))?
                .1);
        }
        let mut connection = Connection::open(node.address())?;
        connection.write_request(request)?;
        let mut transfer = connection.into_transfer()?;
        transfer.read_body_at_rate(rate, time);
        Ok(transfer.finish())
    }
}
