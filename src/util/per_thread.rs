//! Per-thread shards of the data accessed on every cache hit, which avoid lock contention and false
//! sharing.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{LazyLock, PoisonError};

use crossbeam_utils::CachePadded;
use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use parking_lot::{Mutex, MutexGuard};

/// The maximum shard count, so that a set of shards fits in a `u64` bit mask.
const MAX_SHARDS: usize = u64::BITS as usize;
/// The number of pending events at which a thread applies its batch.
const EVENT_BATCH_SIZE: usize = 256;

static SHARD_COUNT: LazyLock<usize> = LazyLock::new(|| {
    std::thread::available_parallelism().map_or(1, usize::from).next_power_of_two().min(MAX_SHARDS)
});

pub(crate) fn get_shard_count() -> usize {
    *SHARD_COUNT
}

/// The calling thread's shard index. Indexes are assigned round-robin, so a runtime's workers get
/// distinct ones if they call this as they start.
pub(crate) fn get_shard_index() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD_INDEX: Cell<Option<usize>> = const { Cell::new(None) });
    SHARD_INDEX.get().unwrap_or_else(|| {
        let shard = NEXT.fetch_add(1, Relaxed) % *SHARD_COUNT;
        SHARD_INDEX.set(Some(shard));
        shard
    })
}

/// One `T` per CPU core. Several threads may share a shard, so `T` needs its own lock.
pub(crate) struct PerThread<T>(Box<[CachePadded<T>]>);

impl<T> PerThread<T> {
    pub fn new(factory: impl FnMut() -> T) -> Self {
        Self(std::iter::repeat_with(factory).map(CachePadded::new).take(*SHARD_COUNT).collect())
    }

    pub fn get_local_shard(&self) -> &T {
        &self.0[get_shard_index()]
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|shard| &**shard)
    }

    /// The shards whose bits are set in `mask`.
    pub fn iter_masked_shards(&self, mask: u64) -> impl Iterator<Item = &T> {
        self.iter().enumerate().filter(move |(index, _)| mask >> index & 1 == 1).map(|(_, it)| it)
    }
}

impl<T: Default> Default for PerThread<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}

/// A sharded read-write lock: readers do not contend, and a writer must lock every shard.
#[derive(Default)]
pub(crate) struct ReadMostlyLock<T>(ShardedLock<T>);

impl<T> ReadMostlyLock<T> {
    pub fn new(value: T) -> Self {
        Self(ShardedLock::new(value))
    }

    pub fn read(&self) -> ShardedLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> ShardedLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A mutex with per-thread event queues, which are appended to without locking the value. `lock`
/// first applies all queued events, in order for each thread.
pub(crate) struct BatchedMutex<T, E> {
    value: CachePadded<Mutex<T>>,
    events: PerThread<Mutex<Vec<E>>>,
    /// A bit mask of the shards that may have pending events.
    pending_mask: CachePadded<AtomicU64>,
    apply: ApplyEvents<T, E>,
}

type ApplyEvents<T, E> = Box<dyn Fn(&mut T, &[E]) + Send + Sync>;

impl<T, E> BatchedMutex<T, E> {
    pub fn new(value: T, apply: impl Fn(&mut T, &[E]) + Send + Sync + 'static) -> Self {
        let (events, pending_mask) = Default::default();
        Self { value: Mutex::new(value).into(), events, pending_mask, apply: Box::new(apply) }
    }

    /// Queues `event` in the calling thread's shard. The caller must not hold the lock.
    pub fn push_event(&self, event: E) {
        let (mut events, bit) = (self.events.get_local_shard().lock(), 1 << get_shard_index());
        events.push(event);
        let count = events.len();
        if count == 1 {
            self.pending_mask.fetch_or(bit, SeqCst);
        }
        drop(events);
        // Block on the lock only when `8 * EVENT_BATCH_SIZE` events are pending.
        let value = match count {
            ..EVENT_BATCH_SIZE => None,
            _ if count < 8 * EVENT_BATCH_SIZE => self.value.try_lock(),
            _ => Some(self.value.lock()),
        };
        value.into_iter().for_each(|mut value| self.apply_pending_events(&mut value, bit));
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        let mut value = self.value.lock();
        self.apply_pending_events(&mut value, self.pending_mask.load(SeqCst));
        value
    }

    /// Applies pending events and returns the inner mutex, whose locks do not apply later events.
    pub fn flush_events(&self) -> &Mutex<T> {
        drop(self.lock());
        &self.value
    }

    fn apply_pending_events(&self, value: &mut T, shard_mask: u64) {
        if shard_mask == 0 {
            return;
        }
        self.pending_mask.fetch_and(!shard_mask, SeqCst);
        for mut events in self.events.iter_masked_shards(shard_mask).map(Mutex::lock) {
            (self.apply)(value, &events);
            events.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn applies_pending_events_once_in_thread_order_on_lock() {
        let latest = BatchedMutex::new([0; 4], |latest: &mut [u32; 4], events: &[(usize, u32)]| {
            for &(thread, number) in events {
                assert_eq!(std::mem::replace(&mut latest[thread], number), number - 1);
            }
        });
        std::thread::scope(|scope| {
            for (thread, latest) in (0..4).map(|thread| (thread, &latest)) {
                scope.spawn(move || {
                    for number in 1..=20_000 {
                        latest.push_event((thread, number));
                        assert!(number % 777 > 0 || latest.lock()[thread] == number);
                    }
                });
            }
        });
        assert_eq!(*latest.lock(), [20_000; 4]);
    }
}
