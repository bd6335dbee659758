//! Queries the kernel for the user that owns the client's end of a local TCP connection.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};

use tokio::sync::Semaphore;

/// Limits the blocking threads used for socket lookups. Excess requests wait asynchronously.
static LOOKUP_PERMITS: Semaphore = Semaphore::const_new(2);

/// The kernel's `TCP_LISTEN`.
const STATE_LISTEN: u8 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SocketEntry {
    state: u8,
    uid: u32,
    inode: u64,
}

impl SocketEntry {
    /// A closed socket has inode 0, and may report uid 0 regardless of its owner. `sock_diag`
    /// returns the listening socket if no connection matches.
    fn owner_uid(self) -> Option<u32> {
        (self.inode != 0 && self.state != STATE_LISTEN).then_some(self.uid)
    }
}

/// Returns the uid that opened the socket at `client` which is connected to `server`, or `None` if
/// no process in this network namespace has such a socket open.
pub(super) async fn find_owner(client: SocketAddr, server: SocketAddr) -> io::Result<Option<u32>> {
    let permit = LOOKUP_PERMITS.acquire().await.map_err(io::Error::other)?;
    let (client, server) = (to_canonical_address(client), to_canonical_address(server));
    let lookup = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        find_entry(client, server)
    });
    Ok(lookup.await??.and_then(SocketEntry::owner_uid))
}

fn to_canonical_address(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// `sock_diag` is one hash lookup. `/proc` lists every socket, so it is only for kernels and
/// sandboxes without `sock_diag`.
fn find_entry(client: SocketAddr, server: SocketAddr) -> io::Result<Option<SocketEntry>> {
    #[cfg(target_os = "linux")]
    match query_sock_diag(client, server) {
        Ok(Some(entry)) => return Ok(Some(entry)),
        // ENOENT may also mean that `tcp_diag` is unavailable, so query the server's end too.
        Ok(None) if matches!(query_sock_diag(server, client), Ok(Some(_))) => return Ok(None),
        Ok(None) | Err(_) => {}
    }
    scan_proc(client, server)
}

#[cfg(target_os = "linux")]
fn query_sock_diag(local: SocketAddr, remote: SocketAddr) -> io::Result<Option<SocketEntry>> {
    use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
    use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
    use netlink_packet_sock_diag::{AF_INET, AF_INET6, IPPROTO_TCP, SockDiagMessage};
    use rustix::net::{self, AddressFamily, SocketFlags, SocketType, netlink};

    /// `INET_DIAG_NOCOOKIE`: match by addresses and ports alone.
    const NO_COOKIE: [u8; 8] = [0xff; 8];

    let mut request = NetlinkMessage::from(SockDiagMessage::InetRequest(InetRequest {
        family: if local.is_ipv4() { AF_INET } else { AF_INET6 },
        protocol: IPPROTO_TCP,
        extensions: ExtensionFlags::empty(),
        states: StateFlags::all(),
        socket_id: SocketId {
            source_port: local.port(),
            destination_port: remote.port(),
            source_address: local.ip(),
            destination_address: remote.ip(),
            interface_id: 0,
            cookie: NO_COOKIE,
        },
    }));
    request.header.flags = NLM_F_REQUEST;
    request.finalize();
    let mut request_bytes = vec![0; request.buffer_len()];
    request.serialize(&mut request_bytes);

    // The kernel queues its response during the write, so a non-blocking read finds it.
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(
        AddressFamily::NETLINK,
        SocketType::DGRAM,
        flags,
        Some(netlink::SOCK_DIAG),
    )?;
    // Once connected to the kernel, the socket accepts no message from a process.
    net::connect(&socket, &netlink::SocketAddrNetlink::new(0, 0))?;
    rustix::io::write(&socket, &request_bytes)?;
    let mut buffer = [0; 4096];
    let length = rustix::io::read(&socket, &mut buffer)?;
    let response = NetlinkMessage::deserialize(&buffer[..length]).map_err(io::Error::other)?;
    match response.payload {
        NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(response)) => {
            let header = response.header;
            Ok(Some(SocketEntry {
                state: header.state,
                uid: header.uid,
                inode: header.inode.into(),
            }))
        }
        NetlinkPayload::Error(error) if error.to_io().kind() == io::ErrorKind::NotFound => Ok(None),
        other => Err(io::Error::other(format!("unexpected sock_diag response: {other:?}"))),
    }
}

