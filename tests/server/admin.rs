//! Metrics, the admin routes, and their access control.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

const TOKEN: &str = "an-admin-token-for-the-tests";

fn build_replan_request() -> Request {
    Request::new("POST", "/admin/replan")
}

fn build_purge_all_request() -> Request {
    Request::new("POST", "/admin/purge?prefix=/")
}

#[test]
fn exports_every_metric_series_at_startup() {
    let edge = Topology::start(RequestRoute::OneNode);
    let metrics = edge.scrape_metrics();
    for source in ["store", "sibling", "origin"] {
        assert_eq!(metrics.sum_series(&format!("closer_requests_total{{source={source}}}")), 0.0);
        assert_eq!(
            metrics.sum_series(&format!("closer_startup_delay_seconds_count{{source={source}}}")),
            0.0
        );
        for purpose in ["delivery", "reopt", "prefetch"] {
            assert_eq!(
                metrics.sum_series(&format!(
                    "closer_bytes_total{{source={source},purpose={purpose}}}"
                )),
                0.0
            );
        }
    }
    let other_series = [
        "closer_siblings_alive",
        "closer_views_total",
        "closer_moves_pending",
        "closer_store_damaged_total",
        "closer_manifests_total{result=read}",
        "closer_manifests_total{result=unreadable}",
        "closer_manifest_absolute_urls_total",
        "closer_prefetch_bytes_total{outcome=used}",
        "closer_prefetch_bytes_total{outcome=wasted}",
        "closer_player_startup_delay_seconds_count",
    ];
    for series in other_series {
        assert_eq!(metrics.sum_series(series), 0.0, "{series}");
    }
    assert!(metrics.sum_series("closer_plan_expected_delay_seconds") >= 0.0);
    assert!(metrics.sum_series("closer_store_bytes") < MIB as f64);
    assert_eq!(metrics.sum_series("closer_store_capacity_bytes"), (256 * MIB) as f64);
    edge.get("/healthz").assert_status(200);
    edge.origin.assert_no_requests();
}

#[test]
fn keeps_metric_cardinality_constant_and_omits_title_names() {
    let edge = Topology::start(RequestRoute::Sibling);
    let count_series = |metrics: &Metrics| metrics.text().lines().count();
    let (before, initial_store_bytes) =
        (count_series(&edge.scrape_metrics()), edge.nodes.sum_metric("closer_store_bytes"));
    Title::new("/some-film", 9000).publish(&edge.origin).start_playback(&mut edge.connect());
    edge.get("/some-film/missing").assert_status(404);
    edge.nodes.replan();

    let after = edge.scrape_metrics();
    assert_eq!(count_series(&after), before);
    assert!(!after.text().contains("some-film"));
    assert!(edge.nodes.sum_metric("closer_store_bytes") >= initial_store_bytes + 27_000.0);
}

#[test]
fn placement_lists_nodes_and_paginates_units_by_popularity() {
    let origin = Origin::start();
    let setup = Setup::new(&origin.url());
    let cluster =
        Cluster::from_setups(vec![setup.clone().capacity(8 * MIB), setup.capacity(16 * MIB)]);
    let titles = Title::publish_catalog(&origin, 3, 10_000);
    for title in [1, 0, 1, 2, 1, 0, 1, 0, 1, 1] {
        titles[title].start_playback(&mut cluster[0].connect());
    }
    let window = cluster[1].get_placement().window;

    cluster.replan();

    let placement = cluster[1].get_placement();
    assert_eq!((placement.node.as_str(), placement.window), ("b", window + 1));
    let nodes: Vec<_> =
        placement.nodes.iter().map(|node| (&*node.name, node.alive, node.capacity_bytes)).collect();
    assert_eq!(nodes, [("a", true, 8 * MIB), ("b", true, 16 * MIB)]);
    assert!(
        placement.nodes.iter().all(|node| (1..=node.capacity_bytes).contains(&node.planned_bytes))
    );
    let ids: Vec<&str> = placement.units.iter().map(|unit| unit.id.as_str()).collect();
    assert_eq!(ids, [1, 0, 2].map(|title| format!("{}#video", titles[title].id())));
    assert!(placement.units.is_sorted_by(|one, next| one.popularity > next.popularity));
    let opening = titles[0].opening_bytes();
    assert!(
        placement.units.iter().all(|unit| (opening..2 * opening).contains(&unit.size_bytes)),
        "{placement:?}"
    );

    let page: PlacementReport =
        serde_json::from_slice(&cluster[1].get("/admin/placement?offset=1&limit=1").body).unwrap();
    assert_eq!(page.units.iter().map(|unit| &unit.id).collect::<Vec<_>>(), [ids[1]]);
}

