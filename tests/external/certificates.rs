//! Siblings with a self-signed certificate from `openssl req -x509`.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::*;

fn create_self_signed_certificate(directory: &Path, name: &str) {
    let mut openssl = Command::new("openssl");
    openssl
        .current_dir(directory)
        .args("req -x509 -newkey rsa:2048 -nodes -subj /CN=closer".split(' '));
    capture_stdout(openssl.args([
        "-out",
        &format!("{name}.pem"),
        "-keyout",
        &format!("{name}.key"),
    ]));
}

#[test]
fn accepts_self_signed_certificate_in_ca_file_and_warns_otherwise() {
    let (origin, directory, ports) =
        (Origin::start(), TempDir::new().unwrap(), [(); 2].map(|()| Port::reserve()));
    ["ours", "other"]
        .iter()
        .for_each(|name| create_self_signed_certificate(directory.path(), name));
    let file = |name: &str| directory.path().join(name);
    let config = |trusted: &str| {
        let peers = ports.each_ref().map(|port| format!("https://{}", port.address()));
        let [cert, key, trusted] = ["ours.pem", "ours.key", trusted].map(file);
        format!(
            "peers = {peers:?}\ntls.cert = {cert:?}\ntls.key = {key:?}\nca_file = {trusted:?}\n"
        )
    };
    let warnings = |trusted: &str| {
        fs::write(file("closer.toml"), config(trusted)).unwrap();
        let mut check =
            build_closer_command(&["check", "--origin", &origin.url(), "--format", "json"]);
        check
            .arg(file("closer.toml"))
            .env("CLOSER_CLUSTER_SECRET", SECRET)
            .env("HOME", directory.path());
        serde_json::from_str::<Value>(&capture_stdout(&mut check)).unwrap()["warnings"].to_string()
    };
    assert!(!warnings("ours.pem").contains("certificate"));
    assert!(warnings("other.pem").contains("will refuse its certificate"));

    let setup = Setup::new(&origin.url()).with_secret().config(&config("ours.pem"));
    let nodes = ports.map(|port| Node::new(setup.clone().flag("--node", port.address()), port));
    nodes.iter().for_each(Node::spawn);

    let mut status =
        build_closer_command(&["status", "--node", &format!("https://{}", nodes[0].address())]);
    status.args(["--format", "json", "--ca-file"]).arg(file("ours.pem"));
    wait_until("both nodes are alive", || {
        let report: Value =
            serde_json::from_slice(&status.output().unwrap().stdout).unwrap_or_default();
        (0..2).all(|n| report["nodes"][n]["alive"] == true)
    });
}
