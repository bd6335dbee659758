//! WebSockets and event streams on the origin's host.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(tunnels_websocket_and_enforces_tunnel_limit, exempts_event_stream_from_origin_timeout);

/// Accepts `count` WebSockets, sends `hello` on each, and then echoes. Returns the URL.
fn start_echo_server(count: usize) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let serve = |mut stream: TcpStream| {
        let mut reader = BufReader::new(stream.try_clone().unwrap());
        let head =
            reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head = head.collect::<Vec<_>>().join("\n").to_lowercase();
        let expected = ["upgrade: websocket", "connection: upgrade", "sec-websocket-key: k"];
        assert!(expected.iter().all(|line| head.contains(line)), "{head}");
        let response = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\
                      Connection: Upgrade\r\nSec-WebSocket-Accept: a\r\n\r\nhello";
        stream.write_all(response.as_bytes()).unwrap();
        std::io::copy(&mut reader, &mut stream).ok();
    };
    thread::spawn(move || {
        listener
            .incoming()
            .take(count)
            .for_each(|it| drop(thread::spawn(move || serve(it.unwrap()))))
    });
    url
}

fn build_upgrade_request(target: &str, protocol: &str) -> Request {
    let request =
        get(target).header("Connection", "keep-alive, Upgrade").header("Upgrade", protocol);
    request.header("Sec-WebSocket-Key", "k")
}

fn tunnels_websocket_and_enforces_tunnel_limit(route: RequestRoute) {
    let signer = TokenSigner::new(1);
    let config = format!(
        "origin = 'ORIGIN'\nlimits.tunnels = 1\nlimits.fills = 1\n\
         [[origins]]\nprefix = '/socket.io/'\nurl = '{}'\n{}",
        start_echo_server(2),
        signer.to_auth_config("jwt")
    );
    let edge = Topology::from_config(route, &config);
    let body = edge.origin.add_file("/1.ts", 1000);
    let request =
        build_upgrade_request(&format!("/socket.io/?token={}", signer.sign_jwt("a")), "websocket");
    let open_tunnel = || {
        let (status, headers, mut reader) = edge.write_request(&request).into_tunnel().unwrap();
        assert!(status.contains(" 101 "), "{status}");
        assert_eq!(headers.get("Sec-WebSocket-Accept").as_deref(), Some("a"));
        // After the upgrade, bytes that look like a request are tunnelled unparsed.
        let sent = b"GET /1.ts?\" HTTP/1.1\r\nHost: a\r\n\r\n".repeat(500);
        reader.get_mut().write_all(&sent).unwrap();
        let mut received = vec![0; 5 + sent.len()];
        reader.read_exact(&mut received).unwrap();
        assert!(received == [b"hello", &sent[..]].concat());
        reader
    };
    edge.send(&build_upgrade_request("/socket.io/", "websocket")).assert_status(401);
    let first = open_tunnel();
    edge.send(&request).assert_status(503);
    edge.send(&build_upgrade_request("/1.ts", "h2c")).assert_full_body(&body);
    assert!(!edge.origin.get_log()[0].request.headers.contains("Upgrade"));

    drop(first);
    edge.await_metric("closer_tunnels", 0);
    let _second = open_tunnel();
    edge.stop();
    assert!(!edge.read_log().contains("drain_timeout has expired"));
}

fn exempts_event_stream_from_origin_timeout(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("limits.origin_timeout", "1s"));
    let (barrier, events) = (OriginBarrier::default(), Body::from_bytes("data: 1\n\ndata: 2\n\n"));
    let stream = Reply::ok(&events).header("Content-Type", "text/event-stream").chunked();
    edge.origin.set_reply("/events", stream.blocked_at(9, &barrier));
    edge.origin.set_reply("/silent", Reply::with_status(200).blocked_by(&barrier));
    let open_event_stream =
        || edge.begin_transfer(&get("/events").header("Accept", "text/event-stream"));
    let mut listeners = [open_event_stream(), open_event_stream()];
    listeners.iter_mut().for_each(|listener| listener.await_bytes(9));
    assert_eq!((edge.get_metric("closer_tunnels"), edge.get_metric("closer_fills")), (2.0, 0.0));
    edge.get("/silent").assert_status(504);

    barrier.open();
    for listener in listeners {
        listener.finish().assert_full_body(&events);
    }
    edge.origin.assert_request_count("/events", 2);
}
