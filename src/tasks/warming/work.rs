//! The loop that executes this node's warm lists, and keeps their titles complete and fresh.

use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::list::{WarmEntryRef, WarmListEntry, WarmStatus};
use super::title::{EXPIRY_MARGIN_MS, TitleWarmer, WarmError};
use super::{WarmListSpec, WarmWorker};
use crate::catalog::{FULL_SPAN, ObjectClass};
use crate::http::{Key, strip_query};
use crate::policy::RouteSource;
use crate::tasks::moves::MAX_CONCURRENT_MOVES;
use crate::util::clock;

const MAX_CONCURRENT_TITLES: usize = 4;
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const SAVE_INTERVAL: Duration = Duration::from_secs(10);
/// Time between checks that warmed titles are complete and fresh.
const CHECK_INTERVAL: Duration = Duration::from_mins(1);
/// Time after which a warmed title is read again, and after which a failed title is retried.
const REREAD_INTERVAL_MS: u64 = 6 * 3_600_000;
const RETRY_INTERVAL_MS: u64 = 3_600_000;
/// The start-up timeout for siblings to join, so that this node does not fetch their segments.
const SIBLING_WAIT_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_CAUSE_CHARS: usize = 300;

pub(crate) async fn run_worker(worker: WarmWorker) {
    tokio::join!(run_fetch_loop(&worker), expire_and_save_lists(&worker));
}

async fn expire_and_save_lists(worker: &WarmWorker) {
    let (lists, mut saved_at) = (&worker.warm_lists, Instant::now());
    loop {
        sleep(POLL_INTERVAL).await;
        if lists.list_active_specs().iter().any(|spec| spec.milliseconds == 0) {
            let lists = lists.clone();
            worker.store.run_disk_task(move |_| lists.end_expired_lists()).await;
        }
        if saved_at.elapsed() >= SAVE_INTERVAL && lists.is_dirty() {
            lists.save_lists().await;
            saved_at = Instant::now();
        }
    }
}

