//! TLS for viewers and between siblings, with a private CA.

use std::fs;

use http::Version;
use serde_json::Value;

use crate::harness::*;
use crate::{RELOADED_MESSAGE, reload_config};

fn build_open_range_request(path: &str) -> Request {
    get(path).header("Range", "bytes=0-")
}

#[test]
fn serves_identical_ranges_over_http2_and_http1() {
    let (origin, authority) = (Origin::start(), CertificateAuthority::new("ours"));
    let node = authority.start_node(Setup::new(&origin.url()), Port::reserve());
    let body = origin.add_file("/a.m4s", 1_500_000);
    for (offered, version) in [
        (&["h2", "http/1.1"][..], Version::HTTP_2),
        (&["http/1.1"], Version::HTTP_11),
        (&[], Version::HTTP_11),
        (&["h2"], Version::HTTP_2),
    ] {
        for (request, first, last) in [
            (build_open_range_request("/a.m4s"), 0, body.size() - 1),
            (get("/a.m4s").range(70_000, 70_999), 70_000, 70_999),
        ] {
            let (negotiated, response) = authority.send(&node, offered, &request);
            assert_eq!(negotiated, version, "{offered:?}");
            response.assert_range(&body, first, last);
        }
    }
    assert_eq!(origin.count_bytes_sent("/a.m4s"), body.size());
}

#[test]
fn completes_response_when_block_file_is_truncated_mid_transfer() {
    let (origin, authority) = (Origin::start(), CertificateAuthority::new("ours"));
    let node = authority.start_node(Setup::new(&origin.url()), Port::reserve());
    let body = origin.add_file("/a.m4s", 4 * MIB);
    authority.send(&node, &["h2"], &build_open_range_request("/a.m4s"));
    let blocks = || disk::list_files(&node.data_dir().join("blocks"));
    wait_until("the object is stored", || blocks().iter().any(|(_, size)| *size > body.size()));
    wait_for_stable_value(blocks);

    // HTTP/2 flow control delays the second half of the body until after the truncation.
    let truncate_blocks = || {
        blocks()
            .iter()
            .for_each(|(file, _)| disk::FileCorruption::Emptied.corrupt_file(file).unwrap())
    };
    let (_, response) = authority.send_with_callback(
        &node,
        &["h2"],
        &build_open_range_request("/a.m4s"),
        truncate_blocks,
    );

    response.assert_range(&body, 0, body.size() - 1);
    assert!(response.header("Cache-Status").contains("hit"));
}

#[test]
fn rejects_sibling_certificate_from_untrusted_ca() {
    let (origin, trusted_ca, untrusted_ca) =
        (Origin::start(), CertificateAuthority::new("ours"), CertificateAuthority::new("other"));
    let ports = [(); 3].map(|()| Port::reserve());
    let peers = ports.iter().map(|port| format!("https://{}", port.address()));
    let setup = peers.fold(Setup::new(&origin.url()).with_secret(), |setup, url| setup.peer(&url));
    let [a, b, c] = ports;
    let _untrusted_node = untrusted_ca.start_node(setup.clone().flag("--node", "c"), c);
    let (a, b) = (
        trusted_ca.start_node(setup.clone(), a),
        trusted_ca.start_node(setup.flag("--node", "b"), b),
    );

    let status: Value =
        serde_json::from_str(&capture_stdout(&mut trusted_ca.build_status_command(&b))).unwrap();
    let nodes = status["nodes"].as_array().unwrap();
    assert_eq!(
        nodes.iter().map(|node| node["alive"] == true).collect::<Vec<_>>(),
        [true, true, false]
    );
    assert!(nodes[2]["problem"].as_str().unwrap().contains("certificate"), "{status}");
    let body = origin.add_file("/a.m4s", 100_000);
    for node in [&a, &b] {
        let (_, response) = trusted_ca.send(node, &["h2"], &build_open_range_request("/a.m4s"));
        response.assert_range(&body, 0, body.size() - 1);
    }
    origin.assert_request_count("/a.m4s", 1);
}

#[test]
fn reloads_certificate_and_rejects_mismatched_key_pair() {
    let (origin, old, new) =
        (Origin::start(), CertificateAuthority::new("old"), CertificateAuthority::new("new"));
    let node = old.start_node(Setup::new(&origin.url()), Port::reserve());
    assert!(capture_failure(&mut new.build_status_command(&node)).contains("--ca-file"));

    fs::copy(new.file_path("node.pem"), old.file_path("node.pem")).unwrap();
    reload_config(&node, &old.to_config(), "tls.key");
    capture_stdout(&mut old.build_status_command(&node));

    fs::copy(new.file_path("node.key"), old.file_path("node.key")).unwrap();
    reload_config(&node, &old.to_config(), RELOADED_MESSAGE);
    capture_stdout(&mut new.build_status_command(&node));
    capture_failure(&mut old.build_status_command(&node));
}
