//! Every route in the released manual exists in the current build, with the same access control.
//!
//! A node does not list its routes, so they are read from the manual and requested from both
//! builds. The sibling routes are not included: they are versioned separately.

use regex_lite::Regex;

use crate::assert_names_preserved;
use crate::builds::{BuildVersion, read_released_file};
use crate::harness::*;

const TOKEN: &str = "an-admin-token-for-the-tests";
/// Every query argument in the released manual, except those that take an id.
const QUERIES: [&str; 5] = [
    "/admin/placement?offset=0&limit=5&q=a&band=all&node=a&summary=true",
    "/admin/titles?offset=0&limit=5&q=a&sort=stalls",
    "/admin/tail?listener=1&match=a&misses=true",
    "/admin/history?period=24h",
    "/admin/explain?url=/a.m4s",
];

#[test]
fn preserves_status_codes_of_released_routes() {
    let routes = list_documented_routes();
    assert!(routes.iter().any(|route| route.target == "/admin/purge"), "{routes:?}");

    assert_names_preserved("GET /admin/warm: 401 without credentials, 200 with", |build| {
        let origin = Origin::start();
        let node = build.to_setup(&origin).set("admin_token", TOKEN).start();
        let try_route = |route: &Request| {
            let route = route.clone().with_body(match route.path() {
                "/admin/drain" => r#"{"resume": true}"#,
                _ if route.method == "POST" => "{}",
                _ => "",
            });
            let anonymous_status = node.send(&route).status;
            let route = route.header("Authorization", format!("Bearer {TOKEN}"));
            let (status, Request { method, target, .. }) = (node.send(&route).status, route);
            assert!(
                build == BuildVersion::Current || !matches!(status, 404 | 405),
                "{method} {target}"
            );
            format!("{method} {target}: {anonymous_status} without credentials, {status} with")
        };
        routes.iter().map(try_route).collect()
    });
}

fn list_documented_routes() -> Vec<Request> {
    let text = read_released_file("docs/admin.md");
    let pattern = Regex::new(r"`(GET|POST) (/[a-z/]+)`").unwrap();
    let routes = pattern.captures_iter(&text).map(|route| Request::new(&route[1], &route[2]));
    routes.chain(QUERIES.map(get)).collect()
}