async fn run_fetch_loop(worker: &WarmWorker) {
    let (cluster, started_at) = (&worker.cluster, Instant::now());
    while !worker.warm_lists.list_active_specs().is_empty()
        && cluster.siblings().len() < cluster.sibling_names().len()
        && started_at.elapsed() < SIBLING_WAIT_TIMEOUT
    {
        sleep(POLL_INTERVAL).await;
    }
    let fetches = Semaphore::new(MAX_CONCURRENT_MOVES);
    let (mut checked_at, mut processed_versions) = (None::<Instant>, Vec::new());
    loop {
        let is_periodic_check = checked_at.is_none_or(|time| time.elapsed() >= CHECK_INTERVAL);
        let is_within_hours = |spec: &WarmListSpec| {
            spec.options.between.is_none_or(|hours| hours.contains(clock::get_wall_clock_ms()))
        };
        let eligible_specs = Vec::from_iter(
            worker.warm_lists.list_active_specs().into_iter().filter(is_within_hours),
        );
        let versions = Vec::from_iter(eligible_specs.iter().map(|spec| (spec.id, spec.version)));
        if is_periodic_check || versions != processed_versions {
            let digest = worker.warm_lists.compute_digest();
            process_warm_lists(worker, &fetches, &eligible_specs, is_periodic_check).await;
            worker.warm_lists.save_lists().await;
            processed_versions =
                if digest == worker.warm_lists.compute_digest() { versions } else { Vec::new() };
            checked_at = if is_periodic_check { Some(Instant::now()) } else { checked_at };
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Processes the lists round-robin, so that a short list does not wait for a long one. Starts no
/// further title once the set of lists changes.
async fn process_warm_lists(
    worker: &WarmWorker,
    fetch_permits: &Semaphore,
    eligible_specs: &[WarmListSpec],
    is_periodic_check: bool,
) {
    let (lists, digest) = (&worker.warm_lists, worker.warm_lists.compute_digest());
    let max_length = eligible_specs.iter().map(|spec| spec.titles.len()).max().unwrap_or(0);
    let queue = Mutex::new(0..max_length * eligible_specs.len());
    let next = || queue.lock().next().filter(|_| lists.compute_digest() == digest);
    let process_queue = || async {
        while let Some(job_index) = next() {
            tokio::task::coop::consume_budget().await;
            let (spec, index) = (
                &eligible_specs[job_index % eligible_specs.len()],
                job_index / eligible_specs.len(),
            );
            let Some(title) = spec.titles.get(index) else { continue };
            let entry_ref = WarmEntryRef { id: spec.id, version: spec.version, index };
            let Some(entry) = lists.get_entry(entry_ref) else { continue };
            if entry.state == WarmStatus::Pending
                || (is_periodic_check && needs_rewarm(worker, spec, title, &entry))
            {
                let options = &spec.options;
                warm_title(TitleWarmer { worker, fetch_permits, entry_ref, title, options }, entry)
                    .await;
            }
        }
    };
    join_all((0..MAX_CONCURRENT_TITLES).map(|_| process_queue())).await;
}

async fn warm_title(warmer: TitleWarmer<'_>, previous_entry: WarmListEntry) {
    let TitleWarmer { worker, entry_ref, title, .. } = warmer;
    let (lists, routing_hash) = (&worker.warm_lists, hash_routing_inputs(worker, title));
    let state = match warmer.run(previous_entry.claims.is_empty()).await {
        Ok(()) => WarmStatus::Done,
        Err(WarmError::Paused) => return,
        Err(error) => {
            // Strip queries: the message may quote object names with signed queries.
            let text = error.to_string();
            let cause = Vec::from_iter(text.split(' ').map(strip_query)).join(" ");
            WarmStatus::Failed(String::from_iter(cause.chars().take(MAX_CAUSE_CHARS)).into())
        }
    };
    if let (WarmStatus::Failed(cause), false) = (&state, state == previous_entry.state) {
        tracing::warn!(title = strip_query(title), %cause, "a listed title could not be warmed");
    }
    lists.record_result(entry_ref, state, routing_hash);
}

fn needs_rewarm(
    worker: &WarmWorker,
    spec: &WarmListSpec,
    title: &str,
    entry: &WarmListEntry,
) -> bool {
    let now = clock::now();
    let age = now.abs_diff(entry.read_at);
    if entry.state != WarmStatus::Done {
        return age >= RETRY_INTERVAL_MS;
    }
    let is_fresh = |(key, span): &_| {
        let fresh_period = worker.store.get_fresh_period(*key, span);
        fresh_period.is_some_and(|period| period.end > now + EXPIRY_MARGIN_MS)
    };
    age >= REREAD_INTERVAL_MS
        || (spec.options.whole && entry.routing_hash != hash_routing_inputs(worker, title))
        || !entry.claims.iter().skip(entry.manifest_count).all(is_fresh)
}

/// Hashes the inputs that determine which bytes after a title's openings are routed to this node.
fn hash_routing_inputs(worker: &WarmWorker, title: &str) -> u64 {
    let (coordinator, key, siblings) =
        (&worker.coordinator, Key::from_name(title), worker.cluster.siblings());
    let members =
        siblings.iter().map(|(_, hello)| Key::from_name(&hello.name).0 ^ hello.unit_capacity);
    // A file's remaining ranges follow its opening, which a new placement plan may reassign.
    let mut files = coordinator.titles.list_openings(key);
    files.retain(|opening| {
        opening.parts.iter().any(|part| part.view_offset.is_some() && part.span != FULL_SPAN)
    });
    let own = files.into_iter().filter_map(|opening| {
        let (id, class) = (opening.id.0, ObjectClass::Opening(opening, None));
        (coordinator.select_route(&class, key).source == RouteSource::Origin).then_some(id)
    });
    members.chain(own).fold(coordinator.advertised_capacity(), u64::wrapping_add)
}