#[test]
fn requires_token_for_admin_routes_but_not_health_or_metrics() {
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.set("admin_token", TOKEN).set("log_level", "debug").with_secret()
    });
    let basic = encode_basic_auth(TOKEN);
    let read_requests =
        ["placement", "titles", "history", "tail"].map(|it| get(&format!("/admin/{it}")));
    for request in read_requests.into_iter().chain([build_replan_request()]) {
        let send_with_credentials =
            |credentials: &str| edge.send(&request.clone().header("Authorization", credentials));
        assert!(
            edge.send(&request).assert_status(401).header("WWW-Authenticate").contains("Basic")
        );
        for invalid_credentials in [
            "Bearer wrong",
            "Bearer",
            "Basic !!",
            &format!("Bearer {TOKEN}x"),
            &format!("Bearer {SECRET}"),
        ] {
            send_with_credentials(invalid_credentials).assert_status(401);
        }
        send_with_credentials(&format!("Bearer {TOKEN}")).assert_status(200);
        send_with_credentials(&basic).assert_status(if request.target == "/admin/tail" {
            403
        } else {
            200
        });
    }
    for path in ["/metrics", "/healthz", "/readyz"] {
        edge.get(path).assert_status(200);
    }
    edge.origin.assert_no_requests();
    assert!(!edge.read_log().contains(TOKEN));
}

#[test]
fn rejects_cross_site_admin_post() {
    let edge = Topology::start(RequestRoute::OneNode);
    let window = edge.get_placement().window;
    edge.send(&build_replan_request().header("Origin", "https://other.example")).assert_status(403);
    edge.send(&build_replan_request().header("Origin", "null")).assert_status(403);
    edge.send(&build_replan_request().header("Sec-Fetch-Site", "cross-site")).assert_status(403);
    edge.get("/admin/replan").assert_status(405);
    assert_eq!(edge.get_placement().window, window);

    let from_page = with_script_headers(build_replan_request(), &edge)
        .header("Closer-Page-Key", load_page_key(&edge, ""));
    edge.send(&from_page).assert_status(200);
}

/// Adds the headers that a browser sends with a same-origin `fetch` to a loopback URL.
fn with_script_headers(request: Request, node: &Node) -> Request {
    let request = request.header("Sec-Fetch-Site", "same-origin").header("Sec-Fetch-Dest", "empty");
    if request.method == "GET" { request } else { request.header("Origin", node.url()) }
}

fn with_navigation_headers(request: Request) -> Request {
    request.header("Sec-Fetch-Site", "none").header("Sec-Fetch-Dest", "document")
}

fn load_page_key(node: &Node, authorization: &str) -> String {
    let request = with_navigation_headers(get("/admin/placement")).header("Accept", "text/html");
    let page = node.send(&request.header("Authorization", authorization)).assert_status(200).text();
    let (_, rest) = page.split_once("name=\"page-key\" content=\"").unwrap();
    rest.split('"').next().unwrap().to_owned()
}

fn encode_basic_auth(password: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("anyone:{password}")))
}

both_ways!(rejects_ambient_credentials_for_purge_warm_drain_and_tail);

