//! A seeded property test: three nodes, with the real log, journal, matcher and guard, over a
//! network that delays, reorders and drops messages. Only the store and the origin are models.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::compute_purge_cutoff;
use super::entry::{AdminAction, EntryId, LogDelta, VersionVector};
use super::journal::{self, JournalWrite, LogJournal};
use super::log::{LogLimits, ReplicatedLog};
use crate::cluster::{PurgeGuard, wire};
use crate::http::Key;
use crate::store::journal::{decode_frames, encode_frame};
use crate::tasks::PurgeScope;
use crate::tasks::purge::PurgeMatcher;

const NODE_COUNT: usize = 3;
/// Small log limits, so that the simulation reaches each of them many times.
const LIMITS: LogLimits = LogLimits { entries: 48, bytes: 4096, writers: 6 };
const SNAPSHOT_ENTRY_BYTES: usize = 1024;
const OBJECT_COUNT: usize = 60;
/// The number of purgeable objects: purges match only indexes in `0..PURGEABLE_COUNT`.
const PURGEABLE_COUNT: usize = 40;
const OBJECTS_PER_DIRECTORY: usize = 4;
const MAX_CLOCK_OFFSET_MS: u64 = 600_000;

#[derive(Clone, Copy)]
struct StoredCopy {
    version: u64,
    validated: u64,
}

struct SimulatedNode {
    instance: u64,
    clock_offset: u64,
    earlier_runs_end: u64,
    log: ReplicatedLog,
    journal: LogJournal,
    guard: PurgeGuard,
    sibling_vectors: BTreeMap<usize, VersionVector>,
    /// `file` and `store` survive a restart.
    file: Vec<u8>,
    store: BTreeMap<usize, StoredCopy>,
    /// For each object, its origin version at the latest purge that this node has acknowledged.
    acknowledged: [u64; OBJECT_COUNT],
}

struct SimulatedMessage {
    due: u64,
    from: usize,
    to: usize,
    sender_instance: u64,
    sent_at: u64,
    vector: VersionVector,
    delta: LogDelta,
    /// The index of a purge that the receiver must acknowledge.
    awaited: Option<usize>,
    needs_response: bool,
}

#[derive(Debug, Default)]
struct SimulationCounters {
    revalidation_marks: usize,
    sibling_hits: usize,
    unrelated_sibling_revalidations: usize,
    rewrites: usize,
}

struct LogSimulation {
    rng: Rng,
    time: u64,
    nodes: Vec<SimulatedNode>,
    origin_versions: [u64; OBJECT_COUNT],
    /// Each purge's id, and its objects with their new versions.
    purges: Vec<(EntryId, Vec<(usize, u64)>)>,
    messages: Vec<SimulatedMessage>,
    isolated: Option<usize>,
    counters: SimulationCounters,
}

fn format_object_name(object: usize) -> String {
    format!("/{}/{object}.ts", object / OBJECTS_PER_DIRECTORY)
}

impl SimulatedNode {
    fn new(instance: u64, clock_offset: u64) -> Self {
        Self {
            instance,
            clock_offset,
            earlier_runs_end: 0,
            log: ReplicatedLog::new(LIMITS),
            journal: LogJournal::default(),
            guard: PurgeGuard::default(),
            sibling_vectors: BTreeMap::new(),
            file: Vec::new(),
            store: BTreeMap::new(),
            acknowledged: [0; OBJECT_COUNT],
        }
    }

