use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::{assert_matches, fs};

use bytes::Bytes;
use proptest::prelude::*;

use super::snapshot_state::MIN_SNAPSHOT_BLOCKS;
use super::*;
use crate::http::{Head, RangeSpec};
use crate::metrics::Metrics;

fn open_store(path: &Path, capacity: u64) -> Arc<Store> {
    let limits = StoreLimits { capacity, memory: 0, open_files: 8, variants: 2 };
    let store = Store::open(path, &limits, Metrics::new().store).unwrap();
    store.set_capacity(capacity);
    Arc::new(store)
}

fn build_head(name: &str, version: u64, length: u64) -> Arc<Head> {
    let mut head = Head::new_for_test(name, length, &[("etag", &format!("\"{version}\""))]);
    head.freshness.timing.validated += version;
    Arc::new(head)
}

/// Bytes derived from the object's key, its version and their offsets.
fn build_body(head: &Head, span: &Span) -> Bytes {
    let seed = head.key.0 ^ head.version.id;
    span.clone().map(|at| ((at ^ seed) % 251) as u8).collect()
}

fn put_span(store: &Store, head: &Arc<Head>, span: Span, tier: StorageTier) {
    let chunks = vec![build_body(head, &span)];
    let (head, cancelled) = (head.clone(), Arc::default());
    store.put_commit_blocking(BlockWrite { head, span, chunks, tier, cancelled });
}

async fn read_span(store: &Arc<Store>, head: &Head, span: Span) -> Option<Bytes> {
    store.read(head, &span).await?.read().ok()
}

/// Asserts that `span` is stored in one block, with the expected bytes.
async fn assert_stored(store: &Arc<Store>, head: &Head, span: Span) {
    assert_eq!(read_span(store, head, span.clone()).await, Some(build_body(head, &span)));
}

fn list_files(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { list_files(&path) } else { vec![path] }).collect()
}

#[tokio::test]
async fn persists_blocks_and_revalidations_across_restart() {
    let directory = tempfile::tempdir().unwrap();
    let first = build_head("/a", 1, 200_000);
    let mut later = Head::clone(&first);
    later.freshness.timing.validated += 5;
    later.freshness.expires = u64::MAX;
    let store = open_store(directory.path(), 1 << 20);
    put_span(&store, &first, 100_000..200_000, StorageTier::Disk);
    store.refresh_head(Arc::new(later.clone())).await;
    drop(store);

    let store = open_store(directory.path(), 1 << 20);
    let found = store.find_object(first.key, RangeSpec::Suffix(10), |_| true).await.unwrap();
    assert_eq!((&*found.head, found.span), (&later, Some(199_990..200_000)));
    assert_eq!(store.find_gap(&first, &(0..200_000)), 0..100_000);
    assert_stored(&store, &first, 150_000..200_000).await;
}

#[tokio::test]
async fn treats_file_corrupted_while_open_as_miss() {
    let directory = tempfile::tempdir().unwrap();
    let (store, head) = (open_store(directory.path(), 1 << 20), build_head("/a", 1, 100_000));
    put_span(&store, &head, 0..100_000, StorageTier::Disk);
    assert!(read_span(&store, &head, 0..10).await.is_some());
    // File timestamps have a granularity of up to 10 ms.
    std::thread::sleep(std::time::Duration::from_millis(20));
    let path = &list_files(&directory.path().join("blocks"))[0];
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(b"damage", 90_000).unwrap();
    assert_eq!(read_span(&store, &head, 0..10).await, None);
    assert_eq!((store.metrics.damaged.get(), store.index.lock().block_count), (1, 0));
}

#[tokio::test]
async fn evicts_unclaimed_bytes_of_partly_claimed_block() {
    let directory = tempfile::tempdir().unwrap();
    let (store, movie) = (open_store(directory.path(), 1 << 20), build_head("/film", 1, 600_000));
    put_span(&store, &movie, 0..600_000, StorageTier::Disk);
    store.set_claims(1, &[(movie.key, 0..100_000)]);
    let files_before = list_files(directory.path());
    store.schedule_claimed_writes(&[(movie.key, 0..100_000)]);
    assert!(store.ensure_span_on_disk(movie.key, 0..100_000).await);
    assert_eq!(list_files(directory.path()), files_before);

    let other = build_head("/other", 1, 800_000);
    put_span(&store, &other, 0..800_000, StorageTier::Disk);
    assert_eq!(store.find_gap(&other, &(0..800_000)), 0..0);
    assert_eq!(
        read_span(&store, &movie, 0..600_000).await,
        Some(build_body(&movie, &(0..100_000)))
    );
}

