//! Routes on which the origin, or an auth service, authorizes each viewer.

use crate::harness::*;
use crate::tokens::build_request_variants;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    shares_media_among_authorized_viewers_and_denies_others,
    scopes_cached_authorization_to_one_title_and_expires_it,
    propagates_origin_token_to_segment_urls,
    does_not_reuse_viewer_credentials_for_background_fetches,
    does_not_authorize_viewers_with_route_credentials,
    queries_auth_service_per_request_and_fails_closed,
);

/// Publishes a title that returns 401 unless the request contains `secret`.
fn publish_protected_title(origin: &Origin, directory: &str, secret: &'static str) -> Title {
    let title = Title::new(directory, 5000);
    for (path, body) in (0..=6).map(|number| title.segment(number)).chain([title.manifest()]) {
        origin.set_handler(&path, move |request| match format!("{request:?}").contains(secret) {
            true => Reply::ok(&body).without_header("Cache-Control"),
            false => Reply::with_status(401).header("WWW-Authenticate", "Basic realm=films"),
        });
    }
    title
}

fn play_title(node: &Node, title: &Title, build_request: impl Fn(&str) -> Request) {
    for (path, body) in
        [title.manifest()].into_iter().chain((0..=6).map(|number| title.segment(number)))
    {
        node.send(&build_request(&path)).assert_full_body(&body);
    }
}

/// Counts the origin's media requests: full fetches, and `bytes=0-0` authorization checks.
fn count_fetches_and_checks(origin: &Origin) -> (usize, usize) {
    let media = origin.get_log().into_iter().filter(|it| !it.request.path().ends_with(".mpd"));
    let (checks, fetches): (Vec<_>, _) =
        media.partition(|it| it.request.headers.get("Range").as_deref() == Some("bytes=0-0"));
    (fetches.len(), checks.len())
}

fn shares_media_among_authorized_viewers_and_denies_others(route: RequestRoute) {
    let edge = Topology::from_route_config(route, "auth = { scheme = 'origin', remember = '1h' }");
    let title = publish_protected_title(&edge.origin, "/t", "member");
    for (name, value) in
        [("Authorization", "Bearer member-a"), ("Cookie", "s=member-b"), ("X-Token", "member-c")]
    {
        play_title(&edge, &title, |path| get(path).header(name, value));
        edge.nodes.await_fills();
    }
    let (fetches, checks) = count_fetches_and_checks(&edge.origin);
    assert_eq!(fetches, 7);
    assert!(
        (3..=4).contains(&checks),
        "one for each member, and one before the title is read: {checks}"
    );

    let (path, body) = title.segment(1);
    for request in build_request_variants(&path, &body) {
        let rejection = edge.send(&request.header("Cookie", "s=stranger"));
        rejection.assert_status(401).assert_header("WWW-Authenticate", "Basic realm=films");
    }
    edge.get(&title.id()).assert_status(401);
    edge.origin.stop_listening();
    edge.get(&path).assert_status(503);
}

fn scopes_cached_authorization_to_one_title_and_expires_it(route: RequestRoute) {
    let edge =
        Topology::from_route_config(route, "auth = { scheme = 'origin', remember = '500ms' }");
    let [a, b] = [("/a", "alice"), ("/b", "bob")]
        .map(|(directory, user)| publish_protected_title(&edge.origin, directory, user));
    let build_request =
        |user: &'static str| move |path: &str| get(path).header("Cookie", format!("s={user}"));
    play_title(&edge, &b, build_request("bob"));
    play_title(&edge, &a, build_request("alice"));
    edge.send(&build_request("alice")(&b.segment(1).0)).assert_status(401);

    publish_protected_title(&edge.origin, "/a", "nobody");
    wait_until("the cached authorization has expired", || {
        edge.send(&build_request("alice")(&a.segment(1).0)).status == 401
    });
    edge.origin.set_reply("/a/1.m4s", Reply::with_status(302).header("Location", "/login"));
    edge.get("/a/1.m4s").assert_status(302).assert_header("Location", "/login");
}