    /// Mirrors `AdminLog::apply_delta` and `AdminLog::save`.
    fn apply_delta(&mut self, delta: LogDelta, now: u64, counters: &mut SimulationCounters) {
        let update = self.log.select_new_entries(delta);
        if update.delta.is_empty() {
            return;
        }
        if let Some(missed_by) = update.missed_by {
            let cutoff = compute_purge_cutoff(missed_by, now, self.earlier_runs_end).min(now + 1);
            self.guard.add_unknown_purges(update.last_index, cutoff);
            if self.store.values().any(|copy| copy.validated < cutoff) {
                self.log.raise_revalidation_cutoff(cutoff);
                self.guard.record_stale_cutoff(cutoff);
                counters.revalidation_marks += 1;
            }
        }
        let mut matcher = PurgeMatcher::default();
        for entry in &update.to_apply {
            let cutoff = compute_purge_cutoff(entry.issued_by, now, self.earlier_runs_end);
            for scope in entry.action.purged_scopes() {
                matcher.add_scope(scope, cutoff, |_| unreachable!("no title is purged"));
            }
        }
        self.store.retain(|object, copy| {
            let name = format_object_name(*object);
            let cutoff = matcher.find_cutoff(Key::from_name(&name), &name);
            let is_removed = cutoff.is_some_and(|cutoff| copy.validated < cutoff);
            assert!(!is_removed || *object < PURGEABLE_COUNT, "{name} was deleted without a purge");
            !is_removed
        });
        self.guard.add_purge(update.last_index, now, Arc::new(matcher).to_filter());
        self.log.commit_delta(&update.delta);
        self.journal.queue_change(&self.log, update.delta);
        match self.journal.take_write(&self.log, SNAPSHOT_ENTRY_BYTES) {
            JournalWrite::Append(records) => {
                self.file.extend(records.iter().flat_map(|it| encode_frame(it)))
            }
            JournalWrite::Replace(record) => {
                self.file = encode_frame(&wire::to_binary(&record));
                counters.rewrites += 1;
            }
        }
        assert!(self.file.len() < 3 * SNAPSHOT_ENTRY_BYTES, "{} bytes", self.file.len());
        assert!(self.log.version_vector().len() <= (NODE_COUNT + 1) * LIMITS.writers);
    }

    fn find_fresh_copy(&self, object: usize, not_before: u64) -> Option<StoredCopy> {
        let not_before = not_before.max(self.log.revalidation_cutoff());
        self.store.get(&object).copied().filter(|copy| copy.validated >= not_before)
    }
}

