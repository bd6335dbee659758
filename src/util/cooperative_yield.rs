//! Lets a long computation yield the CPU to request handling.
//!
//! At any priority, a background thread blocks a worker on the same core for milliseconds, and a
//! much lower priority would starve it. Work that iterates over all units therefore has yield
//! points where it holds no lock, and [`run_throttled_task`] sleeps at some of them. Outside
//! `run_throttled_task` a yield point is a no-op, and it never affects a result.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// While requests are arriving, background work runs for this long between sleeps.
const WORK_SLICE: Duration = Duration::from_micros(150);
/// The sleep after each `WORK_SLICE`.
const SLEEP_SLICE: Duration = Duration::from_micros(1200);
/// The time without a request after which background work is no longer throttled.
const IDLE_THRESHOLD: Duration = Duration::from_millis(20);
/// The number of yield points between reads of the clock.
const POINTS_PER_CLOCK_READ: u32 = 128;

/// The number of threads in [`run_throttled_task`]. `SLEEP_SLICE` is multiplied by it.
static WORKER_COUNT: AtomicU32 = AtomicU32::new(0);

thread_local! {
    static REMAINING_POINTS: Cell<u32> = const { Cell::new(0) };
    static DUTY_CYCLE: RefCell<Option<DutyCycle>> = const { RefCell::new(None) };
}

struct DutyCycle {
    request_count: Box<dyn Fn() -> u64>,
    working_since: Instant,
    deadline: Instant,
    /// The last value of `request_count`, and when it was last seen to change.
    served: (u64, Instant),
}

/// Runs `work` on this thread, which must be allowed to block. `count` returns the total number of
/// requests. After `timeout`, `work` no longer sleeps.
pub(crate) fn run_throttled_task<T>(
    count: impl Fn() -> u64 + 'static,
    timeout: Duration,
    work: impl FnOnce() -> T,
) -> T {
    struct ThrottleGuard;
    impl Drop for ThrottleGuard {
        fn drop(&mut self) {
            DUTY_CYCLE.set(None);
            WORKER_COUNT.fetch_sub(1, Relaxed);
        }
    }
    WORKER_COUNT.fetch_add(1, Relaxed);
    let (now, _guard) = (Instant::now(), ThrottleGuard);
    DUTY_CYCLE.set(Some(DutyCycle {
        served: (count(), now),
        request_count: Box::new(count),
        working_since: now,
        deadline: now + timeout,
    }));
    work()
}

/// A yield point between steps that take under a microsecond.
#[inline]
pub(crate) fn yield_point() {
    match REMAINING_POINTS.get() {
        0 => yield_if_due(),
        remaining => REMAINING_POINTS.set(remaining - 1),
    }
}

/// A yield point between longer steps. It always checks whether a sleep is due.
#[inline(never)]
pub(crate) fn yield_if_due() {
    REMAINING_POINTS.set(POINTS_PER_CLOCK_READ);
    DUTY_CYCLE.with_borrow_mut(|duty_cycle| duty_cycle.as_mut().map(DutyCycle::sleep_if_due));
}

impl DutyCycle {
    fn sleep_if_due(&mut self) {
        let now = Instant::now();
        if now - self.working_since < WORK_SLICE {
            return;
        }
        let served = (self.request_count)();
        if served != self.served.0 {
            self.served = (served, now);
        }
        if now - self.served.1 < IDLE_THRESHOLD && now < self.deadline {
            std::thread::sleep(SLEEP_SLICE * WORKER_COUNT.load(Relaxed));
        }
        self.working_since = Instant::now();
    }
}

/// Iterates over `items`, with a yield point before each.
pub(crate) fn iter_with_yields<I: IntoIterator>(
    items: I,
) -> std::iter::Inspect<I::IntoIter, impl FnMut(&I::Item) + Clone> {
    items.into_iter().inspect(|_| yield_point())
}

/// Wraps the sort `key` function with a yield point at each call.
pub(crate) fn wrap_sort_key<T, K>(key: impl Fn(&T) -> K) -> impl Fn(&T) -> K {
    move |item| {
        yield_point();
        key(item)
    }
}

/// For `#[serde(with)]` on a long list: adds yield points, and does not change the encoding.
pub(crate) fn serialize<T: Serialize, S: Serializer>(list: &[T], to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(iter_with_yields(list))
}

pub(crate) fn deserialize<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    struct YieldingItem<T>(T);
    impl<'de, T: Deserialize<'de>> Deserialize<'de> for YieldingItem<T> {
        fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            yield_point();
            T::deserialize(from).map(Self)
        }
    }
    Ok(Vec::<YieldingItem<T>>::deserialize(from)?.into_iter().map(|item| item.0).collect())
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn reads_request_count_only_when_throttled() {
        let read_count = Rc::new(Cell::new(0));
        let count = {
            let read_count = read_count.clone();
            move || read_count.replace(read_count.get() + 1)
        };
        let work = || {
            std::thread::sleep(WORK_SLICE);
            iter_with_yields(0..=POINTS_PER_CLOCK_READ).for_each(drop);
        };
        run_throttled_task(count, Duration::from_secs(1), work);
        assert_eq!(read_count.get(), 2);
        work();
        assert_eq!(read_count.get(), 2);
    }

    #[test]
    fn preserves_list_encoding_with_yield_points() {
        #[derive(Serialize, Deserialize)]
        struct YieldingList(#[serde(with = "super")] Vec<u64>);
        let plain = postcard::to_vec(&vec![7u64, 300]).unwrap();
        assert_eq!(postcard::to_vec(&YieldingList(vec![7, 300])).unwrap(), plain);
        assert_eq!(postcard::from_bytes::<YieldingList>(&plain).unwrap().0, [7, 300]);
    }
}
