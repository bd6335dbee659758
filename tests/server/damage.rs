//! Crashes, file corruption and disk write errors.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use crate::harness::disk::FileCorruption;
use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

both_ways!(
    treats_files_corrupted_before_startup_as_misses,
    treats_files_corrupted_at_runtime_as_misses,
    completes_response_when_file_is_truncated_during_send,
    serves_requests_when_disk_is_full,
);

const CORRUPTIONS: [FileCorruption; 7] = [
    FileCorruption::Flipped(50),
    FileCorruption::Flipped(0),
    FileCorruption::Flipped(100),
    FileCorruption::Deleted,
    FileCorruption::Truncated,
    FileCorruption::Emptied,
    FileCorruption::Unreadable,
];

fn disable_memory_cache(setup: Setup) -> Setup {
    setup.set("memory", 0)
}

/// Fetches a small and a large object through every node, and waits for them to be on disk.
fn fill_cache(edge: &Topology, round: usize) -> [(String, Body); 2] {
    let objects = [9000, MIB + 5000].map(|size| {
        let path = format!("/{round}-{size}.bin");
        let body = edge.origin.add_file(&path, size);
        edge.get(&path).assert_full_body(&body);
        (path, body)
    });
    wait_for_stable_value(|| {
        edge.nodes.iter().map(|node| disk::list_files(&node.data_dir())).collect::<Vec<_>>()
    });
    objects
}

#[track_caller]
fn assert_objects_served(edge: &Topology, objects: &[(String, Body)], corruption: FileCorruption) {
    for (path, body) in objects {
        let middle = body.size() / 2;
        let (range_response, full_response) =
            (edge.send(&get(path).range(middle - 3000, middle + 3000)), edge.get(path));
        assert!(
            range_response.is_range(body, middle - 3000, middle + 3000),
            "{corruption:?}: {range_response:?}"
        );
        assert!(full_response.is_full_body(body), "{corruption:?}: {full_response:?}");
    }
}

fn treats_files_corrupted_before_startup_as_misses(route: RequestRoute) {
    let edge = Topology::start_with(route, disable_memory_cache);
    for (round, corruption) in CORRUPTIONS.into_iter().enumerate() {
        let objects = fill_cache(&edge, round);
        edge.nodes.replan();
        for node in edge.nodes.iter() {
            node.kill();
            node.list_stored_files().iter().for_each(|file| _ = corruption.corrupt_file(file));
        }
        edge.nodes.iter().rev().for_each(Node::start);
        edge.origin.take_log();

        assert_objects_served(&edge, &objects, corruption);

        if matches!(corruption, FileCorruption::Flipped(50)) {
            assert!(edge.nodes.sum_metric("closer_store_damaged_total") > 0.0);
        }
        edge.origin.take_log();
        assert_objects_served(&edge, &objects, corruption);
        edge.origin.assert_no_requests();
    }
}

fn treats_files_corrupted_at_runtime_as_misses(route: RequestRoute) {
    let edge = Topology::start_with(route, disable_memory_cache);
    for (round, corruption) in CORRUPTIONS.into_iter().enumerate() {
        let objects = fill_cache(&edge, round);
        // Serve a hit first, so that the node has opened and verified the files.
        assert_objects_served(&edge, &objects, corruption);
        edge.nodes
            .iter()
            .flat_map(Node::list_stored_files)
            .for_each(|file| _ = corruption.corrupt_file(&file));

        assert_objects_served(&edge, &objects, corruption);
    }
}

