//! Full and read-only disks on private file systems, and a sandbox that denies `openat2`.

use std::fs::File;
use std::io::Write;

use crate::harness::*;

const SEGMENT_BYTES: u64 = 50_000;

/// Consumes all free space on the disk of `node`, until the returned file is dropped.
pub fn fill_disk(node: &Node) -> File {
    let mut filler = tempfile::tempfile_in(node.data_dir()).unwrap();
    while filler.write_all(&[1; 4096]).is_ok() {}
    filler
}

/// Starts a node with no memory tier, on a tmpfs with `options`, so every hit is from disk.
fn start_disk_only_node(origin: &Origin, options: &str) -> Node {
    Setup::new(&origin.url()).capacity(256 * MIB).set("memory", 0).with_tmpfs(options).start()
}

fn fetch_unique_objects(origin: &Origin, node: &Node, count: usize) {
    let mut viewer = node.connect();
    for path in (0..count).map(|n| format!("/once-{n}.m4s")) {
        let body = origin.add_file(&path, SEGMENT_BYTES);
        viewer.send(&get(&path)).unwrap().assert_full_body(&body);
    }
    node.await_fills();
}

/// Asserts that a new title is cached on disk, by restarting `node`.
fn assert_caches_new_title(origin: &Origin, node: &Node) {
    let title = Title::new("/new", SEGMENT_BYTES).publish(origin);
    let (path, body) = title.segment(1);
    wait_until("the new title is on the disk", || {
        title.start_playback(&mut node.connect());
        node.await_fills();
        node.close_window();
        node.get_placement().find_unit(&title.id()).is_some_and(|unit| unit.held)
            && !disk::find_files_containing(&node.data_dir(), body.etag().as_bytes()).is_empty()
    });
    node.stop();
    node.start();
    node.get(&path).assert_full_body(&body).assert_source(Source::Store);
}

#[test]
fn caches_popular_titles_when_disk_is_low_on_bytes_or_inodes() {
    run_in_namespace(|| {
        for (options, usable_bytes) in
            [("size=8m", 8 * MIB), ("size=1g,nr_inodes=150", 150 * (SEGMENT_BYTES + 8 * KIB))]
        {
            let origin = Origin::start();
            let node = start_disk_only_node(&origin, options);
            fetch_unique_objects(&origin, &node, 400);

            wait_until("the capacity shrinks to the free space", || {
                node.get_metric("closer_store_capacity_bytes") < usable_bytes as f64
            });
            node.close_window();
            assert!(
                (usable_bytes / 2..usable_bytes)
                    .contains(&node.get_placement().nodes[0].planned_bytes)
            );
            let status =
                capture_stdout(&mut build_closer_command(&["status", "--node", &node.url()]));
            for output in [status, node.read_log()] {
                assert!(output.contains("data_dir can give"), "{output}");
            }
            assert_caches_new_title(&origin, &node);
        }
    });
}

#[test]
fn store_capacity_tracks_free_disk_space() {
    run_in_namespace(|| {
        let origin = Origin::start();
        let node = start_disk_only_node(&origin, "size=16m");
        fetch_unique_objects(&origin, &node, 100);
        let capacity = || node.get_metric("closer_store_capacity_bytes") as u64;

        let filler = fill_disk(&node);
        wait_until("the capacity has shrunk", || capacity() < 6 * MIB);
        assert_caches_new_title(&origin, &node);

        drop(filler);
        wait_until("the capacity has grown", || capacity() > 15 * MIB);
    });
}

#[test]
fn fails_warm_command_on_full_or_read_only_disk() {
    run_in_namespace(|| {
        let origin = Origin::start();
        let title = Title::new("/premiere", MIB).publish(&origin);
        let small = start_disk_only_node(&origin, "size=2m");
        let read_only = start_disk_only_node(&origin, "size=64m");
        let mut remount = std::process::Command::new("mount");
        remount.args(["-o", "remount,ro"]).arg(read_only.data_dir());
        wait_until("the read-only remount succeeds", || remount.status().unwrap().success());

        for node in [&small, &read_only] {
            let run_command = |args: &[&str]| {
                build_closer_command(args).args(["--node", &node.url()]).output().unwrap()
            };
            for args in [&["warm", &title.id()][..], &["warm", "--whole", &title.id()]] {
                let warm = run_command(args);
                let output = String::from_utf8_lossy(&warm.stdout);
                assert!(!warm.status.success() && !output.contains("pinned for"), "{warm:?}");
            }
            let status = String::from_utf8(run_command(&["status"]).stdout).unwrap();
            assert!(!status.contains("mpd for another"), "{status}");
        }
    });
}

/// Denies `openat2` to this thread and its child processes, like systemd's `RestrictSUIDSGID=`.
#[allow(unsafe_code)]
fn deny_openat2() {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};

    let rule = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut rules = [
        rule(BPF_LD | BPF_ABS, 0, 0),
        rule(BPF_JMP | BPF_JEQ, 1, libc::SYS_openat2 as u32),
        rule(BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32),
        rule(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: rules.len() as u16, filter: rules.as_mut_ptr() };
    // SAFETY: the kernel only reads `program` and its rules, which outlive the call.
    let results = unsafe {
        [
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1u64, 0u64, 0u64, 0u64),
            libc::prctl(
                libc::PR_SET_SECCOMP,
                u64::from(libc::SECCOMP_MODE_FILTER),
                &raw const program,
            ),
        ]
    };
    assert_eq!(results, [0, 0]);
}

#[test]
fn serves_hits_and_logs_once_when_openat2_is_denied() {
    run_in_namespace(|| {
        let origin = Origin::start();
        let node = Setup::new(&origin.url()).start();
        fetch_unique_objects(&origin, &node, 5);
        node.stop();
        deny_openat2();

        node.start();
        origin.take_log();
        fetch_unique_objects(&origin, &node, 5);

        origin.assert_no_requests();
        assert_eq!(node.read_log().matches("refuses openat2").count(), 1);
    });
}
