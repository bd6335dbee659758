//! Siblings that are killed, suspended, misconfigured or unreachable.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;
use crate::topology::{DOMINANT_CAPACITY_BYTES, RequestRoute, Topology};

fn with_short_timeout(setup: Setup) -> Setup {
    setup.set("limits.sibling_timeout", "1s")
}

const FILE_BYTES: u64 = 20_000;

/// Fetches and verifies one of the files of `origin.serve_all_paths(FILE_BYTES)`.
#[track_caller]
fn fetch_and_verify_file(node: &Node, path: &str) -> Response {
    let response = node.get(path);
    response.assert_full_body(&Body::from_seed(path, FILE_BYTES));
    response
}

#[test]
fn serves_all_requests_on_node_crash_and_restores_its_store() {
    let origin = Origin::start();
    let held = Title::publish_catalog(&origin, 9, 100_000);
    let cluster =
        Cluster::start(3, &Setup::new(&origin.url()).set("memory", 0).capacity(512 * MIB));
    for (index, title) in held.iter().enumerate() {
        title.start_playback(&mut cluster[index % 3].connect());
    }
    cluster.replan();
    let units = cluster[2].get_placement().units.into_iter().filter(|unit| unit.held);
    let ids: Vec<_> = units.map(|unit| unit.id).collect();
    assert_eq!(ids.len(), held.len(), "{ids:?}");

    // Each playback start uses a new title, so a third of them are routed to the killed node.
    let starts = AtomicUsize::new(0);
    run_in_parallel(5, |thread_index| {
        if thread_index == 4 {
            wait_until("the load is under way", || starts.load(SeqCst) >= 24);
            return cluster[2].kill();
        }
        let (mut viewer, mut starts_after_kill) = (cluster[thread_index % 2].connect(), 0);
        while starts_after_kill < 8 {
            let title =
                Title::new(&format!("/new-{thread_index}-{}", starts.load(SeqCst)), 100_000);
            title
                .publish_with_hook(&origin, |reply| reply.with_rate(4 * MIB))
                .start_playback(&mut viewer);
            starts.fetch_add(1, SeqCst);
            starts_after_kill += usize::from(!cluster[2].is_running());
        }
    });
    println!(
        "{} starts of 5 requests each, none failed; the node held {} titles",
        starts.into_inner(),
        held.len()
    );

    // With its siblings stopped too, only the node's own store can avoid an origin fetch.
    cluster[..2].iter().for_each(Node::kill);
    origin.take_log();
    cluster[2].start();
    for title in held {
        assert_eq!(title.fetch_opening(&mut cluster[2].connect()), Source::Store);
    }
    origin.assert_no_requests();
}

#[test]
fn avoids_deadlock_when_nodes_disagree_on_home() {
    // The nodes' `[[units]]` rules give each object different unit IDs, so for about 25% of
    // objects each node selects the other as the home.
    let origin = Origin::start();
    let build_setup = |name: &str| {
        let setup = Setup::new(&origin.url()).set("limits.sibling_timeout", "1h");
        setup.config(&format!("[[units]]\npattern = '^/(.*)'\nunit = '{name}-${{1}}'"))
    };
    let cluster = Cluster::from_setups(vec![build_setup("left"), build_setup("right")]);
    let head_barrier = OriginBarrier::default();
    let mut viewers = Vec::new();
    for index in 0..40 {
        let path = format!("/{index}.m4s");
        let body = origin.add_file_with(&path, 9000, |reply| reply.blocked_by(&head_barrier));
        viewers.push((
            body,
            [cluster[0].write_request(&get(&path)), cluster[1].write_request(&get(&path))],
        ));
    }
    head_barrier.await_arrivals(40);
    head_barrier.open();

    let mut mutual_forward_count = 0;
    for (body, pair) in viewers {
        let was_forwarded = pair.map(|mut viewer| {
            viewer
                .receive("GET")
                .unwrap()
                .assert_full_body(&body)
                .header("Cache-Status")
                .contains(',')
        });
        mutual_forward_count += usize::from(was_forwarded == [true, true]);
    }
    assert!(mutual_forward_count > 0, "no object was forwarded by both nodes");
}