impl LogSimulation {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let nodes = (0..NODE_COUNT)
            .map(|_| SimulatedNode::new(rng.u64(..), rng.u64(..MAX_CLOCK_OFFSET_MS)));
        Self {
            nodes: nodes.collect(),
            rng,
            time: 1 << 40,
            origin_versions: [0; OBJECT_COUNT],
            purges: Vec::new(),
            messages: Vec::new(),
            isolated: None,
            counters: SimulationCounters::default(),
        }
    }

    fn get_local_time(&self, node: usize) -> u64 {
        self.time + self.nodes[node].clock_offset
    }

    fn is_connected(&self, a: usize, b: usize) -> bool {
        a != b && self.isolated.is_none_or(|isolated| isolated != a && isolated != b)
    }

    /// Delivers the due messages, then runs one random purge, request or health check.
    fn run_step(&mut self) {
        self.time += self.rng.u64(2..40);
        let time = self.time;
        for message in Vec::from_iter(self.messages.extract_if(.., |it| it.due <= time)) {
            self.deliver_message(message);
        }
        self.time += 2;
        let (node, other) = (self.rng.usize(..NODE_COUNT), self.rng.usize(..NODE_COUNT));
        let object = self.rng.usize(..OBJECT_COUNT);
        match self.rng.u8(..10) {
            0..3 => self.issue_purge(node, object % PURGEABLE_COUNT),
            3 => self.send_message(node, other, LogDelta::default(), None, true),
            _ => self.serve_request(node, other, object),
        }
    }

    fn issue_purge(&mut self, node: usize, object: usize) {
        let directory = object / OBJECTS_PER_DIRECTORY;
        let (scope, objects) = match self.rng.u8(..8) {
            0 => {
                let first = directory * OBJECTS_PER_DIRECTORY;
                (PurgeScope::Prefix(format!("/{directory}/")), first..first + OBJECTS_PER_DIRECTORY)
            }
            _ => (PurgeScope::Url(format_object_name(object)), object..object + 1),
        };
        objects.clone().for_each(|object| self.origin_versions[object] += 1);
        let versions = objects.map(|object| (object, self.origin_versions[object])).collect();
        let (now, id) =
            (self.get_local_time(node), self.nodes[node].log.allocate_entry_id(self.rng.u64(..)));
        let delta = self.nodes[node].log.create_entries(id, AdminAction::Purge(vec![scope]), now);
        self.nodes[node].apply_delta(delta, now, &mut self.counters);
        self.purges.push((id, versions));
        let index = self.purges.len() - 1;
        self.acknowledge_purge(node, index);
        for to in 0..NODE_COUNT {
            let SimulatedNode { log, sibling_vectors, .. } = &self.nodes[node];
            let delta = sibling_vectors.get(&to).map(|vector| log.compute_delta_since(vector));
            self.send_message(node, to, delta.unwrap_or_default(), Some(index), true);
        }
    }

    fn acknowledge_purge(&mut self, node: usize, purge_index: usize) {
        for (object, version) in &self.purges[purge_index].1 {
            let acknowledged = &mut self.nodes[node].acknowledged[*object];
            *acknowledged = (*acknowledged).max(*version);
        }
    }

    fn send_message(
        &mut self,
        from: usize,
        to: usize,
        delta: LogDelta,
        awaited: Option<usize>,
        needs_response: bool,
    ) {
        if self.is_connected(from, to) {
            self.messages.push(SimulatedMessage {
                due: self.time + self.rng.u64(..150),
                from,
                to,
                sender_instance: self.nodes[from].instance,
                sent_at: self.get_local_time(from),
                vector: self.nodes[from].log.version_vector(),
                delta,
                awaited,
                needs_response,
            });
        }
    }

    fn deliver_message(&mut self, message: SimulatedMessage) {
        let SimulatedMessage { from, to, vector, mut delta, .. } = message;
        if !self.is_connected(from, to) {
            return;
        }
        let now = self.get_local_time(to);
        delta.convert_to_local_clock(message.sent_at, now);
        let node = &mut self.nodes[to];
        node.apply_delta(delta, now, &mut self.counters);
        node.guard
            .confirm_index(message.sender_instance, node.log.compute_confirmed_index(&vector));
        let response = message.needs_response.then(|| node.log.compute_delta_since(&vector));
        node.sibling_vectors.insert(from, vector);
        if let Some(index) = message.awaited.filter(|it| node.log.has_applied(self.purges[*it].0)) {
            self.acknowledge_purge(to, index);
        }
        if let Some(delta) = response {
            self.send_message(to, from, delta, None, false);
        }
    }

    /// Serves an object from the node's store, or else through `sibling`, or else from the origin.
    fn serve_request(&mut self, node: usize, sibling: usize, object: usize) {
        let copy = self.nodes[node].find_fresh_copy(object, 0).unwrap_or_else(|| {
            match self.is_connected(node, sibling) {
                true => self.fetch_from_sibling(node, sibling, object),
                false => StoredCopy {
                    version: self.origin_versions[object],
                    validated: self.get_local_time(node),
                },
            }
        });
        self.nodes[node].store.insert(object, copy);
        let acknowledged = self.nodes[node].acknowledged[object];
        assert!(copy.version >= acknowledged, "node {node} served purged object {object}");
        // Random evictions cause further requests to siblings.
        if self.rng.u8(..4) == 0 {
            self.nodes[node].store.remove(&object);
        }
    }

    fn fetch_from_sibling(&mut self, node: usize, sibling: usize, object: usize) -> StoredCopy {
        let (name, instance) = (format_object_name(object), self.nodes[sibling].instance);
        let not_before =
            self.nodes[node].guard.min_validation_time(instance, Key::from_name(&name), &name);
        let (now, sibling_now) = (self.get_local_time(node), self.get_local_time(sibling));
        let not_before = (not_before + sibling_now).saturating_sub(now);
        let hit = self.nodes[sibling].find_fresh_copy(object, not_before);
        let is_stored = self.nodes[sibling].store.contains_key(&object);
        self.counters.sibling_hits += usize::from(hit.is_some());
        self.counters.unrelated_sibling_revalidations +=
            usize::from(hit.is_none() && is_stored && object >= PURGEABLE_COUNT);
        let from_origin =
            StoredCopy { version: self.origin_versions[object], validated: sibling_now };
        let copy = hit.unwrap_or(from_origin);
        self.nodes[sibling].store.insert(object, copy);
        StoredCopy { validated: now - (sibling_now - copy.validated), ..copy }
    }

    /// Restarts a node with a new clock offset and a partial append, or no data if `is_wiped`.
    fn restart_node(&mut self, index: usize, is_wiped: bool) {
        self.time += 2;
        let new = SimulatedNode::new(self.rng.u64(..), self.rng.u64(..MAX_CLOCK_OFFSET_MS));
        let old = std::mem::replace(&mut self.nodes[index], new);
        if is_wiped {
            return;
        }
        let now = self.get_local_time(index);
        let node = &mut self.nodes[index];
        (node.file, node.store, node.acknowledged) = (old.file, old.store, old.acknowledged);
        node.file.extend(&encode_frame(&[1; 40])[..self.rng.usize(..56)]);
        node.log = journal::load_log(&decode_frames(&node.file), LIMITS, now);
        assert_eq!(node.log.compute_digest(), old.log.compute_digest());
        node.guard.add_unknown_purges(node.log.last_index(), now);
        node.guard.record_stale_cutoff(node.log.revalidation_cutoff());
        node.earlier_runs_end = now;
        // As in the real store, a copy with a future validation time is stale.
        node.store.values_mut().filter(|it| it.validated >= now).for_each(|it| it.validated = 0);
        node.log.raise_revalidation_cutoff(1);
    }

    /// Exchanges logs between all nodes, then asserts that each has applied every purge.
    fn assert_convergence(&mut self) {
        self.isolated = None;
        for _ in 0..2 {
            for pair in 0..NODE_COUNT * NODE_COUNT {
                self.send_message(
                    pair / NODE_COUNT,
                    pair % NODE_COUNT,
                    LogDelta::default(),
                    None,
                    true,
                );
                while let Some(message) = self.messages.pop() {
                    self.deliver_message(message);
                }
            }
        }
        self.time += 2;
        for node in 0..NODE_COUNT {
            self.nodes[node].acknowledged = self.origin_versions;
            (0..OBJECT_COUNT)
                .for_each(|object| self.serve_request(node, (node + 1) % NODE_COUNT, object));
        }
    }
}