#[tokio::test]
async fn trims_blocks_and_keeps_claimed_bytes_when_capacity_shrinks() {
    let directory = tempfile::tempdir().unwrap();
    let store = open_store(directory.path(), 8 << 20);
    let heads = Vec::from_iter((0..10).map(|index| build_head(&format!("/{index}"), 1, 600_000)));
    let claimed_spans = [0..40_000, 300_000..340_000];
    for (unit, head) in heads.iter().enumerate() {
        put_span(&store, head, 0..600_000, StorageTier::Disk);
        store.set_claims(unit as u64, &claimed_spans.clone().map(|span| (head.key, span)));
    }

    store.set_capacity(1 << 20);

    let sizes = list_files(directory.path()).into_iter().map(|file| file.metadata().unwrap().len());
    assert!(sizes.sum::<u64>() <= 1 << 20);
    drop(store);
    let store = open_store(directory.path(), 1 << 20);
    for head in &heads {
        for span in &claimed_spans {
            assert_stored(&store, head, span.clone()).await;
        }
    }
}

#[test]
fn rejects_locked_foreign_or_unknown_format_directory() {
    let open_error = |path: &Path| {
        let limits = StoreLimits { capacity: 1 << 20, memory: 0, open_files: 8, variants: 2 };
        Store::open(path, &limits, Metrics::new().store).err()
    };
    let directory = tempfile::tempdir().unwrap();
    let store = open_store(directory.path(), 1 << 20);
    assert_matches!(open_error(directory.path()), Some(DataDirError::InUse(_)));
    drop(store);

    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("thesis.tex"), "mine").unwrap();
    assert_matches!(open_error(directory.path()), Some(DataDirError::ForeignFile(..)));
    fs::write(directory.path().join("format"), "closer data directory, format 12\n").unwrap();
    assert_matches!(open_error(directory.path()), Some(DataDirError::UnknownFormat(..)));
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 2);
}

#[derive(Clone, Debug)]
enum StoreOperation {
    Put { object: usize, first: u64, count: u64, tier: StorageTier },
    Change(usize),
    Claim(usize),
    Release(usize),
    Remove(usize),
    Save(usize),
}

fn generate_operation() -> impl Strategy<Value = StoreOperation> {
    use StorageTier::{Discard, Disk, Memory};
    let tier = prop::sample::select(vec![Disk, Disk, Memory, Discard]);
    prop_oneof![
        6 => (0..4usize, 0..6u64, 1..5u64, tier).prop_map(|(object, first, count, tier)| StoreOperation::Put { object, first, count, tier }),
        1 => (0..4usize).prop_map(StoreOperation::Change),
        2 => (0..4usize).prop_map(StoreOperation::Claim),
        1 => (0..4usize).prop_map(StoreOperation::Release),
        1 => (0..4usize).prop_map(StoreOperation::Remove),
        1 => (0..9000usize).prop_map(StoreOperation::Save),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, ..crate::http::build_seeded_proptest_config() })]

    #[test]
    fn tracks_disk_usage_and_never_evicts_claimed_bytes(operations in prop::collection::vec(generate_operation(), 1..40)) {
        const CAPACITY: u64 = 160_000;
        const STRIDE: u64 = 9000;
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let directory = tempfile::tempdir().unwrap();
        let store = open_store(directory.path(), CAPACITY);
        let mut heads: Vec<_> = (0..4).map(|n| build_head(&format!("/{n}"), 0, 10 * STRIDE)).collect();
        let mut claimed = [false; 4];
        let on_disk = |head: &Head, at: u64| {
            let index = store.index.lock();
            index.get_object(head).is_some_and(|o| o.blocks.iter().any(|b| b.pages > 0 && b.span().contains(&at)))
        };
        for (number, operation) in operations.into_iter().enumerate() {
            let modified_object = match operation {
                StoreOperation::Put { object, .. } | StoreOperation::Change(object) | StoreOperation::Remove(object) | StoreOperation::Release(object) => Some(object),
                StoreOperation::Claim(_) | StoreOperation::Save(_) => None,
            };
            let protected: Vec<_> = (0..4).filter(|&n| claimed[n] && Some(n) != modified_object && on_disk(&heads[n], 0)).collect();
            match operation {
                StoreOperation::Put { object, first, count, tier } => put_span(&store, &heads[object], first * STRIDE..(first + count) * STRIDE, tier),
                StoreOperation::Change(n) => heads[n] = build_head(&format!("/{n}"), number as u64 + 1, 10 * STRIDE),
                StoreOperation::Claim(n) => { store.set_claims(n as u64, &[(heads[n].key, 0..STRIDE)]); claimed[n] = true }
                StoreOperation::Release(n) => { store.release_claims(n as u64); claimed[n] = false }
                StoreOperation::Remove(n) => drop(runtime.block_on(store.remove(heads[n].key, None))),
                StoreOperation::Save(size) => _ = store.save_state("test", &vec![0; size]),
            }
            let sizes = list_files(directory.path()).into_iter().filter(|file| !file.ends_with("format"));
            let pages: u64 = sizes.map(|file| file.metadata().unwrap().len().next_multiple_of(PAGE_BYTES)).sum();
            let usage = store.quota.lock().usage;
            prop_assert_eq!((usage.bytes, usage.files), (pages, list_files(directory.path()).len() as u64 - 1));
            prop_assert!(pages + compute_overhead(CAPACITY) <= CAPACITY);
            prop_assert!(protected.into_iter().all(|n| on_disk(&heads[n], 0)));
        }
        for head in &heads {
            for run in store.list_stored_ranges(head, &(0..10 * STRIDE), 10) {
                let bytes = runtime.block_on(read_span(&store, head, run.clone())).unwrap();
                prop_assert_eq!(&bytes, &build_body(head, &(run.start..run.start + bytes.len() as u64)));
            }
        }
    }
}

