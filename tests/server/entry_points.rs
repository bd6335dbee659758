//! A request gets the same response through every entry point and from every source.
//!
//! Status, body and every header are compared. The permitted differences are:
//!
//! - `Age` grows with the test's elapsed time.
//! - The nodes' `Cache-Status` members report the source, so they differ after a local miss.
//! - The response to a request with `Connection: close` also has that header.

use std::time::{Instant, SystemTime};

use http::Version;

use crate::fast_path::FAST_RESPONSES_METRIC;
use crate::harness::*;
use crate::topology::DOMINANT_CAPACITY_BYTES;

/// Body sizes in bytes: the first is served from memory, and the second from disk.
const BODY_SIZES: [u64; 2] = [3000, 300_000];
const SITE: &str = "https://site.example";
const LAST_MODIFIED: &str = "Tue, 02 Jan 2024 03:04:05 GMT";
/// The origin is itself a cache, so even a miss has an `Age` and an earlier `Cache-Status`.
const ORIGIN_AGE_SECONDS: u64 = 100;
const ORIGIN_CACHE_STATUS: &str = "upstream; hit";

#[test]
fn serves_full_bodies_and_ranges_identically() {
    for_each_body_size(|fixture, path, body| {
        let size = body.size();
        fixture
            .assert_same_response(get(path))
            .assert_full_body(body)
            .assert_header("X-Note", "one, two");
        fixture
            .assert_same_response(get(path).header("CMCD-Request", "bl=2000"))
            .assert_full_body(body);
        fixture.assert_same_response(get(path).range(10, size / 2)).assert_range(
            body,
            10,
            size / 2,
        );
        fixture.assert_same_response(get(path).header("Range", "bytes=0-")).assert_range(
            body,
            0,
            size - 1,
        );
        fixture.assert_same_response(get(path).header("Range", "bytes=-7")).assert_range(
            body,
            size - 7,
            size - 1,
        );
    });
}

#[test]
fn rejects_unsatisfiable_range_identically() {
    for_each_body_size(|fixture, path, body| {
        fixture
            .assert_same_response(get(path).range(body.size(), body.size() + 9))
            .assert_status(416);
    });
}

#[test]
fn evaluates_preconditions_identically() {
    for_each_body_size(|fixture, path, body| {
        fixture
            .assert_same_response(get(path).header("If-None-Match", body.etag()))
            .assert_status(304);
        fixture
            .assert_same_response(get(path).header("If-None-Match", "\"another\""))
            .assert_full_body(body);
        fixture
            .assert_same_response(get(path).header("If-Modified-Since", LAST_MODIFIED))
            .assert_status(304);
    });
}

#[test]
fn evaluates_if_range_identically() {
    for_each_body_size(|fixture, path, body| {
        let build_range_request = || get(path).range(10, 99);
        fixture
            .assert_same_response(build_range_request().header("If-Range", body.etag()))
            .assert_range(body, 10, 99);
        fixture
            .assert_same_response(build_range_request().header("If-Range", "\"another\""))
            .assert_full_body(body);
    });
}

#[test]
fn serves_head_requests_identically() {
    for_each_body_size(|fixture, path, body| {
        let (build_head_request, length) = (|| Request::new("HEAD", path), body.size().to_string());
        fixture
            .assert_same_response(build_head_request())
            .assert_status(200)
            .assert_header("Content-Length", &length);
        fixture
            .assert_same_response(build_head_request().header("If-None-Match", body.etag()))
            .assert_status(304);
    });
}

#[test]
fn forwards_origin_cors_headers_identically() {
    let fixture = EntryPointFixture::new(|setup| setup);
    for size in BODY_SIZES {
        let (path, body) = fixture.publish_object(size, |request, reply| {
            let reply = reply.header("Vary", "Origin");
            let Some(site) = request.headers.get("Origin") else { return reply };
            let reply = reply.header("Access-Control-Allow-Origin", site);
            reply.header("Access-Control-Expose-Headers", "X-Note")
        });
        fixture.assert_allowed_origin(&path, &body, SITE, SITE);
        fixture.assert_same_response(get(&path)).assert_header("Access-Control-Allow-Origin", "");
    }
}

#[test]
fn applies_configured_cors_policy_identically() {
    let fixture = EntryPointFixture::new(|setup| {
        setup.set("cors.allow_origins", SITE).set("cors.allow_credentials", true)
    });
    for size in BODY_SIZES {
        let (path, body) = fixture
            .publish_object(size, |_, reply| reply.header("Access-Control-Allow-Origin", "*"));
        fixture.assert_allowed_origin(&path, &body, SITE, SITE);
        fixture.assert_allowed_origin(&path, &body, "https://other.example", "");
    }
}

