//! Crash safety of the data directory migration from format 1.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::builds::BuildVersion;
use crate::harness::*;

const OBJECT_COUNT: usize = 500;
const KILL_COUNT: usize = 100;

fn list_block_files(node: &Node) -> Vec<PathBuf> {
    disk::list_files(&node.data_dir().join("blocks")).into_iter().map(|(path, _)| path).collect()
}

/// Restores `saved` by hard links, so that each file keeps its inode unless it is copied.
fn restore_data_dir(saved: &Path, node: &Node) {
    fs::remove_dir_all(node.data_dir()).ok();
    for (file, _) in disk::list_files(saved) {
        let new = node.data_dir().join(file.strip_prefix(saved).unwrap());
        fs::create_dir_all(new.parent().unwrap()).unwrap();
        match new == node.format_file_path() {
            true => drop(fs::copy(file, new).unwrap()),
            false => fs::hard_link(file, new).unwrap(),
        }
    }
}

#[test]
fn recovers_all_objects_after_kill_during_migration() {
    let origin = Origin::start();
    origin.serve_all_paths(500);
    let node = BuildVersion::Format1.to_setup(&origin).capacity(256 * MIB).start();
    let fetch_all = || {
        let mut viewer = node.connect();
        for path in (0..OBJECT_COUNT).map(|n| format!("/{n}.jpg")) {
            viewer.send(&get(&path)).unwrap().assert_full_body(&Body::from_seed(&path, 500));
        }
    };
    fetch_all();
    wait_until("all objects are on disk", || list_block_files(&node).len() == OBJECT_COUNT);
    node.stop();
    let inodes = || {
        let mut inodes =
            Vec::from_iter(list_block_files(&node).iter().map(|it| it.metadata().unwrap().ino()));
        inodes.sort_unstable();
        inodes
    };
    let (format_1_files, original_inodes, saved) =
        (list_block_files(&node), inodes(), node.file_path("saved"));
    fs::rename(node.data_dir(), &saved).unwrap();
    node.reconfigure(|setup| setup.binary_path(BuildVersion::Current.path()));
    origin.take_log();

    let (mut random, mut interrupted_count) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..20 * KILL_COUNT {
        restore_data_dir(&saved, &node);
        let (trigger_file, start_time) =
            (&format_1_files[random.usize(..OBJECT_COUNT)], Instant::now());
        node.spawn();
        while trigger_file.exists() {
            assert!(start_time.elapsed() < WAIT_TIMEOUT, "{trigger_file:?} did not move");
        }
        node.kill();
        // On a loaded machine, the kill may arrive after the migration has finished.
        if !format_1_files.iter().any(|file| file.exists()) {
            continue;
        }
        assert_eq!(inodes(), original_inodes, "a file was lost or copied");

        node.start();
        fetch_all();
        origin.assert_no_requests();
        assert!(!format_1_files.iter().any(|file| file.exists()));
        node.kill();
        interrupted_count += 1;
        if interrupted_count == KILL_COUNT {
            break;
        }
    }
    assert_eq!(interrupted_count, KILL_COUNT);

    node.reconfigure(|setup| setup.binary_path(BuildVersion::Format1.path()));
    node.spawn();
    assert!(!node.await_exit().success() && node.read_log().contains("format 2"));
    assert_eq!(inodes(), original_inodes);
}
