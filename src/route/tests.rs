use std::sync::Arc;

use http::{HeaderMap, Method};
use proptest::prelude::*;

use super::*;
use crate::auth::{AuthOptions, KeyFile, TokenScheme, TokenVerifier};
use crate::config::{AuthBackend, AuthConfig, Config, Origin, PropagationMode, SendHost};
use crate::http::{Head, Key, build_header_map, split_host, strip_query};

const AKAMAI_KEY: [u8; 32] = [7; 32];

fn build_origin(location: &str, url: &str) -> Origin {
    let (host, prefix) = split_host(location);
    let host = Some(host.to_owned()).filter(|host| !host.is_empty());
    Origin { host, prefix: prefix.into(), ..Origin::from_root_url(url.parse().unwrap()) }
}

fn build_config(origins: Vec<Origin>) -> Config {
    let mut config = Config::new("http://unused.example".parse().unwrap(), "unused".into());
    (config.origins, config.query.ignore) = (origins, vec!["token".into()]);
    config
}

fn build_default_config() -> Config {
    build_config(vec![
        build_origin("/live/", "https://live.example"),
        build_origin("/", "http://vod.example/base"),
    ])
}

fn build_client_info(host: &str) -> ClientInfo<'_> {
    ClientInfo { address: [192, 0, 2, 1].into(), https: false, host: host.into() }
}

fn route_target(text: &str) -> RoutedRequest {
    route_name(RouteTable::new(Arc::new(build_default_config())), RequestId::new(), text).unwrap()
}

