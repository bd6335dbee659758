//! Private responses are never shared between viewers.

use std::path::PathBuf;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    does_not_share_or_store_private_response,
    does_not_share_private_response_with_collapsed_request,
    shares_authorized_response_with_public_directive,
    does_not_store_set_cookie_from_revalidation,
);

const PRIVATE_RESPONSE_KINDS: [&str; 4] = ["authorization", "private", "no-store", "set-cookie"];

fn format_path(kind: &str) -> String {
    format!("/{kind}.m4s")
}

fn build_private_body(viewer: &str) -> Body {
    Body::from_bytes(format!("for the eyes of {viewer}"))
}

fn publish_private_reply(origin: &Origin, kind: &'static str, barrier: &OriginBarrier) {
    let barrier = barrier.clone();
    origin.set_handler(&format_path(kind), move |request| {
        let cookie = request.headers.get("Cookie").map(|cookie| cookie.replace("viewer=", ""));
        let bearer = request.headers.get("Authorization").map(|value| value.replace("Bearer ", ""));
        let viewer = cookie.or(bearer).unwrap_or("nobody".into());
        let reply = Reply::ok(&build_private_body(&viewer)).blocked_by(&barrier);
        match kind {
            "private" => reply.cache_control("max-age=3600, Private"),
            "no-store" => reply.header("Cache-Control", "no-store"),
            "set-cookie" => reply.header("Set-Cookie", format!("session={viewer}")),
            _ => reply,
        }
    });
}

fn build_request(kind: &str, viewer: &str) -> Request {
    match kind {
        "authorization" => {
            get(&format_path(kind)).header("Authorization", format!("Bearer {viewer}"))
        }
        _ => get(&format_path(kind)).header("Cookie", format!("viewer={viewer}")),
    }
}

#[track_caller]
fn assert_private_response(response: &Response, kind: &str, viewer: &str) {
    let cookie = if kind == "set-cookie" { format!("session={viewer}") } else { String::new() };
    response.assert_full_body(&build_private_body(viewer)).assert_header("Set-Cookie", &cookie);
}

fn does_not_share_or_store_private_response(route: RequestRoute) {
    let edge = Topology::start_with(route, |setup| setup.set("log_level", "debug"));
    let open = OriginBarrier::default();
    open.open();
    for kind in PRIVATE_RESPONSE_KINDS {
        publish_private_reply(&edge.origin, kind, &open);
        for viewer in ["viewer-one", "viewer-two", "viewer-one"] {
            assert_private_response(&edge.send(&build_request(kind, viewer)), kind, viewer);
        }
        assert_private_response(&edge.home().get(&format_path(kind)), kind, "nobody");
        edge.origin.assert_request_count(&format_path(kind), 4);
    }
    edge.nodes.replan();
    for node in edge.nodes.iter() {
        node.stop();
        assert_eq!(
            disk::find_files_containing(&node.file_path(""), b"viewer-"),
            [] as [PathBuf; 0]
        );
    }
}

fn does_not_share_private_response_with_collapsed_request(route: RequestRoute) {
    let edge = Topology::start(route);
    let head_barrier = OriginBarrier::default();
    PRIVATE_RESPONSE_KINDS
        .iter()
        .for_each(|kind| publish_private_reply(&edge.origin, kind, &head_barrier));
    let send_requests = |node: &Node, viewer| {
        PRIVATE_RESPONSE_KINDS
            .map(|kind| (kind, viewer, node.write_request(&build_request(kind, viewer))))
    };

    let mut viewers = Vec::from(send_requests(&edge, "first"));
    head_barrier.await_arrivals(PRIVATE_RESPONSE_KINDS.len());
    viewers.extend(send_requests(&edge, "second"));
    viewers.extend(send_requests(edge.home(), "third"));
    viewers.extend(
        PRIVATE_RESPONSE_KINDS
            .map(|kind| (kind, "nobody", edge.write_request(&get(&format_path(kind))))),
    );
    wait_for_stable_value(|| head_barrier.arrival_count());
    head_barrier.open();

    for (kind, viewer, mut connection) in viewers {
        assert_private_response(&connection.receive("GET").unwrap(), kind, viewer);
    }
}

fn shares_authorized_response_with_public_directive(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge
        .origin
        .add_file_with("/a.m4s", 9000, |reply| reply.cache_control("public, max-age=60"));
    for viewer in ["Bearer one", "Bearer two"] {
        edge.send(&get("/a.m4s").header("Authorization", viewer)).assert_full_body(&body);
    }
    edge.origin.assert_request_count("/a.m4s", 1);
    assert_eq!(
        edge.origin.get_log()[0].request.headers.get("Authorization").unwrap(),
        "Bearer one"
    );
}

fn does_not_store_set_cookie_from_revalidation(route: RequestRoute) {
    let edge = Topology::start(route);
    let body = edge.origin.add_file_with("/a.m4s", 9000, |reply| reply.cache_control("max-age=0"));
    edge.get("/a.m4s").assert_full_body(&body);

    edge.origin.set_reply("/a.m4s", Reply::ok(&body).header("Set-Cookie", "session=first"));
    edge.get("/a.m4s").assert_full_body(&body);
    edge.origin.set_reply("/a.m4s", Reply::ok(&body));

    for node in edge.nodes.iter() {
        node.get("/a.m4s").assert_full_body(&body).assert_header("Set-Cookie", "");
    }
}
