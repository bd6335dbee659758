use serde_json::json;

use super::*;
use crate::http::Key;
use crate::tasks::PurgeScope;

const NOW: u64 = 1_800_000_000_000;
const SMALL_LIMITS: LogLimits = LogLimits { entries: 8, bytes: 4096, writers: 4 };

fn issue_purge(log: &mut ReplicatedLog, unused_writer: u64) {
    let id = log.allocate_entry_id(unused_writer);
    let delta = log.create_entries(id, AdminAction::Purge(vec![PurgeScope::Url("/a".into())]), NOW);
    log.commit_delta(&log.select_new_entries(delta).delta);
}

fn pull_delta(log: &mut ReplicatedLog, sibling: &ReplicatedLog) -> LogUpdate {
    let update = log.select_new_entries(sibling.compute_delta_since(&log.version_vector()));
    log.commit_delta(&update.delta);
    update
}

fn reload_from_snapshot(log: &ReplicatedLog) -> ReplicatedLog {
    ReplicatedLog::from_snapshot(SMALL_LIMITS, log.to_snapshot(SMALL_LIMITS.bytes), NOW)
}

/// Returns a log with one imported purge for each of `ids`, issued 1 s apart.
fn import_purges(ids: std::ops::Range<u64>, writer: u64) -> ReplicatedLog {
    let entry = |id| json!({"id": id, "at": id * 1000, "what": {"purge": {"prefix": "/"}}});
    let entries: Vec<FileEntry> = serde_json::from_value(ids.map(entry).collect()).unwrap();
    let mut log = ReplicatedLog::new(LIMITS);
    assert!(import::import_entries(&mut log, &entries, writer, NOW));
    assert!(!import::import_entries(&mut log, &entries, writer, NOW));
    log
}

#[test]
fn reports_missed_entries_only_beyond_retention_limit() {
    for (count, expected) in [(8, None), (9, Some(NOW))] {
        let (mut writer, mut reader) =
            (ReplicatedLog::new(SMALL_LIMITS), ReplicatedLog::new(SMALL_LIMITS));
        (0..count).for_each(|_| issue_purge(&mut writer, 1));

        let update = pull_delta(&mut reader, &writer);

        assert_eq!((update.missed_by, update.to_apply.len()), (expected, 8));
        assert_eq!(reader.compute_digest(), writer.compute_digest());
    }
}

#[test]
fn retires_excess_writers_without_gaps_on_synchronized_nodes() {
    let [mut writer, mut reader, mut lagging] = [(); 3].map(|()| ReplicatedLog::new(SMALL_LIMITS));
    for run in 1..=100 {
        writer = reload_from_snapshot(&writer);
        issue_purge(&mut writer, run);
        assert_eq!(pull_delta(&mut reader, &writer).missed_by, None, "run {run}");
        assert_eq!(pull_delta(&mut writer, &lagging).missed_by, None, "run {run}");
        if run % 2 == 0 {
            assert_eq!(pull_delta(&mut lagging, &reader).missed_by, None, "run {run}");
        }
        assert!(writer.version_vector().len() <= 2 * SMALL_LIMITS.writers);
    }

    let mut joined = ReplicatedLog::new(SMALL_LIMITS);
    assert!(pull_delta(&mut joined, &writer).missed_by.is_some());
    assert!(pull_delta(&mut reader, &joined).delta.is_empty());
    assert_eq!(joined.compute_digest(), reader.compute_digest());
}

#[test]
fn skips_imported_entries_that_are_already_applied() {
    // `first` was upgraded earlier; `second` applied 10 more purges before its upgrade.
    for (first, second) in [(1..101, 1..111), (1..1025, 11..1035)] {
        let (mut first, mut second) = (import_purges(first, 1), import_purges(second, 2));

        let updates = [pull_delta(&mut first, &second), pull_delta(&mut second, &first)];

        assert_eq!(updates.map(|it| (it.to_apply.len(), it.missed_by)), [(10, None), (0, None)]);
    }
}

#[test]
fn reports_missed_entries_after_truncated_import() {
    let (mut first, second) = (import_purges(1..101, 1), import_purges(500..1524, 2));

    assert_eq!(pull_delta(&mut first, &second).missed_by, Some(NOW));
}

#[test]
fn finds_latest_cutoff_among_matching_purges() {
    let long_name = format!("/{}", "x".repeat(300));
    let mut matcher = PurgeMatcher::default();
    let prefixes =
        [("/a/", 5), ("/a/b/", 3), ("/a/b/c", 9), ("/a/bb", 7), ("*/v/", 4), (&long_name, 6)];
    for (prefix, cutoff) in prefixes {
        matcher.add_scope(&PurgeScope::Prefix(prefix.into()), cutoff, |_| unreachable!());
    }
    for (url, cutoff) in [("/u.ts", 2), ("*/w.ts", 8)] {
        matcher.add_scope(&PurgeScope::Url(url.into()), cutoff, |_| unreachable!());
    }

    for (name, expected) in [
        ("/a", None),
        ("/a/b/a.ts", Some(5)),
        ("/a/b/c.ts", Some(9)),
        ("/a/c.ts", Some(5)),
        ("/b.ts", None),
        ("/u.ts bytes=0-9", Some(2)),
        ("/u.ts2", None),
        ("host/v/1.ts", Some(4)),
        ("host/w.ts", Some(8)),
        ("host/w.ts2", None),
        (&long_name, Some(6)),
    ] {
        let stored_name = &name[..name.len().min(crate::store::MAX_INDEXED_NAME_BYTES)];
        assert_eq!(matcher.find_cutoff(Key::from_name(name), stored_name), expected, "{name}");
    }
}