fn can_receive_response(request: &HeaderMap, response: &[(&'static str, &str)]) -> bool {
    let access = AuthorizedRequest::new_trusted(route_target("/a"), request);
    let head = Head { origin: access.object.route, ..Head::new_for_test("/a", 1, response) };
    access.can_receive_response(&head, request)
}

#[test]
fn derives_cache_key_origin_target_and_cmcd_from_viewer_url() {
    let routed = route_target("/live/a.ts?token=1&CMCD=su&v=2");
    assert_eq!(
        (&*routed.object.name, routed.key()),
        ("/live/a.ts?v=2", Key::from_name("/live/a.ts?v=2"))
    );
    assert_eq!(&*routed.forwarded, "/live/a.ts?token=1&v=2");
    assert_eq!(routed.cmcd.as_deref(), Some("su"));
}

#[test]
fn selects_route_by_host_specificity_then_prefix_length() {
    let locations =
        ["/a/b/", "/", "*.example/a/", "*.x.example/a/", "v.x.example/c/", "told.test/"];
    let mut origins = Vec::from(locations.map(|location| build_origin(location, "http://o")));
    origins[2].send_host = SendHost::FromViewer;
    let routes = RouteTable::new(build_config(origins).into());
    for (host, path, location, name) in [
        ("other.test", "/a/b/1", "/a/b/", "/a/b/1"),
        ("other.test", "/a/bc", "/", "/a/bc"),
        ("V.X.Example.:8080", "/c/1", "v.x.example/c/", "v.x.example/c/1"),
        ("v.x.example", "/a/b/1", "*.x.example/a/", "*.x.example/a/b/1"),
        ("x.example", "/a/b/1", "*.example/a/", "x.example/a/b/1"),
        ("example", "/a/1", "/", "/a/1"),
        ("told.test/", "/1", "/", "/1"),
        ("other.test", "//told.test/1", "/", "//told.test/1"),
    ] {
        let found = route_viewer(routes.clone(), &build_client_info(host), path).unwrap();
        assert_eq!(
            (&*found.context.route().location(), &**found.name()),
            (location, name),
            "{host}"
        );
        let rerouted = route_name(routes.clone(), RequestId::new(), name).unwrap();
        assert_eq!(rerouted.object, found.object, "routing the name gives the same object");
    }
}

#[test]
fn maps_only_origin_urls_that_round_trip() {
    let target = |url: &str| mapping::map_origin_url(&route_target("/a"), &url.parse().unwrap());
    assert_eq!(target("https://live.example:443/a?b").as_deref(), Some("/live/a?b"));
    assert_eq!(target("http://vod.example/base/a").as_deref(), Some("/a"));
    for url in [
        "http://vod.example/basement",
        "http://vod.example/base/live/a",
        "http://vod.example/base//a",
        "http://live.example/a",
    ] {
        assert_eq!(target(url), None, "{url}");
    }
}

#[test]
fn retains_request_config_snapshot_across_reload() {
    let live = LiveConfig::new(Arc::new(build_default_config()));
    let before = route_name(live.routes(), RequestId::new(), "/a?token=1").unwrap();
    let mut changed = build_default_config();
    changed.query.ignore.clear();
    live.replace(RouteTable::new(changed.into()));

    assert!(!before.tokens().is_empty());
    let after = route_name(live.routes(), RequestId::new(), "/a?token=1").unwrap();
    assert_eq!(&**after.name(), "/a?token=1");
}

#[test]
fn accepts_forwarded_headers_only_from_trusted_proxies() {
    let config =
        Config { trusted_proxies: vec!["10.0.0.0/8".parse().unwrap()], ..build_default_config() };
    let forwarded_headers = build_header_map(&[
        ("x-forwarded-for", "203.0.113.9, 198.51.100.7:4711"),
        ("x-forwarded-for", "10.0.0.2"),
        ("x-forwarded-proto", "HTTPS"),
        ("x-forwarded-host", "public.example"),
    ]);
    let resolve_client = |from: &str| {
        let remote = RemotePeer { address: from.parse().unwrap(), https: false };
        let it = ClientInfo::from_request(remote, "inner", &forwarded_headers, &config);
        format!("{} {} {}", it.address, it.https, it.host)
    };
    assert_eq!(resolve_client("::ffff:10.0.0.1"), "198.51.100.7 true public.example");
    assert_eq!(resolve_client("192.0.2.1"), "192.0.2.1 false inner");
}

#[test]
fn rejects_private_response_for_other_viewers() {
    assert!(can_receive_response(&HeaderMap::new(), &[]));
    for pair in [
        ("cache-control", "private"),
        ("cache-control", "No-Store"),
        ("set-cookie", "a=b"),
        ("vary", "*"),
    ] {
        assert!(!can_receive_response(&HeaderMap::new(), &[pair]), "{pair:?}");
    }
}

#[test]
fn requires_public_response_for_request_with_authorization() {
    let request = build_header_map(&[("authorization", "Bearer x")]);
    assert!(!can_receive_response(&request, &[("cache-control", "max-age=9")]));
    assert!(can_receive_response(&request, &[("cache-control", "public")]));
}

#[test]
fn rejects_response_cached_from_different_origin() {
    let headers = HeaderMap::new();
    let head =
        Head { origin: route_target("/live/a").object.route, ..Head::new_for_test("/a", 1, &[]) };
    assert!(
        !AuthorizedRequest::new_trusted(route_target("/a"), &headers)
            .can_receive_response(&head, &headers)
    );
}

/// Builds one public route and two protected routes with distinct keys, all to the same origin.
fn build_protected_routes() -> Arc<RouteTable> {
    let build_protected = |prefix: &str, key: [u8; 32]| {
        let keys = [KeyFile { stem: "key".into(), text: encode_hex(&key) }];
        let verifier =
            TokenVerifier::new(TokenScheme::Akamai, &keys, AuthOptions::default()).unwrap();
        let (backend, cache_ttl) = (AuthBackend::Token(verifier.into()), Default::default());
        let auth = AuthConfig {
            scheme: "akamai",
            backend,
            name: None,
            propagation: PropagationMode::None,
            cache_ttl,
        };
        Origin { auth: Some(auth), ..build_origin(prefix, &format!("http://o{prefix}")) }
    };
    let origins = vec![
        build_origin("/", "http://o"),
        build_protected("/v/", AKAMAI_KEY),
        build_protected("/v/a/s/", [9; 32]),
    ];
    RouteTable::new(build_config(origins).into())
}

fn encode_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The file that an origin serves for `path`. Each bit of `quirks` enables one normalization.
fn resolve_origin_file(path: &str, quirks: u8) -> Vec<String> {
    let is_enabled = |bit: u8| quirks >> bit & 1 == 1;
    let mut path = path.to_owned();
    for _ in 0..quirks & 3 {
        path = percent_encoding::percent_decode_str(&path).decode_utf8_lossy().into_owned();
    }
    let mut file = Vec::new();
    for mut name in path[1..].split(|c| c == '/' || (c == '\\' && is_enabled(2))) {
        name = if is_enabled(3) { name.split(';').next().unwrap() } else { name };
        name = if is_enabled(4) { name.trim_end_matches(' ') } else { name };
        match name {
            ".." => drop(file.pop()),
            "." => {}
            "" if is_enabled(5) => {}
            _ if is_enabled(6) => file.push(name.trim_end_matches('.').to_lowercase()),
            _ => file.push(name.to_owned()),
        }
    }
    file
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 6000, ..crate::http::build_seeded_proptest_config() })]

    /// The token authorizes `/v/a/*` on the route `/v/`, but not `/v/b/` or the route `/v/a/s/`.
    #[test]
    fn prevents_auth_bypass_through_path_encoding(
        start in "(|/v|/v/a)",
        rest in r"((/|/|/|//|\\|%2[fF]|%5c|%252f)(v|a|b|s|V|S|%76|%73|%2576|\.|\.\.|\.\.|%2e%2E|\.%2e|%252e%252e)(|||\.|%20|;x)){0,5}",
        has_token: bool,
    ) {
        static ROUTES: std::sync::LazyLock<Arc<RouteTable>> = std::sync::LazyLock::new(build_protected_routes);
        let fields = "exp=99999999999~acl=/v/a/*";
        let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, &AKAMAI_KEY);
        let mac = encode_hex(aws_lc_rs::hmac::sign(&key, fields.as_bytes()).as_ref());
        let query = if has_token { format!("?hdnts={fields}~hmac={mac}") } else { String::new() };
        let authorize_path = |path: &str| {
            let (target, client_info) = (&format!("{path}/1.ts{query}"), &build_client_info("h"));
            let routed = route_viewer(ROUTES.clone(), client_info, target).ok()?;
            let request = PresentedRequest { client_info, method: &Method::GET, target, headers: &HeaderMap::new() };
            let AuthDecision::Admitted(access) = authorize_request(routed, request, |_| None) else { return None };
            Some((access.name().clone(), access.forwarded.clone()))
        };
        prop_assert_eq!(authorize_path("/v/b/../a").is_some(), has_token);
        prop_assert!(authorize_path("/a/./b").is_some());

        let Some((name, forwarded)) = authorize_path(&format!("{start}{rest}")) else { return Ok(()) };
        prop_assert_eq!(strip_query(&name), strip_query(&forwarded));
        for quirks in 0..128 {
            let file = resolve_origin_file(strip_query(&forwarded), quirks);
            let is_in = |directory: &[&str]| file.len() > directory.len() && file[..directory.len()] == *directory;
            let is_authorized = has_token && is_in(&["v", "a"]) && !is_in(&["v", "a", "s"]);
            prop_assert!(is_authorized || !is_in(&["v"]), "{forwarded} is {file:?} with {quirks:07b}");
        }
    }
}
