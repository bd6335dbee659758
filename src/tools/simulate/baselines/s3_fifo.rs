//! S3-FIFO (Yang and others, SOSP 2023). New objects enter a small queue. Objects that are hit
//! there, or requested again while in the ghost queue, move to the main queue.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::lru::LruCache;
use super::sharded::Shard;
use crate::policy::{Unit, UnitId};

/// The number of hits in the small queue that promotes an object to the main queue.
const PROMOTION_HITS: u8 = 2;
const MAX_HITS: u8 = 3;

#[derive(Default)]
pub(in crate::tools::simulate) struct S3Fifo {
    capacity: u64,
    /// The main queue's capacity in bytes: 90% of `capacity`.
    main_capacity: u64,
    hits: HashMap<UnitId, u8>,
    small: FifoQueue,
    main: FifoQueue,
    /// Objects evicted from the small queue. Entries are never touched, so this LRU acts as a FIFO.
    ghost: LruCache,
    has_filled: bool,
}

impl Shard for S3Fifo {
    fn new(capacity: u64) -> Self {
        let main_capacity = capacity - capacity / 10;
        Self { capacity, main_capacity, ghost: LruCache::new(main_capacity), ..Self::default() }
    }

    fn access_object(&mut self, object: Unit) -> bool {
        if let Some(hits) = self.hits.get_mut(&object.id) {
            *hits = MAX_HITS.min(*hits + 1);
            return true;
        }
        if object.size > self.capacity {
            return false;
        }
        let is_ghost_hit = self.ghost.remove(object.id);
        while self.small.bytes + self.main.bytes + object.size > self.capacity {
            self.has_filled = true;
            if self.main.bytes > self.main_capacity || self.small.bytes == 0 {
                self.evict_from_main_queue();
            } else {
                self.evict_from_small_queue();
            }
        }
        // Until the cache first fills, overflow from the small queue goes to the main queue.
        let overflows = !self.has_filled && self.small.bytes >= self.capacity - self.main_capacity;
        if is_ghost_hit || overflows { &mut self.main } else { &mut self.small }.push(object);
        self.hits.insert(object.id, 0);
        false
    }
}

impl S3Fifo {
    fn evict_from_small_queue(&mut self) {
        while let Some(object) = self.small.pop() {
            if self.hits.remove(&object.id) < Some(PROMOTION_HITS) {
                return self.ghost.insert(object);
            }
            self.hits.insert(object.id, 0);
            self.main.push(object);
        }
    }

    fn evict_from_main_queue(&mut self) {
        while let Some(object) = self.main.pop() {
            let Some(hits @ 1..) = self.hits.remove(&object.id) else { return };
            self.hits.insert(object.id, hits - 1);
            self.main.push(object);
        }
    }
}

#[derive(Default)]
struct FifoQueue {
    objects: VecDeque<Unit>,
    bytes: u64,
}

impl FifoQueue {
    fn push(&mut self, object: Unit) {
        self.bytes += object.size;
        self.objects.push_back(object);
    }

    fn pop(&mut self) -> Option<Unit> {
        self.objects.pop_front().inspect(|object| self.bytes -= object.size)
    }
}