fn propagates_origin_token_to_segment_urls(route: RequestRoute) {
    let edge = Topology::from_route_config(route, "auth = { scheme = 'origin', name = 'ApiKey' }");
    let title = publish_protected_title(&edge.origin, "/t", "ApiKey=member");
    for token in ["member-alice", "member-bob"] {
        let manifest = edge.get(&format!("{}?ApiKey={token}", title.id())).text();
        assert!(manifest.contains(&format!("$Number$.m4s?ApiKey={token}\"")), "{manifest}");
        for (path, body) in (0..=6).map(|number| title.segment(number)) {
            edge.get(&format!("{path}?ApiKey={token}")).assert_full_body(&body);
        }
        edge.nodes.await_fills();
    }
    assert_eq!(count_fetches_and_checks(&edge.origin).0, 7);
    edge.get("/t/1.m4s?ApiKey=guess").assert_status(401);
}

fn does_not_reuse_viewer_credentials_for_background_fetches(route: RequestRoute) {
    let edge =
        Topology::from_route_config(route, "auth.scheme = 'origin'\nlifetimes.media = '200ms'");
    let title = publish_protected_title(&edge.origin, "/t", "member");
    play_title(&edge, &title, |path| get(path).header("Cookie", "s=member"));
    edge.nodes.await_fills();
    edge.origin.take_log();

    (0..2).for_each(|_| edge.nodes.replan());
    let rejection = edge.send(&Request::new("POST", &format!("/admin/warm?title={}", title.id())));
    assert!(
        rejection.assert_status(422).text().contains("request_headers"),
        "{}",
        rejection.text()
    );
    edge.origin.assert_no_requests();
}

fn does_not_authorize_viewers_with_route_credentials(route: RequestRoute) {
    let edge = Topology::from_route_config(
        route,
        "auth.scheme = 'origin'\nrequest_headers.X-Key = 'member-route'",
    );
    let title = publish_protected_title(&edge.origin, "/t", "member");
    edge.send(&Request::new("POST", &format!("/admin/warm?title={}", title.id())))
        .assert_status(200);
    for method in ["GET", "HEAD", "POST"] {
        edge.send(&Request::new(method, "/t/1.m4s")).assert_status(401);
    }
    let authorized_response = edge.send(&get("/t/1.m4s").header("Cookie", "s=member"));
    authorized_response.assert_full_body(&title.segment(1).1).assert_source(Source::Store);
}

fn queries_auth_service_per_request_and_fails_closed(route: RequestRoute) {
    let service = Origin::start();
    let auth = format!(
        "auth = {{ scheme = 'url', url = '{}/check/?app=1', name = 'token' }}",
        service.url()
    );
    let edge = Topology::from_route_config(route, &auth);
    service.set_handler("/check/", |request| {
        let is_member = request.headers.get("X-Original-URI").unwrap() == "/1.m4s?token=member"
            || request.headers.get("Authorization").is_some_and(|it| it.starts_with("member"));
        Reply::with_status(if is_member { 204 } else { 403 })
    });
    let body =
        edge.origin.add_file_with("/1.m4s", 1000, |reply| reply.without_header("Cache-Control"));
    for viewer in ["member-a", "member-b"] {
        edge.send(&get("/1.m4s").header("Authorization", viewer)).assert_full_body(&body);
        edge.get("/t/../1.m4s?token=member").assert_full_body(&body);
    }
    for request in build_request_variants("/1.m4s?token=guess", &body) {
        edge.send(&request.header("X-Original-URI", "/1.m4s?token=member")).assert_status(403);
    }
    assert_eq!((edge.origin.get_log().len(), service.get_log().len()), (1, 12));
    let check_request = &service.get_log()[0].request;
    assert_eq!(
        (&*check_request.target, check_request.headers.get("X-Forwarded-For")),
        ("/check/?app=1", Some("127.0.0.1".into()))
    );

    for status in [302, 404, 500] {
        service.set_reply("/check/", Reply::with_status(status));
        edge.get("/1.m4s?token=member").assert_status(503);
    }
    service.stop_listening();
    edge.get("/1.m4s?token=member").assert_status(503);
    assert_eq!(edge.get_metric(r#"closer_auth_refusals_total{cause="check-failed"}"#), 4.0);
}
