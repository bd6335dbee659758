//! The routing table of a config, and the currently active config.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Route;
use crate::config::Config;
use crate::http::failure::Failure;
use crate::http::{TargetError, path, split_host, strip_query};
use crate::util::per_thread::PerThread;

/// The current config. A reload replaces it, but existing snapshots are unaffected. Each thread has
/// its own copy of the routes, to avoid contention on the reference count.
pub(crate) struct LiveConfig(PerThread<Mutex<Arc<RouteTable>>>);

/// A config snapshot and its routing table.
#[derive(Clone)]
#[repr(align(128))]
pub(crate) struct RouteTable {
    config: Arc<Config>,
    list: Arc<[Route]>,
    /// Prefix tables keyed by host. The key for `*.example.com` is `.example.com`.
    by_host: HashMap<Box<str>, PrefixTable>,
    any_host: PrefixTable,
}

/// The routes of one host. Lookup cost is independent of the number of routes.
#[derive(Clone, Default)]
struct PrefixTable {
    indexes: HashMap<Box<str>, u8>,
    max_prefix_len: usize,
}

impl LiveConfig {
    pub fn new(config: Arc<Config>) -> Self {
        let routes = RouteTable::new(config);
        Self(PerThread::new(|| Mutex::new(Arc::new(RouteTable::clone(&routes)))))
    }

    pub fn replace(&self, routes: Arc<RouteTable>) {
        // Replace all copies atomically, or a viewer's next request could see the old routes.
        let copies = Vec::from_iter(self.0.iter().map(Mutex::lock));
        copies.into_iter().for_each(|mut copy| *copy = Arc::new(RouteTable::clone(&routes)));
    }

    pub fn routes(&self) -> Arc<RouteTable> {
        self.0.get_local_shard().lock().clone()
    }

    pub fn get(&self) -> Arc<Config> {
        self.0.get_local_shard().lock().config.clone()
    }
}

impl RouteTable {
    pub fn new(config: Arc<Config>) -> Arc<Self> {
        let numbered = (0..=u8::MAX).zip(&config.origins);
        let list: Vec<_> = numbered.map(|(index, it)| Route::new(index, it, &config)).collect();
        let (mut by_host, mut any_host) = (HashMap::default(), PrefixTable::default());
        for route in &list {
            let prefixes = match &route.host {
                Some(host) => by_host.entry(host.trim_start_matches('*').into()).or_default(),
                None => &mut any_host,
            };
            prefixes.indexes.insert(route.prefix.as_str().into(), route.index);
            prefixes.max_prefix_len = prefixes.max_prefix_len.max(route.prefix.len());
        }
        Arc::new(Self { config, list: list.into(), by_host, any_host })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn as_slice(&self) -> &[Route] {
        &self.list
    }

    /// Whether any route is restricted to a host.
    pub fn has_hosts(&self) -> bool {
        !self.by_host.is_empty()
    }

    pub fn find_by_name(&self, name: &str) -> Option<&Route> {
        let (host, target) = split_host(name);
        self.find(host, target)
    }

    pub(super) fn get(&self, index: u8) -> &Route {
        &self.list[usize::from(index)]
    }

    /// Finds the route with the most specific match for `host`, then the longest prefix of
    /// `target`.
    pub fn find(&self, host: &str, target: &str) -> Option<&Route> {
        let path = strip_query(target);
        let wildcards = host.bytes().enumerate().filter(|(_, byte)| *byte == b'.');
        let hosts = [host].into_iter().chain(wildcards.map(|(offset, _)| &host[offset..]));
        let mut tables = hosts.filter_map(|host| self.by_host.get(host)).chain([&self.any_host]);
        tables.find_map(|prefixes| prefixes.find(path)).map(|index| self.get(index))
    }

    /// The route of the raw `target`, and `target` with its dot segments resolved.
    pub(super) fn resolve_target<'a>(
        &self,
        host: &str,
        target: &'a str,
    ) -> Result<(&Route, Cow<'a, str>), Failure> {
        if !target.starts_with('/') {
            return Err(TargetError::NotAPath.into());
        }
        let mut route = self.find(host, target);
        let root = route.map_or(1, |route| route.prefix.len());
        let resolved = path::resolve_dot_segments(target, root).ok_or(TargetError::Traversal)?;
        if let Cow::Owned(resolved) = &resolved {
            route = self.find(host, resolved);
        }
        let route = route.ok_or(Failure::NoOrigin)?;
        if route.is_protected_alias(host, strip_query(&resolved)) {
            return Err(TargetError::NonCanonical.into());
        }
        Ok((route, resolved))
    }
}

impl PrefixTable {
    fn find(&self, path: &str) -> Option<u8> {
        let start = &path.as_bytes()[..path.len().min(self.max_prefix_len)];
        let mut ends = (0..start.len()).rev().filter(|offset| start[*offset] == b'/');
        ends.find_map(|end| self.indexes.get(&path[..=end]).copied())
    }
}