fn rejects_ambient_credentials_for_purge_warm_drain_and_tail(route: RequestRoute) {
    // With no `admin_token`, a script's `Bearer` header must not count as explicit credentials.
    for (token, authorization) in
        [("", "Bearer guess".to_owned()), (TOKEN, encode_basic_auth(TOKEN))]
    {
        let edge = Topology::start_with(route, |setup| setup.set("admin_token", token));
        let body = edge.origin.add_file("/a.m4s", 9000);
        edge.get("/a.m4s").assert_full_body(&body);
        edge.nodes.await_fills();
        let page_key = load_page_key(&edge, &authorization);
        let send = |request: Request| {
            let request = request.header("Authorization", &authorization);
            edge.send(&request.header("Closer-Page-Key", &page_key))
        };

        for target in ["/admin/purge?prefix=/", "/admin/warm?title=/a.mpd", "/admin/drain"] {
            let request = Request::new("POST", target);
            let without_fetch_metadata = request.clone().header("Origin", edge.url());
            let form = with_navigation_headers(without_fetch_metadata.clone());
            for request in [with_script_headers(request, &edge), form, without_fetch_metadata] {
                assert!(send(request).assert_status(403).text().contains("Bearer"));
            }
        }
        let tail = get("/admin/tail");
        send(with_script_headers(tail.clone(), &edge)).assert_status(403);
        send(with_navigation_headers(tail.clone())).assert_status(403);
        send(tail.header("User-Agent", "Mozilla/5.0")).assert_status(403);

        edge.get("/readyz").assert_status(200);
        edge.get("/a.m4s").assert_full_body(&body);
        assert_eq!(edge.origin.get_log().len(), 1);
        assert_eq!(edge.nodes.sum_metric("closer_tail_listeners"), 0.0);

        // The same credentials are accepted from a non-browser client.
        send(build_purge_all_request()).assert_status(200);
        edge.get("/a.m4s").assert_source(Source::Origin);
    }
}

#[test]
fn requires_page_key_or_bearer_token_for_script_requests() {
    let edge = Topology::start_with(RequestRoute::Sibling, |setup| setup.set("admin_token", TOKEN));
    let basic = encode_basic_auth(TOKEN);
    let siblings_page_key = load_page_key(edge.home(), &basic);
    let page = get("/admin/placement").header("Accept", "text/html");

    for request in [page, get("/admin/titles"), get("/admin/history"), build_replan_request()] {
        let from_script = with_script_headers(request, &edge);
        let with_password = from_script.clone().header("Authorization", &basic);
        edge.send(&with_password).assert_status(403);
        edge.send(&with_password.clone().header("Closer-Page-Key", "guess")).assert_status(403);
        edge.send(&with_password.header("Closer-Page-Key", &siblings_page_key)).assert_status(200);
        edge.send(&from_script.clone().header("Closer-Page-Key", &siblings_page_key))
            .assert_status(401);
        edge.send(&from_script.header("Authorization", format!("Bearer {TOKEN}")))
            .assert_status(200);
    }
}

#[test]
fn rejects_admin_requests_on_non_loopback_listener_without_token() {
    // Binding `0.0.0.0` is safe: the origin has no files, and the port closes with the test.
    let (origin, port) = (Origin::start(), Port::reserve());
    let setup =
        Setup::new(&origin.url()).flag("--listen", format!("0.0.0.0:{}", port.address().port()));
    let node = Node::new(setup, port);
    node.start();

    for request in [get("/admin/placement"), build_replan_request()] {
        assert!(node.send(&request).assert_status(403).text().contains("CLOSER_ADMIN_TOKEN"));
    }
    node.get("/metrics").assert_status(200);
}

both_ways!(rejects_proxied_admin_requests_without_token);

