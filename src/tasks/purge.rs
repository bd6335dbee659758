//! Matches objects against purges by URL, prefix or title.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::auth::privacy::secrets;
use crate::cache::Cache;
use crate::cluster::PurgeFilter;
use crate::coordinator::SharedCatalog;
use crate::http::{Key, split_host, strip_query};
use crate::media::PathPattern;
use crate::store::{MAX_INDEXED_NAME_BYTES, Store};

/// The maximum number of keys, and of path patterns, in a title purge. Each node also adds those
/// from its own catalog.
const MAX_LISTED_OBJECTS: usize = 16_384;
/// The name prefix of a URL or prefix purge that applies to every virtual host.
const ANY_HOST: &str = "*/";
/// Approximate memory use of an empty matcher, and of each key, pattern or name in one.
const MATCHER_BYTES: usize = 512;
const RULE_BYTES: usize = 48;

/// The target of a purge. This is an on-disk format: append variants, never change one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PurgeScope {
    Url(String),
    Prefix(String),
    /// Includes the issuing node's keys and patterns, for nodes that do not know the title.
    Title {
        name: String,
        keys: Vec<Key>,
        #[serde(rename = "shapes")]
        patterns: Vec<PathPattern>,
    },
}

/// The objects that a set of purges matches. Each has a cutoff: a copy validated at or after that
/// time is newer than the purge.
#[derive(Default)]
pub(super) struct PurgeMatcher {
    urls: HashMap<Key, u64>,
    prefixes: NameCutoffs,
    any_host_urls: NameCutoffs,
    any_host_prefixes: NameCutoffs,
    patterns: HashMap<PathPattern, u64>,
}

/// Maps each object name or prefix to its purge cutoff time.
#[derive(Default)]
struct NameCutoffs(BTreeMap<Box<[u8]>, u64>);

impl PurgeScope {
    pub fn from_title(name: String, titles: &SharedCatalog) -> Self {
        let (mut keys, mut patterns) = titles.list_objects(Key::from_name(&name));
        keys.truncate(MAX_LISTED_OBJECTS);
        patterns.truncate(MAX_LISTED_OBJECTS);
        Self::Title { name, keys, patterns }
    }

    pub fn to_description(&self) -> String {
        match self {
            Self::Url(name) => secrets::mask_secrets(name).into(),
            Self::Prefix(prefix) => format!("the prefix {}", secrets::mask_secrets(prefix)),
            Self::Title { name, .. } => format!("the title {}", secrets::mask_secrets(name)),
        }
    }
}

impl PurgeMatcher {
    /// `list_objects` returns the keys and path patterns of a title in this node's catalog.
    pub fn add_scope(
        &mut self,
        scope: &PurgeScope,
        cutoff: u64,
        list_objects: impl FnOnce(Key) -> (Vec<Key>, Vec<PathPattern>),
    ) {
        let raise = |old: &mut u64| *old = cutoff.max(*old);
        match scope {
            PurgeScope::Url(name) if name.starts_with(ANY_HOST) => {
                raise(self.any_host_urls.cutoff_mut(&name[1..]))
            }
            PurgeScope::Prefix(name) if name.starts_with(ANY_HOST) => {
                raise(self.any_host_prefixes.cutoff_mut(&name[1..]))
            }
            PurgeScope::Url(name) => raise(self.urls.entry(Key::from_name(name)).or_default()),
            PurgeScope::Prefix(prefix) => raise(self.prefixes.cutoff_mut(prefix)),
            PurgeScope::Title { name, keys, patterns } => {
                let (known_keys, known_patterns) = list_objects(Key::from_name(name));
                for key in keys.iter().chain(&known_keys) {
                    raise(self.urls.entry(*key).or_default());
                }
                for pattern in patterns.iter().chain(&known_patterns) {
                    raise(self.patterns.entry(*pattern).or_default());
                }
            }
        }
    }

