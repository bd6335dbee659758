//! Siblings and origins by DNS name. nss_wrapper resolves names from the test's hosts file.

use std::fs::{self, File};
use std::time::{Duration, UNIX_EPOCH};

use tempfile::TempDir;

use crate::harness::*;

/// A hosts file with the addresses of `nodes.localhost`.
struct HostsFile(TempDir);

impl HostsFile {
    fn write_addresses(&self, numbers: &[u8], serial: u64) {
        let temporary_path = self.0.path().join("draft");
        let lines: Vec<_> =
            numbers.iter().map(|n| format!("127.0.0.{n} nodes.localhost\n")).collect();
        fs::write(&temporary_path, lines.concat()).unwrap();
        // nss_wrapper rereads the file when its modification time changes by a whole second.
        File::open(&temporary_path)
            .unwrap()
            .set_modified(UNIX_EPOCH + Duration::from_secs(serial))
            .unwrap();
        fs::rename(temporary_path, self.0.path().join("hosts")).unwrap();
    }

    fn configure_node(&self, setup: Setup) -> Setup {
        let file = self.0.path().join("hosts");
        setup.preload_library("libnss_wrapper.so").env_var("NSS_WRAPPER_HOSTS", file.display())
    }
}

#[test]
fn detects_origin_address_change_with_active_connections() {
    let (port, hosts, clock) =
        (Port::reserve(), HostsFile(TempDir::new().unwrap()), FakeClock::with_offset(0));
    let [old, new] = [2, 3].map(|host| Origin::start_on_port(port.with_loopback_host(host)));
    [&old, &new].iter().for_each(|origin| origin.serve_all_paths(100));
    hosts.write_addresses(&[2], 1);
    let setup = Setup::new(&format!("http://nodes.localhost:{}", port.address().port()));
    let node = clock.fake_all_clocks(hosts.configure_node(setup)).start();
    node.get("/first.m4s").assert_status(200);

    hosts.write_addresses(&[3], 2);
    for second in (5..=70).step_by(5) {
        clock.set_offset(second);
        node.get(&format!("/{second}.m4s")).assert_status(200);
    }

    old.assert_request_count("/20.m4s", 1);
    new.assert_request_count("/65.m4s", 1);
    new.assert_request_count("/70.m4s", 1);
}

#[test]
fn adds_dns_discovered_node_to_plan() {
    let (origin, port, hosts) =
        (Origin::start(), Port::reserve(), HostsFile(TempDir::new().unwrap()));
    let port = port.address().port();
    let start = |number: u8| {
        hosts
            .configure_node(Setup::new(&origin.url()))
            .with_secret()
            .flag("--node", format!("n{number}"))
            .flag("--window", "500ms")
            .flag("--admin-listen", format!("127.0.0.{number}:{port}"))
            .flag("--peer-dns", format!("http://nodes.localhost:{port}"))
            .set("peer_dns_interval", "200ms")
            .start()
    };
    let placement = |number: u8| -> PlacementReport {
        let mut admin = Connection::open(([127, 0, 0, number], port).into()).unwrap();
        serde_json::from_slice(&admin.send(&get("/admin/placement")).unwrap().body).unwrap()
    };
    let await_shared_plan = |numbers: &[u8]| {
        wait_until("just these nodes share one plan", || {
            let placements: Vec<_> = numbers.iter().map(|number| placement(*number)).collect();
            placements.iter().all(|view| {
                view.digest == placements[0].digest
                    && view.nodes.len() == numbers.len()
                    && view.nodes.iter().all(|node| node.alive && node.planned_bytes > 0)
            })
        });
    };

    hosts.write_addresses(&[2, 3], 1);
    let (first, _second) = (start(2), start(3));
    let titles = Title::publish_catalog(&origin, 4, 9000);
    for title in &titles {
        title.start_playback(&mut first.connect());
    }
    await_shared_plan(&[2, 3]);
    origin.take_log();

    // As in Kubernetes, the DNS record is added only after the node has started.
    let new_node = start(4);
    hosts.write_addresses(&[2, 3, 4], 2);
    await_shared_plan(&[2, 3, 4]);
    for title in &titles {
        assert_ne!(title.start_playback(&mut new_node.connect()), Source::Origin);
    }
    origin.assert_no_requests();

    first.stop();
    hosts.write_addresses(&[3, 4], 3);
    await_shared_plan(&[3, 4]);
}