fn scan_proc(local: SocketAddr, remote: SocketAddr) -> io::Result<Option<SocketEntry>> {
    // An IPv4 connection on an `AF_INET6` socket is listed in `tcp6`.
    let ipv6_table = File::open("/proc/net/tcp6").ok();
    for table in [File::open("/proc/net/tcp")?].into_iter().chain(ipv6_table) {
        for line in BufReader::new(table).lines() {
            if let Some((endpoints, entry)) = parse_proc_line(&line?)
                && endpoints == [local, remote]
            {
                return Ok(Some(entry));
            }
        }
    }
    Ok(None)
}

fn parse_proc_line(line: &str) -> Option<([SocketAddr; 2], SocketEntry)> {
    let fields: Vec<&str> = line.split_ascii_whitespace().collect();
    let [_, local, remote, state, _, _, _, uid, _, inode, ..] = fields[..] else { return None };
    let entry = SocketEntry {
        state: u8::from_str_radix(state, 16).ok()?,
        uid: uid.parse().ok()?,
        inode: inode.parse().ok()?,
    };
    Some(([parse_proc_address(local)?, parse_proc_address(remote)?], entry))
}

/// The address is printed as 32-bit words in native byte order, and the port as a number.
fn parse_proc_address(text: &str) -> Option<SocketAddr> {
    let (words, port) = text.split_once(':')?;
    let mut octets = Vec::with_capacity(16);
    for start in (0..words.len()).step_by(8) {
        octets.extend(u32::from_str_radix(words.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let ip = match <[u8; 4]>::try_from(&octets[..]) {
        Ok(ipv4) => IpAddr::from(ipv4),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(octets).ok()?),
    };
    Some(SocketAddr::new(ip.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

#[cfg(target_os = "linux")]
#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// Returns the owner uid as reported by `sock_diag` and by `/proc`.
    fn find_owners(client: SocketAddr, server: SocketAddr) -> [Option<u32>; 2] {
        [query_sock_diag, scan_proc].map(|lookup| {
            let entry = lookup(to_canonical_address(client), to_canonical_address(server)).unwrap();
            entry.and_then(SocketEntry::owner_uid)
        })
    }

    #[test]
    fn finds_owner_only_while_socket_is_open() {
        for (listen_ip, connect_ip) in [
            ("127.0.0.1", "127.0.0.1"),
            ("::1", "::1"),
            ("127.0.0.1", "::ffff:127.0.0.1"),
            ("::ffff:127.0.0.1", "127.0.0.1"),
        ] {
            let listener = TcpListener::bind((listen_ip, 0)).unwrap();
            let server = listener.local_addr().unwrap();
            let stream = TcpStream::connect((connect_ip, server.port())).unwrap();
            let (accepted, client) = listener.accept().unwrap();
            let own_uid = rustix::process::geteuid().as_raw();
            assert_eq!(find_owners(client, server), [Some(own_uid); 2], "{client} to {server}");

            // Closing the client enters FIN_WAIT2; closing the server then enters TIME_WAIT.
            drop(stream);
            assert_eq!(find_owners(client, server), [None; 2], "{client} to {server}");
            drop(accepted);
            assert_eq!(find_owners(client, server), [None; 2], "{client} to {server}");
        }
    }

    #[test]
    fn ignores_listening_socket_on_client_port() {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [client, server] = listeners.each_ref().map(|it| it.local_addr().unwrap());
        assert_eq!(find_owners(client, server), [None; 2]);
    }
}
