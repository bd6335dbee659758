//! An origin that returns errors while many viewers wait for one object.

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    shares_error_response_among_collapsed_requests,
    shares_error_status_but_not_body_across_different_cookies,
    does_not_share_private_error_response,
    does_not_share_anonymous_404_with_authenticated_request,
);

const VIEWER_COUNT: usize = 40;
const PLAYLIST: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n";

/// Blocks `reply` at the origin until all `requests` are collapsed, and returns their responses.
fn send_collapsed_requests(edge: &Topology, reply: Reply, requests: &[Request]) -> Vec<Response> {
    let barrier = OriginBarrier::default();
    edge.origin.set_reply(requests[0].path(), reply.blocked_by(&barrier));
    edge.origin.take_log();
    let responses = collect_collapsed_responses(edge, &barrier, requests);
    edge.nodes.await_fills();
    responses
}

fn collect_collapsed_responses(
    edge: &Topology,
    barrier: &OriginBarrier,
    requests: &[Request],
) -> Vec<Response> {
    let count_collapsed = || edge.read_log().matches("collapsed onto a fill").count();
    let expected_count = count_collapsed() + requests.len() - 1;
    let mut viewers = vec![edge.write_request(&requests[0])];
    barrier.await_arrivals(1);
    viewers.extend(requests[1..].iter().map(|request| edge.write_request(request)));
    wait_until("every request is collapsed", || count_collapsed() >= expected_count);
    barrier.open();
    viewers.iter_mut().map(|viewer| viewer.receive("GET").unwrap()).collect()
}

fn start_topology(route: RequestRoute) -> Topology {
    Topology::start_with(route, |setup| setup.set("log_level", "debug"))
}

fn create_cookie_requests(path: &str) -> Vec<Request> {
    (0..VIEWER_COUNT).map(|index| get(path).header("Cookie", format!("_ga={index}"))).collect()
}

fn shares_error_response_among_collapsed_requests(route: RequestRoute) {
    let edge = start_topology(route);
    let error_body = Body::from_bytes("try again");
    for (status, cache_control) in [(503, "no-store"), (500, ""), (404, ""), (404, "no-cache")] {
        let reply = Reply::with_status(status).body(&error_body).cache_control(cache_control);
        for response in
            send_collapsed_requests(&edge, reply, &vec![get("/live.m3u8"); VIEWER_COUNT])
        {
            assert_eq!(response.assert_status(status).text(), "try again");
        }
        edge.origin.assert_request_count("/live.m3u8", 1);
    }
    // The error response is not cached, so the next request gets the new reply.
    edge.origin.set_reply("/live.m3u8", Reply::ok(&Body::from_bytes(PLAYLIST)));
    edge.get("/live.m3u8").assert_status(200);
}

fn shares_error_status_but_not_body_across_different_cookies(route: RequestRoute) {
    let edge = start_topology(route);
    edge.origin
        .set_reply("/live.m3u8", Reply::ok(&Body::from_bytes(PLAYLIST)).cache_control("max-age=0"));
    edge.get("/live.m3u8").assert_status(200);
    edge.nodes.await_fills();
    for (path, status) in [("/live.m3u8", 503), ("/live.m3u8", 404), ("/other.m3u8", 503)] {
        let reply = Reply::with_status(status)
            .body(&Body::from_bytes("sorry, _ga=0"))
            .header("X-User", "0");
        let responses = send_collapsed_requests(&edge, reply, &create_cookie_requests(path));
        for response in &responses[1..] {
            assert_eq!(response.assert_status(status).assert_header("X-User", "").text(), "");
        }
        edge.origin.assert_request_count(path, 1);
    }
}

fn does_not_share_private_error_response(route: RequestRoute) {
    let edge = start_topology(route);
    let replies = [
        Reply::with_status(403),
        Reply::with_status(503).cache_control("private"),
        Reply::with_status(404).header("Set-Cookie", "session=1"),
    ];
    for reply in replies {
        send_collapsed_requests(&edge, reply, &vec![get("/a.m3u8"); 5]);
        edge.origin.assert_request_count("/a.m3u8", 5);
    }
}

fn does_not_share_anonymous_404_with_authenticated_request(route: RequestRoute) {
    let (edge, barrier) = (start_topology(route), OriginBarrier::default());
    let body = Body::from_seed("film", 9000);
    let (granted, not_found) = (Reply::ok(&body).cache_control("private"), Reply::with_status(404));
    let not_found = not_found.blocked_by(&barrier);
    edge.origin.set_handler("/a.m4s", move |request| {
        if request.headers.contains("Cookie") { granted.clone() } else { not_found.clone() }
    });

    let requests = [get("/a.m4s"), get("/a.m4s").header("Cookie", "session=member")];
    let responses = collect_collapsed_responses(&edge, &barrier, &requests);

    responses[0].assert_status(404);
    responses[1].assert_full_body(&body);
}
