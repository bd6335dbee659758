//! The results of header probes, by scope and by viewer.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use tokio::sync::{SetOnce, oneshot};

use super::probe::HeaderProber;
use super::scope::{AccessScope, ProbedAccess};
use crate::auth::privacy::credentials;
use crate::cache::origin_client::PROBE_TIMEOUT;
use crate::cache::request::ObjectRequest;
use crate::cluster::{Cluster, Peer};
use crate::http::{Head, RangeSpec};
use crate::store::Store;
use crate::util::{build_lru, clock};

const MAX_SCOPES: u64 = 50_000;
const SCOPE_TTL: Duration = Duration::from_hours(1);
const MAX_ADMISSIONS: u64 = 100_000;
const ADMISSION_TTL: Duration = Duration::from_mins(10);
/// The minimum interval before a fill repeats an inconclusive probe.
const PROBE_RETRY_MS: u64 = 10_000;

pub(in crate::cache) struct HeaderChecks {
    probes: moka::sync::Cache<AccessScope, Arc<HeaderProbe>>,
    /// The fingerprints of the request headers that the origin has accepted, per access scope.
    admissions: moka::sync::Cache<(AccessScope, u128), ()>,
    prober: HeaderProber,
    cluster: Arc<Cluster>,
}

/// The header probe of one access scope, in flight or finished.
pub(in crate::cache) struct HeaderProbe {
    started_at: u64,
    access: SetOnce<ProbedAccess>,
}

/// The source of a scope's probe result.
pub(in crate::cache) enum ProbeTarget {
    /// Receives a message if the fill's anonymous probe shows that the access scope is
    /// unrestricted. If the sender is dropped, a separate header probe is sent.
    Origin(oneshot::Receiver<()>),
    /// The sibling that sent a restricted response, and the access scope that it reported.
    Sibling(Arc<Peer>, AccessScope),
}

impl HeaderChecks {
    pub fn new(prober: HeaderProber, cluster: Arc<Cluster>) -> Self {
        let probes = build_lru(MAX_SCOPES).time_to_live(SCOPE_TTL).build();
        let admissions = build_lru(MAX_ADMISSIONS).time_to_live(ADMISSION_TTL).build();
        Self { probes, admissions, prober, cluster }
    }

    /// Whether the probe of the scope of `request` has finished with the result `access`.
    pub fn has_access(&self, request: &ObjectRequest, access: ProbedAccess) -> bool {
        self.get_access(AccessScope::from_request(request)) == Some(access)
    }

    /// The probe result of `scope`; `None` unless the probe has finished.
    pub fn get_access(&self, scope: AccessScope) -> Option<ProbedAccess> {
        self.probes.get(&scope)?.access.get().copied()
    }

    /// Waits up to `PROBE_TIMEOUT` for the probe result of `scope`.
    pub async fn wait_for_access(&self, scope: AccessScope) -> ProbedAccess {
        match self.probes.get(&scope) {
            Some(probe) => tokio::time::timeout(PROBE_TIMEOUT, probe.access.wait())
                .await
                .map_or(ProbedAccess::Inconclusive, |access| *access),
            None => ProbedAccess::Inconclusive,
        }
    }

    pub fn record_admission(&self, scope: AccessScope, request: &HeaderMap) {
        self.admissions.insert((scope, credentials::compute_fingerprint(request)), ());
    }

    /// Clears all probe results on a prefix or title purge, as access rules may have changed.
    pub fn clear(&self) {
        self.probes.invalidate_all();
        self.admissions.invalidate_all();
    }

    /// Whether the restricted response `head` may be served to `request`. Probes the origin if no
    /// cached result applies.
    pub async fn authorize_viewer(&self, request: &ObjectRequest, head: &Head) -> bool {
        let scope = AccessScope::from_request(request);
        if self.get_access(scope) == Some(ProbedAccess::Open)
            || self
                .admissions
                .contains_key(&(scope, credentials::compute_fingerprint(&request.headers)))
            || self.wait_for_access(scope).await == ProbedAccess::Open
        {
            return true;
        }
        let is_accepted = self.prober.check_viewer(request, head).await;
        if is_accepted {
            self.record_admission(scope, &request.headers);
        }
        is_accepted
    }

    /// Returns the probe for the scope of `request`, starting one if none exists.
    pub fn start_probe(
        self: &Arc<Self>,
        request: &Arc<ObjectRequest>,
        head: &Arc<Head>,
        target: ProbeTarget,
    ) -> Arc<HeaderProbe> {
        let now = clock::now();
        let entry = self.probes.entry(AccessScope::from_request(request)).or_insert_with_if(
            || Arc::new(HeaderProbe { started_at: now, access: SetOnce::new() }),
            |probe| {
                probe.access.get() == Some(&ProbedAccess::Inconclusive)
                    && probe.started_at + PROBE_RETRY_MS < now
            },
        );
        let (is_new, probe) = (entry.is_fresh(), entry.into_value());
        if is_new {
            let (checks, request, head) = (self.clone(), request.clone(), head.clone());
            let (probe, permit) = (probe.clone(), self.prober.fills.acquire_permit(&request));
            tokio::spawn(async move {
                let access = match target {
                    _ if permit.is_err() => None,
                    ProbeTarget::Origin(open_receiver) => match open_receiver.await {
                        Ok(()) => Some(ProbedAccess::Open),
                        Err(_) => checks.prober.probe_scope(&request, &head).await,
                    },
                    ProbeTarget::Sibling(peer, scope) => {
                        request_access(&checks.cluster, &peer, scope).await
                    }
                };
                tracing::debug!(request = %request.context.id, path = request.path(), ?access, "header probe finished");
                let _ = probe.access.set(access.unwrap_or(ProbedAccess::Inconclusive));
            });
        }
        probe
    }
}

async fn request_access(
    cluster: &Cluster,
    peer: &Peer,
    scope: AccessScope,
) -> Option<ProbedAccess> {
    let timeout = PROBE_TIMEOUT + cluster.timeout;
    peer.wait_while_alive(timeout, cluster.send_rpc_with_timeout(peer, scope, timeout)).await?.ok()
}

impl HeaderProbe {
    /// Clears the restricted flag on the stored copy of `fetched` if the probe result is `Open`, so
    /// that the copy needs no header check after a restart or while the origin is down.
    pub async fn lift_restriction(&self, store: &Arc<Store>, fetched: &Head) {
        if *self.access.wait().await != ProbedAccess::Open {
            return;
        }
        let is_fetched = |stored: &Head| {
            stored.variant.is_restricted() && stored.freshness.timing == fetched.freshness.timing
        };
        if let Some(found) = store.find_object(fetched.key, RangeSpec::Whole, is_fetched).await {
            let mut head = Head::clone(&found.head);
            head.variant.set_restricted(false);
            store.refresh_head(Arc::new(head)).await;
        }
    }
}