fn completes_response_when_file_is_truncated_during_send(route: RequestRoute) {
    let edge = Topology::start_with(route, disable_memory_cache);
    // (path, size, has_validators): two single-block objects and one multi-block object.
    let kinds = [("/a.bin", 4 * MIB, true), ("/b.bin", 4 * MIB, false), ("/c.bin", 10 * MIB, true)];
    for (path, size, has_validators) in kinds {
        let adjust = |reply| if has_validators { reply } else { remove_validators(reply) };
        let body = edge.origin.add_file_with(path, size, adjust);
        edge.get(path).assert_full_body(&body);
        edge.nodes.await_fills();
        // The responses exceed the socket buffer, so the node stalls in the middle of a block.
        let mut viewer = edge.connect();
        (0..3).for_each(|_| viewer.write_request(&get(path)).unwrap());
        wait_for_stable_value(|| edge.get_metric(r#"closer_requests_total{source="store"}"#));

        for file in edge.list_stored_files() {
            FileCorruption::Emptied.corrupt_file(&file).ok();
        }

        viewer.receive("GET").unwrap().assert_full_body(&body).assert_source(Source::Store);
        (1..3).for_each(|_| _ = viewer.receive("GET").unwrap().assert_full_body(&body));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn isolates_socket_buffered_bytes_from_file_corruption() {
    let edge = Topology::start_with(RequestRoute::OneNode, disable_memory_cache);
    for (round, corruption) in
        [FileCorruption::Truncated, FileCorruption::Flipped(75)].into_iter().enumerate()
    {
        let path = format!("/{round}.bin");
        let body = edge.origin.add_file(&path, 300_000);
        edge.get(&path).assert_full_body(&body);
        edge.nodes.await_fills();
        let file = disk::list_files(&edge.data_dir().join("blocks")).pop().unwrap().0;
        let transfer = edge.begin_transfer(&get(&path));

        thread::scope(|scope| {
            scope.spawn(|| corruption.corrupt_file(&file).unwrap());
            // 300 ms lets `corrupt_file` complete, unless the node blocks the write.
            thread::sleep(Duration::from_millis(300));
            transfer.finish().assert_full_body(&body).assert_source(Source::Store);
        });

        edge.get(&path).assert_full_body(&body).assert_source(Source::Origin);
    }
}

fn remove_validators(reply: Reply) -> Reply {
    reply.without_header("ETag").without_header("Last-Modified")
}

#[test]
fn refetches_object_without_validators_when_block_is_missing() {
    let edge = Topology::start_with(RequestRoute::OneNode, disable_memory_cache);
    let body = edge.origin.add_file_with("/a.bin", 5 * MIB, remove_validators);
    edge.get("/a.bin").assert_full_body(&body);
    edge.nodes.await_fills();

    FileCorruption::Deleted.corrupt_file(&edge.list_stored_files()[1]).unwrap();

    edge.get("/a.bin").assert_full_body(&body);
}

#[test]
fn serves_requests_after_data_directory_is_deleted() {
    let edge = Topology::start_with(RequestRoute::OneNode, disable_memory_cache);
    let objects = fill_cache(&edge, 0);

    // Even root cannot create files under a regular file, so this also simulates a read-only disk.
    fs::remove_dir_all(edge.data_dir()).unwrap();
    fs::write(edge.data_dir(), "").unwrap();

    assert_objects_served(&edge, &objects, FileCorruption::Deleted);
    assert_objects_served(&edge, &fill_cache(&edge, 1), FileCorruption::Deleted);
    edge.nodes.replan();
    edge.stop();
}

fn serves_requests_when_disk_is_full(route: RequestRoute) {
    // A write beyond `ulimit -f` fails after a partial write, as on a full disk.
    let edge = Topology::start_with(route, |setup| {
        disable_memory_cache(setup).shell_prelude("trap '' XFSZ; ulimit -f 200")
    });
    edge.origin.set_handler("*", |request| Reply::ok(&Body::from_seed(request.path(), 2 * MIB)));

    let initial_store_bytes = edge.get_metric("closer_store_bytes");

    for _attempt in 0..2 {
        run_in_parallel(6, |viewer| {
            let path = format!("/{}.bin", viewer % 3);
            edge.get(&path).assert_full_body(&Body::from_seed(&path, 2 * MIB));
        });
    }

    edge.nodes.replan();
    assert!(edge.read_log().contains("WARN"), "no warning was logged");
    wait_until("no partial file is left, or counted", || {
        disk::measure_disk_usage(&edge.data_dir()) < 100_000
            && edge.get_metric("closer_store_bytes") < initial_store_bytes + 100_000.0
    });
}

#[test]
fn keeps_committed_objects_and_no_torn_writes_after_sigkill() {
    let edge = Topology::start_with(RequestRoute::OneNode, disable_memory_cache);
    let body = |path: &str| Body::from_seed(path, [700, 90_000, MIB + 300_000][path.len() % 3]);
    edge.origin.set_handler("*", move |request| Reply::ok(&body(request.path())));
    let path =
        |round: usize, index: usize| format!("/{round}/{index:02}{}.bin", "x".repeat(index % 3));
    let mut committed = Vec::new();
    for round in 0..4 {
        let committed_path = path(round, 90 + round);
        edge.get(&committed_path).assert_full_body(&body(&committed_path));
        wait_for_stable_value(|| disk::list_files(&edge.data_dir()));
        committed.push(committed_path);

        let started_count = AtomicUsize::new(0);
        run_in_parallel(5, |thread_index| {
            if thread_index == 0 {
                wait_until("fills are under way", || started_count.load(SeqCst) >= 5 + 3 * round);
                return edge.kill();
            }
            while let (index @ ..24, Ok(mut viewer)) =
                (started_count.fetch_add(1, SeqCst), Connection::open(edge.address()))
            {
                viewer.send(&get(&path(round, index))).ok();
            }
        });
        edge.start();

        edge.origin.take_log();
        committed.iter().for_each(|path| _ = edge.get(path).assert_full_body(&body(path)));
        edge.origin.assert_no_requests();
        for path in (0..started_count.into_inner().min(24)).map(|index| path(round, index)) {
            edge.get(&path).assert_full_body(&body(&path));
        }
    }
    wait_for_stable_value(|| disk::list_files(&edge.data_dir()));
    assert!(
        disk::measure_disk_usage(&edge.data_dir()) as f64 <= edge.get_metric("closer_store_bytes"),
        "disk usage exceeds closer_store_bytes"
    );
}

/// Creates 12 titles and plays title `n` `12 - n` times, so the least popular is the most recent.
fn create_ranked_titles(edge: &Topology) -> Vec<Title> {
    let titles = Title::publish_catalog(&edge.origin, 12, 60_000);
    let mut viewer = edge.connect();
    for round in 0..12 {
        titles[..=round].iter().for_each(|title| _ = title.start_playback(&mut viewer));
    }
    edge.nodes.replan();
    wait_for_stable_value(|| disk::list_files(&edge.data_dir()));
    titles
}

#[test]
fn persists_popularity_across_sigkill() {
    let edge = Topology::start_with(RequestRoute::OneNode, disable_memory_cache);
    create_ranked_titles(&edge);
    let get_ranking = || {
        edge.get_placement().units.into_iter().map(|unit| (unit.id, unit.held)).collect::<Vec<_>>()
    };
    let before = get_ranking();

    edge.kill();
    edge.origin.take_log();
    edge.start();
    edge.nodes.replan();

    assert_eq!((before.len(), get_ranking()), (12, before));
    edge.origin.assert_no_requests();
}

#[test]
fn keeps_popular_titles_on_restart_with_lower_capacity() {
    let edge = Topology::start_with(RequestRoute::OneNode, disable_memory_cache);
    let titles = create_ranked_titles(&edge);

    edge.stop();
    edge.reconfigure(|setup| setup.capacity(MIB));
    edge.start();

    assert!(disk::measure_disk_usage(&edge.data_dir()) <= MIB);
    edge.origin.take_log();
    titles[..3].iter().for_each(|title| _ = title.start_playback(&mut edge.connect()));
    edge.origin.assert_no_requests();
}

#[test]
fn rejects_unknown_data_directory_format_without_modifying_it() {
    let edge = Topology::start(RequestRoute::OneNode);
    fill_cache(&edge, 0);
    edge.stop();
    let format = fs::read_to_string(edge.format_file_path()).unwrap();
    fs::write(edge.format_file_path(), format.replace(|c: char| c.is_ascii_digit(), "9")).unwrap();
    let list_file_digests = || {
        let files = disk::list_files(&edge.data_dir()).into_iter();
        files
            .map(|(path, _)| (Body::from_bytes(fs::read(&path).unwrap()).etag(), path))
            .collect::<Vec<_>>()
    };
    let before = list_file_digests();

    let message = Setup::new(&edge.origin.url())
        .flag("--data-dir", edge.data_dir().display())
        .expect_start_failure();

    assert!(message.contains("format") && message.contains("--data-dir"), "{message}");
    assert_eq!(list_file_digests(), before);
}

#[test]
fn rejects_data_directory_with_unrelated_files_and_preserves_them() {
    let directory = tempfile::tempdir().unwrap();
    let unrelated_files = ["notes.txt", "00/photo.jpg", "objects/00/list", "tmp/draft"]
        .map(|name| directory.path().join(name));
    for file in &unrelated_files {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, "precious").unwrap();
    }

    let message = Setup::new(&Port::reserve().url())
        .flag("--data-dir", directory.path().display())
        .expect_start_failure();

    assert!(message.contains("--data-dir"), "{message}");
    assert_eq!(
        disk::find_files_containing(directory.path(), b"precious").len(),
        unrelated_files.len()
    );
}