    /// Returns the latest cutoff of the purges that match an object. A truncated `name` matches
    /// every name that it is a prefix of; a false positive only causes a miss.
    pub fn find_cutoff(&self, key: Key, name: &str) -> Option<u64> {
        // A range of a live file is named by its URL, a space and the range.
        let (url, url_key) =
            name.split_once(' ').map_or((name, key), |(url, _)| (url, Key::from_name(url)));
        let by_url = self.urls.get(&url_key).copied();
        if !self.needs_scan() {
            return by_url;
        }
        let is_truncated = name.len() + 4 > MAX_INDEXED_NAME_BYTES && Key::from_name(name) != key;
        let ((host, target), path) = (split_host(url), strip_query(url));
        let mut cutoff = by_url.max(self.prefixes.find_cutoff_of_prefixes(name));
        if is_truncated {
            cutoff = cutoff.max(self.prefixes.find_cutoff_of_extensions(name));
        }
        if !host.is_empty() {
            cutoff = cutoff.max(self.any_host_urls.0.get(target.as_bytes()).copied());
            cutoff = cutoff.max(self.any_host_prefixes.find_cutoff_of_prefixes(target));
            if is_truncated {
                cutoff = cutoff.max(self.any_host_urls.find_cutoff_of_extensions(target));
                cutoff = cutoff.max(self.any_host_prefixes.find_cutoff_of_extensions(target));
            }
        }
        let by_pattern = match self.patterns.is_empty() {
            true => None,
            false if is_truncated && path == name => self.patterns.values().max(),
            false => PathPattern::list_candidates(path)
                .filter_map(|pattern| self.patterns.get(&pattern))
                .max(),
        };
        cutoff.max(by_pattern.copied())
    }

    pub fn to_filter(self: &Arc<Self>) -> PurgeFilter {
        let names = self.name_sets().into_iter().flat_map(|names| names.0.keys());
        let name_bytes: usize = names.map(|name| RULE_BYTES + name.len()).sum();
        let bytes =
            MATCHER_BYTES + name_bytes + RULE_BYTES * (self.urls.len() + self.patterns.len());
        let matcher = self.clone();
        PurgeFilter {
            matches: Box::new(move |key, name| matcher.find_cutoff(key, name).is_some()),
            bytes,
        }
    }

    /// Whether matching requires a scan of all stored names.
    fn needs_scan(&self) -> bool {
        !self.patterns.is_empty() || self.name_sets().iter().any(|names| !names.0.is_empty())
    }

    fn name_sets(&self) -> [&NameCutoffs; 3] {
        [&self.prefixes, &self.any_host_urls, &self.any_host_prefixes]
    }
}

impl NameCutoffs {
    fn cutoff_mut(&mut self, name: &str) -> &mut u64 {
        self.0.entry(name.as_bytes().into()).or_default()
    }

    /// The latest cutoff among the prefixes of `name`. Each step shortens `name`, so the cost does
    /// not grow with the number of prefixes that do not match.
    fn find_cutoff_of_prefixes(&self, name: &str) -> Option<u64> {
        let (mut name, mut latest) = (name.as_bytes(), None);
        while let Some((prefix, cutoff)) =
            self.0.range::<[u8], _>((Unbounded, Included(name))).next_back()
        {
            let mut length = prefix.iter().zip(name).take_while(|(a, b)| a == b).count();
            if length == prefix.len() {
                latest = latest.max(Some(*cutoff));
                let Some(shorter) = length.checked_sub(1) else { break };
                length = shorter;
            }
            name = &name[..length];
        }
        latest
    }

    /// The latest cutoff among the names that begin with `start`.
    fn find_cutoff_of_extensions(&self, start: &str) -> Option<u64> {
        let later = self.0.range::<[u8], _>((Included(start.as_bytes()), Unbounded));
        let extensions = later.take_while(|(name, _)| name.starts_with(start.as_bytes()));
        extensions.map(|(_, cutoff)| *cutoff).max()
    }
}

/// Removes the matching objects that are older than their cutoff, and cancels their fills. Returns
/// the number of objects removed from this node.
pub(super) async fn purge_matching_objects(
    matcher: Arc<PurgeMatcher>,
    cache: &Arc<Cache>,
    store: &Arc<Store>,
) -> usize {
    let is_newer = {
        let (cache, store) = (cache.clone(), store.clone());
        // An active fill may predate the stored copy and may commit, so check for it first.
        move |key, cutoff| {
            !cache.is_filling(key) && store.get_oldest_validation(key) >= Some(cutoff)
        }
    };
    let mut urls = HashSet::from_iter(matcher.urls.keys().copied());
    let newer = matcher.urls.iter().filter(|(key, cutoff)| is_newer(**key, **cutoff));
    let newer = Vec::from_iter(newer.map(|(key, _)| key));
    if !newer.is_empty() {
        let with_ranges = store.list_urls_with_ranges();
        let unaffected = newer.into_iter().filter(|key| !with_ranges.contains(key));
        unaffected.for_each(|key| _ = urls.remove(key));
    }
    let pattern = matcher.needs_scan().then_some(move |key, name: &str| {
        matcher.find_cutoff(key, name).is_some_and(|cutoff| !is_newer(key, cutoff))
    });
    cache.purge(urls, pattern).await
}