fn rejects_proxied_admin_requests_without_token(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("trusted_proxies", "127.0.0.1"));
    let body = edge.origin.add_file("/a.m4s", 9000);
    edge.get("/a.m4s").assert_full_body(&body);
    edge.nodes.await_fills();
    let assert_forbidden = |response: Response, cause: &str| {
        let message = response.assert_status(403).text();
        assert!(message.contains(cause) && message.contains("CLOSER_ADMIN_TOKEN"), "{message}");
    };

    for request in [get("/admin/titles"), build_purge_all_request()] {
        for (name, value, cause) in [
            ("Forwarded", "for=192.0.2.1", "`forwarded`"),
            ("X-Forwarded-For", "127.0.0.1", "`x-forwarded-for`"),
            ("X-Forwarded-Proto", "https", "`x-forwarded-proto`"),
            ("X-Real-IP", "192.0.2.1", "`x-real-ip`"),
            ("Via", "1.1 proxy", "`via`"),
            ("Host", "rebound.example:8080", "host is not"),
            ("Host", "localhost.rebound.example", "host is not"),
        ] {
            assert_forbidden(edge.send(&request.clone().header(name, value)), cause);
        }
        assert_forbidden(edge.connect().send_http_10(&request).unwrap(), "HTTP/1.0");
        for header in ["PROXY TCP4 127.0.0.1 127.0.0.1 5000 80\r\n", "PROXY UNKNOWN\r\n"] {
            let mut connection = edge.connect();
            connection.write(header.as_bytes()).unwrap();
            assert_forbidden(connection.send(&request).unwrap(), "PROXY protocol");
        }
    }
    edge.get("/a.m4s").assert_full_body(&body);
    edge.origin.assert_request_count("/a.m4s", 1);

    edge.send(&build_purge_all_request().header("Host", "localhost:8080")).assert_status(200);
    edge.get("/a.m4s").assert_source(Source::Origin);
}

#[test]
fn accepts_loopback_admin_requests_over_tls_and_http2_without_token() {
    let (origin, authority) = (Origin::start(), CertificateAuthority::new("ours"));
    let node = authority.start_node(Setup::new(&origin.url()), Port::reserve());
    for protocol in ["http/1.1", "h2"] {
        authority.send(&node, &[protocol], &build_purge_all_request()).1.assert_status(200);
        let proxied = build_purge_all_request().header("Via", "1.1 proxy");
        authority.send(&node, &[protocol], &proxied).1.assert_status(403);
    }
}

#[test]
fn rejects_admin_requests_proxied_by_another_node() {
    let (inner, admin_port) = (Topology::start(RequestRoute::OneNode), Port::reserve());
    let outer_setup = Setup::new(&inner.url()).flag("--node", "outer");
    let outer = outer_setup.flag("--admin-listen", admin_port.address()).start();
    outer.get("/admin/titles").assert_status(403);
    outer.send(&build_purge_all_request()).assert_status(403);
}

#[test]
fn reports_admin_address_for_command_sent_to_viewer_listener() {
    let (origin, admin_port, plain_port) = (Origin::start(), Port::reserve(), Port::reserve());
    let setup = Setup::new(&origin.url()).set("admin_token", TOKEN);
    let separate = setup.clone().flag("--admin-listen", admin_port.address()).start();
    let shared = setup.set("http.listen", plain_port.address()).start();
    // The origin's own `/readyz` is cached, so the fast path could serve it.
    let body = origin.add_file("/readyz", 100);
    for _ in 0..2 {
        separate.get("/readyz").assert_full_body(&body);
        separate.await_fills();
    }
    origin.take_log();

    for (viewers_url, admin_url) in
        [(separate.url(), admin_port.url()), (plain_port.url(), shared.url())]
    {
        for line in ["status", "status --ready", "purge /a", "warm /a", "drain", "titles", "tail"] {
            for token in [TOKEN, "another-token", ""] {
                let mut command = build_closer_command(&Vec::from_iter(line.split(' ')));
                command.args(["--node", &viewers_url]).env("CLOSER_ADMIN_TOKEN", token);
                let message = capture_failure(&mut command);
                assert!(message.contains(&admin_url), "{line}: {message}");
            }
        }
        capture_stdout(
            build_closer_command(&["status", "--node", &admin_url])
                .env("CLOSER_ADMIN_TOKEN", TOKEN),
        );
    }
    let response = separate
        .send(&build_purge_all_request().header("Authorization", format!("Bearer {TOKEN}")));
    assert!(response.assert_status(421).text().contains(&admin_port.url()));
    origin.assert_no_requests();
}

both_ways!(strips_admin_token_and_cluster_secret_from_origin_requests);