#[test]
fn sibling_refetches_deleted_copy_and_remains_healthy() {
    let edge = Topology::start_with(RequestRoute::Sibling, |setup| {
        setup.capacity(100_000).set("memory", 0)
    });
    let title = Title::new("/film", 200_000).publish(&edge.origin);
    title.start_playback(&mut edge.connect());
    edge.nodes.replan();
    assert_eq!(edge.get_placement().find_unit(&title.id()).unwrap().nodes, ["b"]);

    let (path, body) = title.segment(1);
    for file in disk::find_files_containing(&edge.home().data_dir(), path.as_bytes()) {
        fs::remove_file(file).unwrap();
    }

    let response = edge.get(&path);
    response.assert_full_body(&body).assert_source(Source::Origin);
    assert!(response.header("Cache-Status").starts_with("b;"), "{response:?}");
    title.start_playback(&mut edge.connect());
    assert_eq!(edge.get_metric("closer_siblings_alive"), 1.0);
}

#[test]
fn skips_suspended_sibling_after_timeouts() {
    let origin = Origin::start();
    origin.serve_all_paths(FILE_BYTES);
    let setup = with_short_timeout(Setup::new(&origin.url()));
    let cluster =
        Cluster::with_relays(vec![setup.clone(), setup.capacity(DOMINANT_CAPACITY_BYTES)]);

    cluster[1].send_signal(Signal::STOP);

    (0..30).for_each(|index| {
        drop(fetch_and_verify_file(&cluster[0], &format!("/during-{index}.m4s")))
    });
    let attempt_count = cluster.relay(0, 1).captured_text().matches("/during-").count();
    assert!(attempt_count <= 3, "{attempt_count} requests waited for the suspended sibling");
    cluster[0].await_metric("closer_siblings_alive", 0);
    assert!(!cluster[0].get_placement().nodes.iter().any(|node| node.name == "b" && node.alive));

    cluster[1].send_signal(Signal::CONT);
    let mut attempts = 0..;
    wait_until("the sibling is used again", || {
        let response =
            fetch_and_verify_file(&cluster[0], &format!("/after-{}.m4s", attempts.next().unwrap()));
        response.header("Cache-Status").starts_with("b;")
    });
}

#[test]
fn resumes_body_from_origin_when_sibling_is_killed_or_suspended() {
    for (signal, supports_ranges) in
        [(Signal::KILL, true), (Signal::KILL, false), (Signal::STOP, true)]
    {
        let edge = Topology::start_with(RequestRoute::Sibling, |setup| {
            if signal == Signal::STOP { with_short_timeout(setup) } else { setup }
        });
        let body = Body::from_seed("film", 3 * MIB);
        let reply =
            if supports_ranges { Reply::ok(&body) } else { Reply::ok(&body).ignoring_ranges() };
        edge.origin
            .set_reply("/a.bin", reply.clone().blocked_at(MIB + 1000, &OriginBarrier::default()));
        let mut transfer = edge.begin_transfer(&get("/a.bin"));
        transfer.await_bytes(MIB + 1000);
        edge.origin.set_reply("/a.bin", reply);

        edge.home().send_signal(signal);

        transfer.finish().assert_full_body(&body);
        let resumed = edge.origin.get_exchanges("/a.bin").pop().unwrap();
        assert!(resumed.byte_range.start >= MIB || !supports_ranges, "{resumed:?}");
    }
}

#[test]
fn does_not_resume_body_from_different_version() {
    for has_validator in [true, false] {
        let edge = Topology::start(RequestRoute::Sibling);
        let reply = |body| {
            if has_validator {
                Reply::ok(body).ignoring_if_range()
            } else {
                Reply::ok(body).without_header("ETag")
            }
        };
        let (old, new) = (Body::from_seed("old", 500_000), Body::from_seed("new", 500_000));
        edge.origin.set_reply("/a.bin", reply(&old).blocked_at(200_000, &OriginBarrier::default()));
        let mut transfer = edge.begin_transfer(&get("/a.bin"));
        transfer.await_bytes(200_000);
        edge.origin.set_reply("/a.bin", reply(&new));

        edge.home().kill();

        let response = transfer.finish();
        assert!(
            response.end == BodyEnd::Truncated && old.has_bytes_at(0, &response.body),
            "{response:?}"
        );
        edge.get("/a.bin").assert_full_body(&new);
    }
}