#[test]
fn never_serves_purged_object_despite_delays_restarts_and_partitions() {
    for seed in 0..4 {
        let mut simulation = LogSimulation::new(seed);
        for round in 1..=10_000 {
            simulation.run_step();
            let node = simulation.rng.usize(..NODE_COUNT);
            match simulation.rng.u16(..1000) {
                0..8 => simulation.restart_node(node, false),
                8..11 => simulation.isolated = Some(node),
                11..14 => simulation.isolated = None,
                _ => {}
            }
            if round % 1000 == 0 {
                simulation.assert_convergence();
                // Erase node data only after convergence, or an unreplicated purge would be lost.
                simulation.restart_node(node, true);
            }
        }
        let LogSimulation { purges, counters, .. } = simulation;
        assert!(purges.len() > 2500, "seed {seed}: {} purges", purges.len());
        assert!(counters.revalidation_marks > 0 && counters.sibling_hits > 0, "{counters:?}");
    }
}

#[test]
fn purge_burst_does_not_revalidate_unrelated_objects() {
    let mut simulation = LogSimulation::new(7);

    (0..10_000).for_each(|_| simulation.run_step());

    simulation.assert_convergence();
    let LogSimulation { purges, counters, nodes, .. } = simulation;
    assert_eq!((counters.revalidation_marks, counters.unrelated_sibling_revalidations), (0, 0));
    assert!(counters.sibling_hits > 500, "{counters:?}");
    assert!(counters.rewrites < NODE_COUNT * purges.len() / 10, "{counters:?}");
    assert!(nodes.iter().all(|node| node.log.compute_digest() == nodes[0].log.compute_digest()));
}
