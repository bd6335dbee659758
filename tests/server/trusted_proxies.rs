//! Forwarding the client's address to the origin, and accepting it only from a trusted proxy.

use std::fs;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    replaces_forwarded_headers_from_untrusted_client,
    forwards_scheme_from_trusted_proxy_to_origin,
    logs_and_forwards_client_address_from_proxy_protocol,
    does_not_share_response_with_vary_x_forwarded_for,
);

const FORWARDING_CONFIG: &str = "[[origins]]\nurl = 'ORIGIN'\nforwarded_headers = true";

fn start_with_trusted_proxy(route: RequestRoute) -> Topology {
    let proxy_config = "trusted_proxies = ['127.0.0.0/8']\naccess_log = 'access.log'";
    Topology::from_config(route, &format!("{proxy_config}\n{FORWARDING_CONFIG}"))
}

fn take_forwarded_headers(origin: &Origin) -> [String; 3] {
    let [exchange] = &origin.take_log()[..] else { panic!("not one request") };
    assert!(
        !exchange.request.headers.contains("X-Real-IP")
            && !exchange.request.headers.contains("Forwarded")
    );
    ["For", "Proto", "Host"]
        .map(|it| exchange.request.headers.get(&format!("X-Forwarded-{it}")).unwrap())
}

fn with_forwarded_headers(request: Request) -> Request {
    let request =
        request.header("Host", "inner.example").header("X-Forwarded-Host", "public.example");
    let request = request.header("X-Forwarded-For", "203.0.113.1, 192.0.2.7");
    request
        .header("X-Forwarded-Proto", "https")
        .header("X-Real-IP", "::1")
        .header("Forwarded", "for=a")
}

fn replaces_forwarded_headers_from_untrusted_client(route: RequestRoute) {
    let edge = Topology::from_config(route, FORWARDING_CONFIG);
    edge.origin.serve_all_paths(10);
    for request in [get("/1.ts"), Request::new("POST", "/licence")] {
        edge.send(&with_forwarded_headers(request)).assert_status(200);
        assert_eq!(take_forwarded_headers(&edge.origin), ["127.0.0.1", "http", "inner.example"]);
    }
    let mut untrusted_client = edge.connect();
    untrusted_client.write(b"PROXY TCP4 192.0.2.7 192.0.2.1 5000 80\r\n").unwrap();
    assert!(untrusted_client.send(&get("/2.ts")).map_or(true, |response| response.status == 400));
    edge.origin.assert_no_requests();
}

fn forwards_scheme_from_trusted_proxy_to_origin(route: RequestRoute) {
    let edge = start_with_trusted_proxy(route);
    let body = Body::from_seed("1", 1000);
    edge.origin.set_handler("*", {
        let body = body.clone();
        move |request| match request.headers.get("X-Forwarded-Proto").as_deref() {
            Some("https") => Reply::ok(&body),
            _ => Reply::with_status(301)
                .header("Location", "https://public.example/")
                .cache_control("max-age=600"),
        }
    });
    edge.get("/1.ts").assert_status(301);
    edge.nodes.await_fills();
    edge.origin.take_log();
    for _ in 0..2 {
        edge.send(&with_forwarded_headers(get("/1.ts"))).assert_full_body(&body);
    }
    assert_eq!(take_forwarded_headers(&edge.origin), ["192.0.2.7", "https", "public.example"]);
    edge.send(&Request::new("POST", "/admin/warm?title=/2.ts")).assert_status(200);
}

fn logs_and_forwards_client_address_from_proxy_protocol(route: RequestRoute) {
    let edge = start_with_trusted_proxy(route);
    let body = edge.origin.add_file("/1.ts", 1000);
    let mut viewer = edge.connect();
    viewer.write(b"PROXY TCP6 2001:db8::7 2001:db8::1 5000 80\r\n").unwrap();
    // The client in the PROXY header is not a trusted proxy, so its headers are ignored.
    viewer.send(&with_forwarded_headers(get("/1.ts"))).unwrap().assert_full_body(&body);
    assert_eq!(take_forwarded_headers(&edge.origin), ["2001:db8::7", "http", "inner.example"]);
    wait_until("the viewer is in the log", || {
        fs::read_to_string(edge.file_path("access.log")).unwrap().starts_with("2001:db8::7 - - [")
    });

    let mut malformed_connection = edge.connect();
    malformed_connection.write(b"PROXY TCP4 nobody\r\n").unwrap();
    assert!(malformed_connection.wait_for_close());
}

fn does_not_share_response_with_vary_x_forwarded_for(route: RequestRoute) {
    let edge = start_with_trusted_proxy(route);
    edge.origin.set_handler("*", |request| {
        let address = request.headers.get("X-Forwarded-For").unwrap();
        Reply::ok(&Body::from_bytes(address)).header("Vary", "X-Forwarded-For")
    });
    for address in ["192.0.2.1", "192.0.2.2"] {
        assert_eq!(edge.send(&get("/1.ts").header("X-Forwarded-For", address)).text(), address);
        edge.nodes.await_fills();
    }
}

#[test]
fn http_listener_serves_content_redirects_and_acme_challenges() {
    let (origin, authority, plain) =
        (Origin::start(), CertificateAuthority::new("viewers"), Port::reserve());
    let (body, webroot) = (origin.add_file("/1.ts", 1000), authority.file_path("www"));
    fs::create_dir_all(webroot.join(".well-known/acme-challenge")).unwrap();
    fs::write(webroot.join(".well-known/acme-challenge/a-Z_1"), "proof").unwrap();
    let config = format!("http.listen = '{}'\nhttp.webroot = {webroot:?}\n", plain.address());
    let node = authority.start_node(Setup::new(&origin.url()).config(&config), Port::reserve());
    let send_request = |target: &str| {
        let request = get(target).header("Host", "video.example:80");
        Connection::open(plain.address()).unwrap().send(&request).unwrap()
    };
    send_request("/1.ts").assert_full_body(&body);
    send_request("/metrics").assert_status(404);

    assert!(
        node.reload_with_config(&format!(
            "{config}http.redirect = true\n{}",
            authority.to_config()
        ))
    );
    let location = format!("https://video.example:{}/1.ts?a=1", node.address().port());
    send_request("/1.ts?a=1").assert_status(308).assert_header("Location", &location);
    send_request("/1.ts").assert_status(308);
    authority.send(&node, &["h2"], &get("/1.ts")).1.assert_full_body(&body);
    assert_eq!(
        send_request("/.well-known/acme-challenge/a-Z_1").assert_status(200).text(),
        "proof"
    );
    send_request("/.well-known/acme-challenge/other").assert_status(404);
    send_request("/.well-known/acme-challenge/../../../node.key").assert_status(308);
}

#[test]
fn selects_certificate_by_host() {
    let (origin, authority) = (Origin::start(), CertificateAuthority::new("viewers"));
    let format_route = |host: &str| {
        let (cert, key) = authority.issue_certificate(host);
        format!(
            "{{host = {host:?}, url = '{}', tls = {{cert = {cert:?}, key = {key:?}}}}}",
            origin.url()
        )
    };
    let routes = format!(
        "origins = [{}, {}]",
        format_route("*.video.example"),
        format_route("a.b.video.example")
    );
    let node = authority.start_node(Setup::new("").config(&routes), Port::reserve());
    for (host, is_trusted) in [
        ("x.video.example", true),
        ("a.b.video.example", true),
        ("127.0.0.1", true),
        ("other.example", false),
    ] {
        assert_eq!(authority.is_trusted_for_host(&node, host), is_trusted, "{host}");
    }
}
