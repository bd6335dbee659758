use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{LOCATION, VIA};
use http::{HeaderMap, Response};

use super::health::OriginHealth;
use super::{build_get_request, format_loop_token};
use crate::config::Config;
use crate::http::failure::Failure;
use crate::http::{build_header_map, headers};
use crate::route::{RequestId, RouteTable, RoutedRequest, route_name};
use crate::upstream::testing::{MockOrigin, build_upstream};

fn route_target(origin: &str, text: &str) -> RoutedRequest {
    let mut config = Config::new(format!("{origin}/base").parse().unwrap(), "unused".into());
    config.limits.origin_timeout = Duration::from_secs(if text == "/silent" { 0 } else { 60 });
    route_name(RouteTable::new(Arc::new(config)), RequestId::new(), text).unwrap()
}

#[tokio::test]
async fn sends_to_route_origin_ignoring_uri_and_appends_via_and_cdn_loop() {
    let origin = MockOrigin::start(|_| Response::new("ok".into())).await;
    let mut request = build_get_request(build_header_map(&[("via", "1.1 front")]));
    *request.uri_mut() = "http://elsewhere.invalid/other".parse().unwrap();

    build_upstream().send(&route_target(&origin.url, "/a?b=1&CMCD=su"), request).await.unwrap();

    let [received] = &origin.requests()[..] else { panic!("not one request") };
    assert_eq!(received.uri(), "/base/a?b=1");
    assert_eq!(
        headers::parse_list(received.headers(), VIA).collect::<Vec<_>>(),
        ["1.1 front", "1.1 node"]
    );
    assert_eq!(received.headers()[headers::CDN_LOOP], format_loop_token(7));
}

#[tokio::test]
async fn rewrites_location_without_following_redirect() {
    let origin = MockOrigin::start(|request| {
        let location = request.uri().query().unwrap();
        Response::builder().status(302).header(LOCATION, location).body("".into()).unwrap()
    })
    .await;
    for (location_header, expected) in
        [("/base/b", "/b"), ("b", "b"), ("http://other.invalid/b", "http://other.invalid/b")]
    {
        let to = route_target(&origin.url, &format!("/a?{location_header}"));
        let response =
            build_upstream().send(&to, build_get_request(HeaderMap::new())).await.unwrap();
        assert_eq!(response.headers()[LOCATION], expected);
    }
    assert_eq!(origin.requests().len(), 3);
}

#[tokio::test]
async fn distinguishes_origin_timeout_from_closed_connection() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let failure = async |path| {
        build_upstream()
            .send(&route_target(&url, path), build_get_request(HeaderMap::new()))
            .await
            .err()
    };

    assert_eq!(failure("/silent").await, Some(Failure::Timeout));
    tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    assert_eq!(failure("/a").await, Some(Failure::Unreachable));
}

#[test]
fn backs_off_failed_server_exponentially_and_probes_with_one_request() {
    let mut config = Config::new("http://a".parse().unwrap(), "unused".into());
    config.origins[0].backups = vec!["http://b".parse().unwrap()];
    let (routes, health, start) =
        (RouteTable::new(config.into()), OriginHealth::default(), Instant::now());
    let (route, at) = (&routes.as_slice()[0], |ms| start + Duration::from_millis(ms));
    let order = |ms| {
        let servers = health.order_servers(route, false, at(ms))?;
        Ok::<_, Duration>(String::from_iter(servers.iter().map(|it| it.authority().as_str())))
    };
    assert_eq!(order(0).as_deref(), Ok("ab"));
    (0..9).for_each(|_| assert!(health.record_failure(route, &route.url, None, at(0))));
    assert_eq!(order(999).as_deref(), Ok("ba"));
    assert_eq!([order(1000), order(1000)].map(Result::unwrap), ["ab", "ba"]);
    health.record_failure(route, &route.url, None, at(1001));
    assert_eq!([order(3000), order(3001)].map(Result::unwrap), ["ba", "ab"]);

    health.record_failure(route, &route.url, Some(Duration::from_secs(20)), at(4000));
    assert_eq!(order(23_000).as_deref(), Ok("b"));
    assert!(!health.record_failure(
        route,
        &route.backups[0],
        Some(Duration::from_secs(9)),
        at(4000)
    ));
    assert_eq!(order(5000), Err(Duration::from_secs(8)));
}
