//! Decides whether a speculative request may be sent to the origin.
//!
//! A GET is not always harmless: an ad URL counts an impression, and a playlist URL may open a
//! session. [`decide_speculation`] is pure. `evidence.rs` collects its input.

use std::time::Duration;

/// The idle time of a title, as a multiple of its TTL, after which background revalidation stops.
const MAX_IDLE_LIFETIMES: u32 = 2;
/// The minimum TTL at which background revalidation continues for at least [`LONG_IDLE_TIMEOUT`].
const LONG_LIFETIME: Duration = Duration::from_mins(5);
const LONG_IDLE_TIMEOUT: Duration = Duration::from_hours(6);

#[derive(Clone, Copy, Debug)]
pub(super) struct SpeculationEvidence {
    pub url_source: UrlSource,
    pub responses: ResponseEvidence,
    pub demand: DemandSource,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum UrlSource {
    /// A manifest whose response is shareable between viewers.
    SharedManifest,
    /// A viewer-specific manifest, or an earlier request with no manifest.
    Unshared,
    /// A CMCD hint for segments that no manifest lists. `is_reliable` is true if recent hints in
    /// the same directory named objects that were then requested.
    Hint { is_reliable: bool },
}

/// The storability of the origin's earlier responses for the URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ResponseEvidence {
    /// The latest response for this URL was storable.
    Storable,
    /// The latest response was a redirect, a 204, an error, or a non-reusable 200.
    Unstorable,
    /// This URL has no recorded response, but another URL with the same pattern was storable.
    SeriesStorable,
    Unknown,
}

/// The expected consumer of the response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DemandSource {
    /// The viewer whose request is being served.
    CurrentViewer,
    /// `idle` is the time since the title's last request; `lifetime` is the stored copy's TTL.
    PastViewer {
        idle: Duration,
        lifetime: Option<Duration>,
    },
    /// The placement plan, which is computed from view counts, has assigned a copy to this node.
    Plan,
    Operator,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DenialReason {
    NoRecentViewer,
    UnstorableResponse,
    UnsharedManifest,
    UnreliableHints,
    NoStorableResponse,
}

pub(super) fn decide_speculation(
    SpeculationEvidence { url_source, responses, demand }: SpeculationEvidence,
) -> Result<(), DenialReason> {
    match demand {
        DemandSource::Operator => return Ok(()),
        DemandSource::PastViewer { idle, lifetime } if idle > compute_idle_timeout(lifetime) => {
            return Err(DenialReason::NoRecentViewer);
        }
        DemandSource::CurrentViewer | DemandSource::PastViewer { .. } | DemandSource::Plan => {}
    }
    match (responses, url_source) {
        (ResponseEvidence::Unstorable, _) => Err(DenialReason::UnstorableResponse),
        (_, UrlSource::Hint { is_reliable: false }) => Err(DenialReason::UnreliableHints),
        (ResponseEvidence::Storable, _) => Ok(()),
        (_, UrlSource::Unshared) => Err(DenialReason::UnsharedManifest),
        (ResponseEvidence::SeriesStorable, _) => Ok(()),
        (ResponseEvidence::Unknown, _) => Err(DenialReason::NoStorableResponse),
    }
}

fn compute_idle_timeout(lifetime: Option<Duration>) -> Duration {
    match lifetime {
        Some(lifetime) if lifetime < LONG_LIFETIME => lifetime * MAX_IDLE_LIFETIMES,
        _ => lifetime.unwrap_or_default().saturating_mul(MAX_IDLE_LIFETIMES).max(LONG_IDLE_TIMEOUT),
    }
}

#[cfg(test)]
mod tests {
    use super::DemandSource::*;
    use super::DenialReason::*;
    use super::ResponseEvidence::*;
    use super::UrlSource::*;
    use super::*;

    #[test]
    fn requires_trusted_url_storable_response_and_demand() {
        const HOUR: u64 = 3600;
        let idle_for = |idle, lifetime: Option<u64>| PastViewer {
            idle: Duration::from_secs(idle),
            lifetime: lifetime.map(Duration::from_secs),
        };
        let (reliable, unreliable) = (Hint { is_reliable: true }, Hint { is_reliable: false });
        #[rustfmt::skip]
        let cases = [
            (SharedManifest, SeriesStorable, CurrentViewer, Ok(())),
            (SharedManifest, Storable, CurrentViewer, Ok(())),
            (SharedManifest, Unknown, CurrentViewer, Err(NoStorableResponse)),
            (SharedManifest, Unstorable, CurrentViewer, Err(UnstorableResponse)),
            (Unshared, Storable, CurrentViewer, Ok(())),
            (Unshared, SeriesStorable, CurrentViewer, Err(UnsharedManifest)),
            (Unshared, Unknown, CurrentViewer, Err(UnsharedManifest)),
            (reliable, SeriesStorable, CurrentViewer, Ok(())),
            (reliable, Unknown, CurrentViewer, Err(NoStorableResponse)),
            (reliable, Unstorable, CurrentViewer, Err(UnstorableResponse)),
            (unreliable, SeriesStorable, CurrentViewer, Err(UnreliableHints)),
            (unreliable, Storable, CurrentViewer, Err(UnreliableHints)),
            (SharedManifest, SeriesStorable, Plan, Ok(())),
            (SharedManifest, Unknown, Plan, Err(NoStorableResponse)),
            (Unshared, Unstorable, Plan, Err(UnstorableResponse)),
            (Unshared, Unstorable, Operator, Ok(())),
            (SharedManifest, Storable, idle_for(4, Some(2)), Ok(())),
            (SharedManifest, Storable, idle_for(5, Some(2)), Err(NoRecentViewer)),
            (SharedManifest, Storable, idle_for(6 * HOUR, Some(600)), Ok(())),
            (SharedManifest, Storable, idle_for(7 * HOUR, Some(600)), Err(NoRecentViewer)),
            (SharedManifest, Storable, idle_for(48 * HOUR, Some(24 * HOUR)), Ok(())),
            (SharedManifest, Storable, idle_for(49 * HOUR, Some(24 * HOUR)), Err(NoRecentViewer)),
            (SharedManifest, SeriesStorable, idle_for(HOUR, None), Ok(())),
            (SharedManifest, SeriesStorable, idle_for(7 * HOUR, None), Err(NoRecentViewer)),
            (SharedManifest, Unstorable, idle_for(0, Some(600)), Err(UnstorableResponse)),
        ];
        for (url_source, responses, demand, expected) in cases {
            let evidence = SpeculationEvidence { url_source, responses, demand };
            assert_eq!(decide_speculation(evidence), expected, "{evidence:?}");
        }
    }
}