fn strips_admin_token_and_cluster_secret_from_origin_requests(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("admin_token", TOKEN).with_secret());
    edge.origin.serve_all_paths(100);
    let credentials = [TOKEN, SECRET].into_iter().flat_map(|secret| {
        [format!("Bearer {secret}"), encode_basic_auth(secret), secret.to_owned()]
    });

    for (index, credential) in credentials.enumerate() {
        let path = format!("/{index}.m4s");
        let websocket = get(&path).header("Connection", "Upgrade").header("Upgrade", "websocket");
        let requests = [
            get(&path),
            Request::new("POST", &path),
            Request::new("POST", "//admin/purge"),
            get(&path).header("Accept", "text/event-stream"),
            Request::new("PUT", &path).header("Authorization", "Bearer first"),
            websocket,
        ];
        for request in requests {
            let request = request.header("Authorization", &credential);
            edge.send(&request.header("Closer-Secret", SECRET));
        }
        // Prefetches reuse the viewer's request headers, and the repeated requests are hits.
        let title = Title::new(&format!("/film-{index}"), 9000).publish(&edge.origin);
        for path in [title.id(), title.id(), title.segment(0).0, title.segment(0).0] {
            edge.send(&get(&path).header("Authorization", &credential)).assert_status(200);
            edge.nodes.await_fills();
        }
    }

    let exchanges = edge.origin.take_log();
    assert!(exchanges.len() >= 6 * 6, "{exchanges:?}");
    for LoggedExchange { request, .. } in exchanges {
        let has_secret =
            request.headers.contains("Authorization") || request.headers.contains("Closer-Secret");
        assert!(!has_secret, "{request:?}");
    }
    edge.send(&get("/own.m4s").header("Authorization", "Bearer viewer")).assert_status(200);
    let forwarded = edge.origin.get_exchanges("/own.m4s")[0].request.headers.get("Authorization");
    assert_eq!(forwarded.as_deref(), Some("Bearer viewer"));
}

both_ways!(purges_title_with_unparsed_manifests);

fn purges_title_with_unparsed_manifests(route: RequestRoute) {
    let edge = Topology::start(route);
    let dash = Title::new("/dash", 9000).publish(&edge.origin);
    for (path, lines) in [
        ("/hls/main.m3u8", "#EXT-X-STREAM-INF:BANDWIDTH=2000\nhd.m3u8\n"),
        ("/hls/hd.m3u8", "#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n1.ts\n#EXT-X-ENDLIST\n"),
    ] {
        edge.origin.set_reply(path, Reply::ok(&Body::from_bytes(format!("#EXTM3U\n{lines}"))));
    }
    let unrelated = edge.origin.add_file("/other/1.ts", 5000);
    edge.get("/other/1.ts").assert_full_body(&unrelated);

    for (title, segment) in
        [(dash.id(), dash.segment(6).0), ("/hls/main.m3u8".into(), "/hls/1.ts".into())]
    {
        let original = edge.origin.add_file(&segment, 5000);
        edge.get(&segment).assert_full_body(&original);
        edge.nodes.await_fills();
        let replacement = edge.origin.add_file(&segment, 6000);
        edge.get(&segment).assert_full_body(&original);

        edge.send(&Request::new("POST", &format!("/admin/purge?title={title}"))).assert_status(200);

        for node in edge.nodes.iter() {
            node.get(&segment).assert_full_body(&replacement);
        }
    }
    edge.get("/other/1.ts").assert_full_body(&unrelated);
    edge.origin.assert_request_count("/other/1.ts", 1);
}

#[test]
fn proxies_admin_paths_to_origin_when_admin_listen_is_set() {
    let admin = Port::reserve();
    let edge = Topology::start_with(RequestRoute::OneNode, |setup| {
        setup.flag("--admin-listen", admin.address())
    });
    let mut admin_connection = Connection::open(admin.address()).unwrap();
    for path in ["/metrics", "/healthz", "/admin/placement"] {
        let body = edge.origin.add_file(path, 100);
        edge.get(path).assert_full_body(&body);
        assert!(!admin_connection.send(&get(path)).unwrap().assert_status(200).is_full_body(&body));
    }
    edge.origin.add_file("/a.m4s", 100);
    admin_connection.send(&get("/a.m4s")).unwrap().assert_status(404);
}
