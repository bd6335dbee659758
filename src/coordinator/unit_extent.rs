//! The byte ranges that make up a unit, and which requests count as a view of it.

use std::sync::Arc;

use http::header::CONTENT_TYPE;

use crate::catalog::{self, ObjectClass, Opening};
use crate::http::{Head, Key, RangeSpec, Span, headers};
use crate::media::{ContentGuess, guess_content};
use crate::policy::{Unit, UnitId};
use crate::store;

#[derive(Clone)]
pub(crate) enum UnitExtent {
    Opening(Arc<Opening>),
    Standalone { key: Key, bytes: u64, origin: u8 },
}

impl UnitExtent {
    pub fn to_unit(&self) -> Unit {
        match self {
            Self::Standalone { key, bytes, origin } => Unit {
                id: UnitId(key.0),
                size: store::estimate_disk_bytes(*bytes),
                origin: *origin,
            },
            Self::Opening(opening) => {
                let extra = opening.parts.iter().map(|part| {
                    u64::from(part.request_count.saturating_sub(1)) * store::estimate_disk_bytes(0)
                });
                let part_sizes = opening.estimate_part_sizes().map(store::estimate_disk_bytes);
                let size = part_sizes.chain(extra).fold(0, u64::saturating_add);
                Unit { id: opening.id, size, origin: opening.origin }
            }
        }
    }

    pub fn list_claims(&self) -> Vec<(Key, Span)> {
        match self {
            Self::Standalone { key, bytes, .. } => vec![(*key, 0..(*bytes).max(1))],
            Self::Opening(opening) => {
                opening.parts.iter().map(|part| (part.key, part.aligned_span())).collect()
            }
        }
    }
}

/// Whether a request counts as a view of its unit if it succeeds.
pub(crate) fn is_view(class: &ObjectClass, range_spec: RangeSpec) -> bool {
    match class {
        ObjectClass::Unknown => catalog::covers_view_offset(range_spec, 0),
        _ => class.part().is_some_and(|part| part.is_viewed_by(range_spec)),
    }
}

pub(crate) fn is_probable_manifest(head: &Head) -> bool {
    guess_content(&head.name, headers::get_header_str(&head.headers, CONTENT_TYPE))
        == ContentGuess::Manifest
}