#[test]
fn selects_variants_identically() {
    let fixture = EntryPointFixture::new(|setup| setup);
    for size in BODY_SIZES {
        let (path, _) = fixture.publish_object(size, move |request, reply| {
            let body = Body::from_seed(&request.headers.get("X-Edition").unwrap(), size);
            reply
                .body(&body)
                .without_header("ETag")
                .header("ETag", body.etag())
                .header("Vary", "X-Edition")
        });
        for edition in ["first", "second"] {
            let (build_full_request, body) =
                (|| get(&path).header("X-Edition", edition), Body::from_seed(edition, size));
            fixture.assert_same_response(build_full_request()).assert_full_body(&body);
            fixture
                .assert_same_response(build_full_request().range(10, 99))
                .assert_range(&body, 10, 99);
            fixture
                .assert_same_response(build_full_request().header("If-None-Match", body.etag()))
                .assert_status(304);
        }
    }
}

fn for_each_body_size(test_body: impl Fn(&EntryPointFixture, &str, &Body)) {
    let fixture = EntryPointFixture::new(|setup| setup);
    for size in BODY_SIZES {
        let (path, body) = fixture.publish_object(size, |_, reply| reply);
        test_body(&fixture, &path, &body);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum EntryPoint {
    FastPath,
    ConnectionClose,
    AccessLog,
    Http10,
    Http11OverTls,
    ClosingOverTls,
    Http2,
    Miss,
    SiblingHit,
    SiblingMiss,
}

impl EntryPoint {
    const ALL: [Self; 10] = [
        Self::FastPath,
        Self::ConnectionClose,
        Self::AccessLog,
        Self::Http10,
        Self::Http11OverTls,
        Self::ClosingOverTls,
        Self::Http2,
        Self::Miss,
        Self::SiblingHit,
        Self::SiblingMiss,
    ];

    /// Returns the source that `Cache-Status` must report for this entry point.
    fn expected_source(self) -> Source {
        match self {
            Self::Miss | Self::SiblingMiss => Source::Origin,
            Self::SiblingHit => Source::Sibling,
            _ => Source::Store,
        }
    }
}

/// An origin and one cluster per entry point. Viewers use the first node; the last is the home.
struct EntryPointFixture {
    entry_points: Vec<(EntryPoint, Cluster)>,
    origin: Origin,
    authority: CertificateAuthority,
    started_at: Instant,
    _admin_ports: Vec<Port>,
}

impl EntryPointFixture {
    fn new(adjust: impl FnOnce(Setup) -> Setup) -> Self {
        let (started_at, origin, authority) =
            (Instant::now(), Origin::start(), CertificateAuthority::new("ours"));
        let (setup, mut admin_ports) = (adjust(Setup::new(&origin.url())), Vec::new());
        let mut build_setups = |entry_point| match (entry_point, setup.clone()) {
            (EntryPoint::AccessLog, setup) => vec![setup.flag("--access-log", "access.log")],
            (EntryPoint::Http11OverTls | EntryPoint::ClosingOverTls | EntryPoint::Http2, setup) => {
                let port = Port::reserve();
                let setup = setup.flag("--admin-listen", port.address()).set("tls.admin", false);
                admin_ports.push(port);
                vec![setup.config(&authority.to_config())]
            }
            (EntryPoint::SiblingHit | EntryPoint::SiblingMiss, setup) => {
                vec![setup.clone(), setup.capacity(DOMINANT_CAPACITY_BYTES)]
            }
            (_, setup) => vec![setup],
        };
        let clusters = EntryPoint::ALL
            .map(|entry_point| (entry_point, Cluster::from_setups(build_setups(entry_point))));
        Self {
            entry_points: clusters.into(),
            origin,
            authority,
            started_at,
            _admin_ports: admin_ports,
        }
    }

    fn publish_object(
        &self,
        size: u64,
        adjust: impl Fn(&Request, Reply) -> Reply + Send + Sync + 'static,
    ) -> (String, Body) {
        let path = format!("/{size}.m4s");
        let body = Body::from_seed(&path, size);
        let reply = Reply::ok(&body)
            .header("Date", httpdate::fmt_http_date(SystemTime::now()))
            .header("Age", ORIGIN_AGE_SECONDS)
            .header("Cache-Status", ORIGIN_CACHE_STATUS)
            .header("Content-Type", "video/mp4")
            .header("Last-Modified", LAST_MODIFIED)
            .header("X-Note", "one")
            .header("X-Note", "two");
        self.origin.set_handler(&path, move |request| adjust(request, reply.clone()));
        (path, body)
    }

    /// Asserts that `Access-Control-Allow-Origin` is `allowed` in each response type for `site`.
    #[track_caller]
    fn assert_allowed_origin(&self, path: &str, body: &Body, site: &str, allowed: &str) {
        for (request, status) in [
            (get(path), 200),
            (get(path).range(10, 99), 206),
            (get(path).header("If-None-Match", body.etag()), 304),
            (get(path).range(body.size(), body.size()), 416),
            (Request::new("HEAD", path), 200),
        ] {
            let response = self.assert_same_response(request.header("Origin", site));
            response.assert_status(status).assert_header("Access-Control-Allow-Origin", allowed);
        }
    }

    /// Asserts that all entry points give the same response to `request`, and returns it.
    #[track_caller]
    fn assert_same_response(&self, request: Request) -> Response {
        let send_request = |(entry_point, nodes): &(_, _)| {
            (*entry_point, self.send_to_primed_cache(*entry_point, nodes, request.clone()))
        };
        let mut responses: Vec<_> = self.entry_points.iter().map(send_request).collect();
        let (reference, first) = &responses[0];
        let (expected, mut differences) = (self.normalize_head(*reference, first), String::new());
        for (entry_point, response) in &responses {
            let head = self.normalize_head(*entry_point, response);
            if head != expected {
                differences += &format!("{entry_point:?} has the head {head:?}\n");
            }
            if response.body != first.body {
                differences += &format!("{entry_point:?} has a different body\n");
            }
            let source = match entry_point.expected_source() {
                // Only bodies are fetched from siblings, so a HEAD goes to the origin.
                Source::Sibling if request.method == "HEAD" => Source::Origin,
                source => source,
            };
            if response.source() != source {
                let status = response.header("Cache-Status");
                differences += &format!("{entry_point:?} expected {source:?}, got {status:?}\n");
            }
        }
        assert!(
            differences.is_empty(),
            "{request:?}\n{reference:?} has the head {expected:?}\n{differences}"
        );
        responses.swap_remove(0).1
    }

    /// Caches the object at the source that `entry_point` expects, and then sends `request`.
    fn send_to_primed_cache(
        &self,
        entry_point: EntryPoint,
        nodes: &Cluster,
        mut request: Request,
    ) -> Response {
        if entry_point.expected_source() != Source::Store {
            // Append a random query, so that the cache key is new to these nodes.
            request.target += &format!("?{}", fastrand::u64(..));
        }
        if entry_point.expected_source() != Source::Origin {
            let mut fill_request = get(&request.target);
            for name in ["Origin", "X-Edition"] {
                if let Some(value) = request.headers.get(name) {
                    fill_request = fill_request.header(name, value);
                }
            }
            self.send(entry_point, nodes.last().unwrap(), &fill_request).assert_status(200);
            nodes.await_fills();
        }
        let node = &nodes[0];
        let is_fast = matches!(
            entry_point,
            EntryPoint::FastPath | EntryPoint::AccessLog | EntryPoint::Http11OverTls
        );
        // The fast path falls back to hyper when the file must first be opened or verified again.
        let response = poll_for_value(WAIT_TIMEOUT, || {
            let before = node.get_metric(FAST_RESPONSES_METRIC);
            let response = self.send(entry_point, node, &request);
            let fast_response_count = node.get_metric(FAST_RESPONSES_METRIC) - before;
            assert!(is_fast || fast_response_count == 0.0, "{entry_point:?}: {request:?}");
            (fast_response_count == f64::from(is_fast)).then_some(response)
        });
        response
            .unwrap_or_else(|| panic!("the fast path never served {entry_point:?}: {request:?}"))
    }

    fn send(&self, entry_point: EntryPoint, node: &Node, request: &Request) -> Response {
        let send_over_tls = |protocol, expected, request: &Request| {
            let (version, response) = self.authority.send(node, &[protocol], request);
            assert_eq!(version, expected);
            response
        };
        let close_request = request.clone().header("Connection", "close");
        match entry_point {
            EntryPoint::ConnectionClose => node.send(&close_request),
            EntryPoint::Http10 => node.connect().send_http_10(request).unwrap(),
            EntryPoint::Http11OverTls => send_over_tls("http/1.1", Version::HTTP_11, request),
            EntryPoint::ClosingOverTls => {
                send_over_tls("http/1.1", Version::HTTP_11, &close_request)
            }
            EntryPoint::Http2 => send_over_tls("h2", Version::HTTP_2, request),
            _ => node.send(request),
        }
    }

    /// Returns the status and header lines, with the permitted differences normalized.
    fn normalize_head(&self, entry_point: EntryPoint, response: &Response) -> Vec<String> {
        let ages =
            ORIGIN_AGE_SECONDS..=ORIGIN_AGE_SECONDS + self.started_at.elapsed().as_secs() + 1;
        let mut lines = vec![format!("{} {:?}", response.status, response.end)];
        for (name, mut value) in response.headers.to_sorted() {
            match name.as_str() {
                "age" if value.parse().is_ok_and(|age| ages.contains(&age)) => value.clear(),
                "cache-status" if entry_point.expected_source() != Source::Store => {
                    let is_node_member =
                        |member: &str| member.starts_with("a;") || member.starts_with("b;");
                    let upstream_members =
                        value.split(", ").filter(|member| !is_node_member(member));
                    value = upstream_members.chain(["a; hit"]).collect::<Vec<_>>().join(", ");
                }
                "connection"
                    if matches!(
                        entry_point,
                        EntryPoint::ConnectionClose | EntryPoint::ClosingOverTls
                    ) && value == "close" =>
                {
                    continue;
                }
                _ => {}
            }
            lines.push(format!("{name}: {value}"));
        }
        lines
    }
}
