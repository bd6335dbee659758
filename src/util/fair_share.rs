//! Keeps one client address from monopolizing a limited resource.
//!
//! Without contention one address may hold every permit, so clients behind a NAT are not penalized.
//! At the limit, an address with under half the permits of another may exceed the limit.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntGauge;

/// An IPv4 address or an IPv6 /64, since one machine may control a whole /64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClientPrefix(IpAddr);

impl ClientPrefix {
    pub fn from_address(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            v4 => v4,
        })
    }
}

/// The number of permits or connections that each prefix holds.
#[derive(Default)]
pub(crate) struct PrefixCounts(HashMap<ClientPrefix, usize>);

impl PrefixCounts {
    pub fn increment(&mut self, prefix: ClientPrefix) {
        *self.0.entry(prefix).or_default() += 1;
    }

    pub fn decrement(&mut self, prefix: ClientPrefix) {
        match self.0.get_mut(&prefix) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.0.remove(&prefix)),
        }
    }

    fn get(&self, prefix: ClientPrefix) -> usize {
        self.0.get(&prefix).copied().unwrap_or(0)
    }

    /// The prefix with the highest count, if that is at least `2 * (count of prefix + 1)`.
    pub fn find_dominant_prefix(&self, prefix: ClientPrefix) -> Option<ClientPrefix> {
        let (dominant, count) = self.0.iter().max_by_key(|(_, count)| **count)?;
        (*count >= 2 * (self.get(prefix) + 1)).then_some(*dominant)
    }
}

/// A semaphore whose permits are irrevocable, so a starved client prefix may exceed the limit.
#[derive(Clone)]
pub(crate) struct FairSemaphore(Arc<SemaphoreState>);

struct SemaphoreState {
    in_use: IntGauge,
    counts: Mutex<PrefixCounts>,
}

/// One permit, released on drop.
pub(crate) struct FairPermit {
    semaphore: FairSemaphore,
    prefix: Option<ClientPrefix>,
}

/// The maximum number of permits under `limit`, including those for starved prefixes.
pub(crate) fn compute_hard_limit(limit: usize) -> usize {
    limit + (limit / 4).max(4)
}

impl FairSemaphore {
    pub fn new(in_use: IntGauge) -> Self {
        Self(Arc::new(SemaphoreState { in_use, counts: Mutex::default() }))
    }

    /// Tries to acquire a permit. `viewer` is `None` for background work and sibling requests.
    pub fn try_acquire(&self, viewer: Option<IpAddr>, limit: usize) -> Option<FairPermit> {
        let (prefix, mut counts) = (viewer.map(ClientPrefix::from_address), self.0.counts.lock());
        let in_use_count = self.0.in_use.get() as usize;
        let may_overflow = |prefix| {
            in_use_count < compute_hard_limit(limit)
                && counts.get(prefix) < (limit / 16).max(2)
                && counts.find_dominant_prefix(prefix).is_some()
        };
        (in_use_count < limit || prefix.is_some_and(may_overflow)).then(|| {
            prefix.into_iter().for_each(|prefix| counts.increment(prefix));
            self.0.in_use.inc();
            FairPermit { semaphore: self.clone(), prefix }
        })
    }
}

impl Drop for FairPermit {
    fn drop(&mut self) {
        let mut counts = self.semaphore.0.counts.lock();
        self.prefix.into_iter().for_each(|prefix| counts.decrement(prefix));
        self.semaphore.0.in_use.dec();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grants_permits_to_other_prefixes_after_one_exhausts_limit() {
        let semaphore = FairSemaphore::new(IntGauge::new("taken", "taken").unwrap());
        let acquire_all = |address: &str| {
            Vec::from_iter(std::iter::from_fn(|| semaphore.try_acquire(address.parse().ok(), 64)))
        };
        let first = acquire_all("2001:db8::1");
        let others =
            ["2001:db8::2", "", "10.0.0.1", "10.0.0.2", "10.0.0.3", "10.0.0.4", "10.0.0.5"];
        let others = others.map(acquire_all);
        assert_eq!((first.len(), others.each_ref().map(Vec::len)), (64, [0, 0, 4, 4, 4, 4, 0]));
        drop((first, others));
        assert!(semaphore.0.counts.lock().0.is_empty() && semaphore.0.in_use.get() == 0);
    }
}
