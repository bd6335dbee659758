//! CLI commands and the node's built-in routes in unusual runtime environments.

use serde_json::{Value, json};

use crate::harness::*;

fn request_json(node: &Node, request: &Request) -> Value {
    serde_json::from_slice(&node.send(request).assert_status(200).body).unwrap()
}

#[test]
fn preserves_exit_status_when_stdout_pipe_is_closed() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).start();
    let is_ready = || {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command =
            build_closer_command(&["status", "--ready", "--format", "json", "--node", &node.url()]);
        command.stdout(writer).output().unwrap().status.success()
    };
    assert!(is_ready());
    request_json(&node, &Request::new("POST", "/admin/drain").with_body("{}"));
    assert!(!is_ready());
}

#[test]
fn treats_empty_environment_variable_as_unset() {
    let playlist = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&playlist, "#EXTM3U\n#EXTINF:8,\none.ts\n#EXTINF:8,\ntwo.ts\n#EXT-X-ENDLIST\n")
        .unwrap();
    for (opening, segments) in [("", 2), ("8s", 1)] {
        let mut command = build_closer_command(&["inspect", playlist.path().to_str().unwrap()]);
        let table = command.env("CLOSER_OPENING", opening).output().unwrap().stdout;
        assert_eq!(String::from_utf8(table).unwrap().matches("  media ").count(), segments);
    }
}

#[test]
fn deduplicates_sibling_with_two_addresses() {
    let origin = Origin::start();
    let setup = Setup::new(&origin.url()).with_secret();
    let sibling = setup.clone().flag("--node", "b").start();
    let second_address = TcpRelay::start(sibling.address());
    let node = setup.peer(&sibling.url()).peer(&second_address.url()).start();

    node.await_metric("closer_siblings_alive", 1);
    node.await_metric("closer_siblings_configured", 1);

    sibling.stop();
    let purge = Request::new("POST", "/admin/purge").with_body(r#"{"url": "/a.m4s"}"#);
    assert_eq!(request_json(&node, &purge)["unreached"], json!(["b"]));
}

#[test]
fn explains_unit_group_with_path_like_name() {
    let origin = Origin::start();
    let rule = "[[units]]\npattern = '^(/tiles/[^/]+)/'\nunit = '$1'";
    let cluster = Cluster::start(1, &Setup::new(&origin.url()).config(rule));
    for path in ["/tiles/reef/0.bin", "/poster.jpg"] {
        let body = origin.add_file(path, 1000);
        cluster[0].get(path).assert_full_body(&body);
    }
    cluster.replan();

    for (id, kind) in [("/tiles/reef", "opening"), ("/poster.jpg", "lone")] {
        let explained = request_json(&cluster[0], &get(&format!("/admin/explain?url={id}")));
        assert_eq!((&explained["kind"], &explained["units"][0]["id"]), (&json!(kind), &json!(id)));
    }
}

#[test]
fn limits_status_rpc_body_to_64_kib() {
    let origin = Origin::start();
    let node = Setup::new(&origin.url()).with_secret().start();
    for (size, status) in [(64 * KIB, 200), (64 * KIB + 1, 413)] {
        let padded = format!("{{{}}}", " ".repeat(size as usize - 2));
        let status_request = Request::new("POST", "/_closer/v2/status").with_body(padded);
        node.send(&status_request.header("Closer-Secret", SECRET)).assert_status(status);
    }
}
