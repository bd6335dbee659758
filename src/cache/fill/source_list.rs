//! Selects the sources of a fill, and tries them in order.

use std::sync::Arc;

use super::etag_mismatch;
use super::job::FillJob;
use super::sibling_source::request_from_sibling;
use super::source::SourceResponse;
use crate::cache::request::{ObjectRequest, Requester};
use crate::cluster::{Cluster, Peer};
use crate::coordinator::UnitCoordinator;
use crate::http::failure::Failure;
use crate::policy;

pub(super) struct SourceList {
    /// Siblings that respond immediately, and only from their stores.
    pub only_if_cached: Vec<Arc<Peer>>,
    /// A sibling that responds from its store or from the origin.
    pub sibling: Option<Arc<Peer>>,
    pub origin: bool,
}

impl SourceList {
    pub fn new(
        cluster: &Cluster,
        coordinator: &UnitCoordinator,
        request: &ObjectRequest,
        is_personal: bool,
    ) -> Self {
        let peer = |sibling: &policy::Sibling| cluster.find_sibling(&sibling.name);
        let peers = |siblings: &[policy::Sibling]| Vec::from_iter(siblings.iter().filter_map(peer));
        if let Requester::Move { if_held, from_origin } = &request.requester {
            return Self { only_if_cached: peers(if_held), sibling: None, origin: *from_origin };
        }
        if is_personal || matches!(request.requester, Requester::Sibling { .. }) {
            return Self { only_if_cached: Vec::new(), sibling: None, origin: true };
        }
        let route = coordinator.select_route(request.class(), request.key());
        let sibling = match &route.source {
            policy::RouteSource::Sibling(sibling) => peer(sibling),
            policy::RouteSource::Origin => None,
        };
        Self { only_if_cached: peers(&route.if_held), sibling, origin: true }
    }

    /// Opens the first source that responds. A failed sibling falls back to the next source.
    pub async fn open(self, job: &FillJob) -> Result<SourceResponse, Failure> {
        for peer in self.only_if_cached {
            if let Ok(response) = request_from_sibling(job, peer, true).await {
                return Ok(response);
            }
        }
        if let Some(peer) = self.sibling {
            match request_from_sibling(job, peer, false).await {
                // The sibling has already waited `origin_timeout` for the origin.
                Err(Failure::Timeout) => return Err(Failure::Timeout),
                Err(_) => job.fill.fall_back_to_origin(),
                Ok(response) => return Ok(response),
            }
        }
        if !self.origin {
            return Err(Failure::NotCached);
        }
        etag_mismatch::request_cached_version(job).await
    }
}
