//! Parses a title's stored manifests into the catalog: the root, and then its playlists.
//!
//! Only a title's manifests identify its segments. They may be missing from the catalog after a
//! restart or an eviction, or if another server delivers them.

use std::time::Instant;

use futures_util::{StreamExt, stream};

use crate::coordinator::SharedCatalog;
use crate::http::Key;
use crate::media::{ContentGuess, guess_content};
use crate::prefetch::PrefetchService;

const MAX_CONCURRENT_FETCHES: usize = 8;

/// Which of a title's manifests to parse.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ManifestSelection {
    All,
    /// Manifests that are missing from the catalog. They are fetched if not stored.
    Unknown,
    /// Manifests without a segment index, which is neither saved nor sent to siblings. No playlist
    /// parse starts after `deadline`.
    Unindexed {
        deadline: Instant,
    },
}

pub(crate) async fn parse_title_manifests(
    catalog: &SharedCatalog,
    prefetch: &PrefetchService,
    title: &str,
    selection: ManifestSelection,
) {
    let (key, may_fetch) = (Key::from_name(title), selection == ManifestSelection::Unknown);
    let is_unknown = |name: &str| catalog.get_summary(Key::from_name(name)).is_none();
    let should_fetch =
        |name: &str| is_unknown(name) && guess_content(name, None) != ContentGuess::Media;
    let is_root_selected = match selection {
        ManifestSelection::All => true,
        ManifestSelection::Unknown => should_fetch(title),
        ManifestSelection::Unindexed { .. } => match catalog.get_contents(key) {
            Some(contents) => contents.unparsed_manifests.iter().any(|name| **name == *title),
            None => is_unknown(title) && guess_content(title, None) == ContentGuess::Manifest,
        },
    };
    if is_root_selected {
        parse_manifest(prefetch, title, may_fetch).await;
    }
    let playlists = match selection {
        ManifestSelection::Unindexed { .. } => {
            catalog.get_contents(key).unwrap_or_default().unparsed_manifests
        }
        _ => catalog
            .get_title(key)
            .into_iter()
            .flat_map(|it| it.children)
            .map(|it| it.name)
            .collect(),
    };
    let concurrency = if may_fetch { MAX_CONCURRENT_FETCHES } else { 1 };
    let walk = stream::iter(playlists).for_each_concurrent(concurrency, |name| async move {
        let is_selected = match selection {
            ManifestSelection::All => true,
            ManifestSelection::Unknown => should_fetch(&name),
            ManifestSelection::Unindexed { deadline } => {
                *name != *title && Instant::now() < deadline
            }
        };
        if is_selected {
            parse_manifest(prefetch, &name, may_fetch).await;
        }
    });
    walk.await;
}

async fn parse_manifest(prefetch: &PrefetchService, name: &str, may_fetch: bool) {
    // Prefer a stored copy even if stale, since the origin may have deleted the title.
    if prefetch.manifests.parse_stored_copy(name).await.is_none()
        && may_fetch
        && let Err(cause) = prefetch.discover_title(name).await
    {
        tracing::debug!(cause, "a title's manifest could not be fetched");
    }
}