#[test]
fn does_not_mark_sibling_down_for_slow_origin() {
    let edge = Topology::start_with(RequestRoute::Sibling, with_short_timeout);
    let body = edge
        .origin
        .add_file_with("/a.m4s", 9000, |reply| reply.with_latency(Duration::from_millis(2500)));

    edge.get("/a.m4s").assert_full_body(&body);

    edge.origin.assert_request_count("/a.m4s", 1);
    assert_eq!(edge.get_metric("closer_siblings_alive"), 1.0);
}

#[test]
fn serves_requests_during_partition_and_reconverges_plans() {
    let origin = Origin::start();
    origin.serve_all_paths(FILE_BYTES);
    let cluster = Cluster::with_relays(vec![with_short_timeout(Setup::new(&origin.url())); 3]);
    let faults: [(&[(usize, usize)], LinkState); 3] = [
        (&[(0, 1)], LinkState::Blackholed),
        (&[(0, 2), (2, 0), (1, 2), (2, 1)], LinkState::Closed),
        (&[(0, 1), (1, 0)], LinkState::Slow(Duration::from_millis(30))),
    ];
    for (round, (directions, link)) in faults.into_iter().enumerate() {
        directions.iter().for_each(|(from, to)| cluster.relay(*from, *to).set_link(link));

        run_in_parallel(3, |node| {
            (0..12).for_each(|index| {
                drop(fetch_and_verify_file(&cluster[node], &format!("/{round}/{index}.m4s")))
            });
            cluster[node].close_window();
        });

        directions
            .iter()
            .for_each(|(from, to)| cluster.relay(*from, *to).set_link(LinkState::Healthy));
        cluster.await_membership();
        cluster.replan();
        cluster.replan();
        cluster.assert_same_plan();
    }
}

#[test]
fn serves_all_requests_with_flapping_sibling() {
    let origin = Origin::start();
    origin.serve_all_paths(FILE_BYTES);
    let cluster = Cluster::start(2, &Setup::new(&origin.url()).flag("--window", "300ms"));
    let done = AtomicBool::new(false);

    run_in_parallel(3, |thread_index| {
        if thread_index == 0 {
            let _done_guard = SetFlagOnDrop(&done);
            for _ in 0..5 {
                cluster[1].kill();
                cluster[1].start();
                cluster.await_membership();
            }
            return;
        }
        for index in (0..20_000).take_while(|_| !done.load(SeqCst)) {
            fetch_and_verify_file(&cluster[0], &format!("/{thread_index}/{index}.m4s"));
        }
    });
}

#[test]
fn excludes_node_with_wrong_secret_and_logs_on_all_nodes() {
    let origin = Origin::start();
    origin.serve_all_paths(FILE_BYTES);
    let setup = Setup::new(&origin.url());
    let wrong_secret_setup = setup.clone().set("cluster_secret", "not-the-secret-of-the-others");
    let cluster = Cluster::spawn_nodes(vec![setup.clone(), setup, wrong_secret_setup], false);

    for (node, siblings) in cluster.iter().zip([1, 1, 0]) {
        node.await_metric("closer_siblings_alive", siblings);
        (0..10).for_each(|index| drop(fetch_and_verify_file(node, &format!("/{index}.m4s"))));
        wait_until("the log names the cause", || node.read_log().contains("secret"));
        assert!(!node.read_log().contains(SECRET) && !node.read_log().contains("not-the-secret"));
    }
    origin.assert_request_count("/0.m4s", 2);
}

#[test]
fn serves_requests_and_reports_setting_mismatch_between_nodes() {
    let origin = Origin::start();
    let setup = Setup::new(&origin.url());
    let cluster = Cluster::from_setups(vec![setup.clone(), setup.flag("--opening", "4s")]);
    let title = Title::new("/film", 9000).publish(&origin);
    for node in cluster.iter() {
        title.start_playback(&mut node.connect());
    }

    cluster.replan();

    for node in cluster.iter() {
        title.start_playback(&mut node.connect());
        wait_until("the log names the setting", || {
            node.read_log().lines().any(|line| line.contains("WARN") && line.contains("opening"))
        });
        let other = node.get_placement().nodes.into_iter().find(|other| other.name != node.name());
        assert_eq!(other.unwrap().different_settings, ["opening"]);
    }
}