#[tokio::test]
async fn serves_small_object_scan_without_evicting_memory_tier() {
    let directory = tempfile::tempdir().unwrap();
    let store = open_store(directory.path(), 8 << 20);
    let heads: Vec<_> = (0..100).map(|n| build_head(&format!("/{n}"), 1, 30_000)).collect();
    heads.iter().for_each(|head| put_span(&store, head, 0..30_000, StorageTier::Disk));
    let is_in_memory = |head: &Head| store.index.lock().get_object(head).unwrap().head.is_some();
    // Without non-blocking open and read, a lookup cannot bypass the memory tier.
    let can_bypass = store
        .directory
        .try_open_block(1)
        .is_ok_and(|file| file::BlockFile::from_file(file, file::ReadMode::PageCache).is_ok());

    for head in &heads {
        let found = store.find_object(head.key, RangeSpec::Suffix(10), |_| true).await.unwrap();
        assert_eq!(&found.head, head);
        assert_eq!(found.first.unwrap().read().ok(), Some(build_body(head, &(29_990..30_000))));
    }

    assert_eq!((is_in_memory(&heads[0]), is_in_memory(&heads[99])), (can_bypass, !can_bypass));
    store.find_object(heads[99].key, RangeSpec::Whole, |_| true).await.unwrap();
    assert!(is_in_memory(&heads[99]));
}

#[tokio::test]
async fn loads_index_from_snapshot_despite_corrupt_or_missing_files() {
    let directory = tempfile::tempdir().unwrap();
    let store = open_store(directory.path(), 8 << 20);
    let heads: Vec<_> =
        (0..=MIN_SNAPSHOT_BLOCKS).map(|n| build_head(&format!("/{n}"), 1, 10)).collect();
    let (unlisted, listed) = heads.split_last().unwrap();
    listed.iter().for_each(|head| put_span(&store, head, 0..10, StorageTier::Disk));
    assert!(store.save_snapshot(1 << 20) > 0);
    fs::write(store.directory.block_path(1), "damage").unwrap();
    fs::remove_file(store.directory.block_path(listed.len() as u64)).unwrap();
    drop(store);
    // The snapshot's highest block id no longer has a file, and must not be reused.
    put_span(&open_store(directory.path(), 8 << 20), unlisted, 0..10, StorageTier::Disk);

    let store = open_store(directory.path(), 8 << 20);

    assert_eq!((store.metrics.damaged.get(), store.index.lock().block_count), (0, listed.len()));
    for (at, head) in heads.iter().enumerate() {
        let found = store.find_object(head.key, RangeSpec::Whole, |_| true).await;
        let found = found.and_then(|found| found.first?.read().ok());
        let is_lost = at == 0 || at == listed.len() - 1;
        assert_eq!(found, (!is_lost).then(|| build_body(head, &(0..10))), "{at}");
    }
    assert_eq!(store.metrics.damaged.get(), 1);
}

#[test]
fn appends_snapshot_parts_and_rewrites_when_mostly_obsolete() {
    let directory = tempfile::tempdir().unwrap();
    let store = open_store(directory.path(), 64 << 20);
    let write_batch = |round: usize| {
        let names = (0..MIN_SNAPSHOT_BLOCKS).map(|n| format!("/{round}/{n}"));
        names
            .for_each(|name| put_span(&store, &build_head(&name, 1, 10), 0..10, StorageTier::Disk));
        store.save_snapshot(1 << 20);
        store.list_snapshot_parts().len()
    };
    assert_eq!([write_batch(0), write_batch(1)], [1, 2]);
    store.remove_matching_objects(|_, _| true);
    assert_eq!([write_batch(2), write_batch(3)], [1, 2]);
    drop(store);

    let store = open_store(directory.path(), 64 << 20);
    assert_eq!(store.index.lock().block_count, 2 * MIN_SNAPSHOT_BLOCKS);
    assert!(store.snapshot_state.lock().unlisted_blocks().is_empty());
}

#[tokio::test]
async fn migrates_files_on_directory_count_change_and_serves_unmoved_files() {
    let directory = tempfile::tempdir().unwrap();
    let heads: Vec<_> = (0..200).map(|n| build_head(&format!("/{n}"), 1, 10)).collect();
    let store = open_store(directory.path(), 1 << 20);
    heads.iter().for_each(|head| put_span(&store, head, 0..10, StorageTier::Disk));
    drop(store);
    fs::write(directory.path().join("blocks/01"), "in the way").unwrap();

    for (capacity, entries) in [(1 << 30, 4 + 64), (1 << 20, 1 + 200)] {
        let store = open_store(directory.path(), capacity);
        assert_eq!(fs::read_dir(directory.path().join("blocks")).unwrap().count(), entries);
        for head in &heads {
            assert_stored(&store, head, 0..10).await;
        }
    }
}
