//! SIEVE (Zhang and others, NSDI 2024). An eviction cursor moves from the oldest object to the
//! newest. It skips objects accessed since its last pass, which keep their queue position.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::sharded::Shard;
use crate::policy::{Unit, UnitId};

#[derive(Default)]
pub(in crate::tools::simulate) struct Sieve {
    capacity: u64,
    used: u64,
    visited: HashMap<UnitId, bool>,
    /// The queue, oldest first, is `behind` then `ahead`. The eviction cursor is between them.
    behind: VecDeque<Unit>,
    ahead: VecDeque<Unit>,
}

impl Shard for Sieve {
    fn new(capacity: u64) -> Self {
        Self { capacity, ..Self::default() }
    }

    fn access_object(&mut self, object: Unit) -> bool {
        if let Some(visited) = self.visited.get_mut(&object.id) {
            *visited = true;
            return true;
        }
        if object.size <= self.capacity {
            while self.used + object.size > self.capacity {
                self.advance_hand();
            }
            self.used += object.size;
            self.visited.insert(object.id, false);
            self.ahead.push_back(object);
        }
        false
    }
}

impl Sieve {
    fn advance_hand(&mut self) {
        if let Some(object) = self.ahead.pop_front() {
            if self.visited.insert(object.id, false) == Some(true) {
                self.behind.push_back(object);
            } else {
                self.visited.remove(&object.id);
                self.used -= object.size;
            }
        }
        if self.ahead.is_empty() {
            std::mem::swap(&mut self.ahead, &mut self.behind);
        }
    }
}
