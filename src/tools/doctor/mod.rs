//! Plays a title's opening as two viewers, directly from its origin, and derives a route config
//! that makes it safely cacheable.
//!
//! Requests use [`Upstream`], like a node's. Each fix is verified by replaying the title with it,
//! and is kept only if at least as many fetches succeed.

mod config_fix;
mod findings;
mod ids;
mod play;

use std::sync::Arc;

use url::Url;

pub(crate) use config_fix::format_fixes;

use crate::config::{Config, ConfigFix};
use crate::http::{get_path_and_query, parse_host};
use crate::metrics::Metrics;
use crate::route::{RouteTable, mapping};
use crate::upstream::{HttpClient, Upstream, tls};
use findings::{DoctorFinding, FixCriterion};
use play::{PlaybackPair, SimulatedPlayer};

/// The maximum number of playbacks per viewer.
const MAX_ROUNDS: usize = 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("no route in the config matches the URL; add one, or leave out --config")]
    NoRoute,
    #[error(transparent)]
    Tls(#[from] tls::TlsConfigError),
}

pub(crate) struct TitleDiagnosis {
    /// A human-readable description of each finding.
    pub findings: Vec<String>,
    pub fixes: Vec<ConfigFix>,
    /// The config with `fixes` applied, and the index of the title's route.
    pub config: Config,
    pub route: usize,
    /// The playback error message, if playback failed.
    pub failure: Option<String>,
}

/// The title to diagnose: its route index, host and request target.
struct DiagnosisTarget {
    upstream: Upstream,
    route: usize,
    host: String,
    target: String,
}

/// `url` is either an origin URL, or a viewer-facing URL that a route in `config` matches.
pub(crate) async fn diagnose_title(url: &Url, mut config: Config) -> Result<TitleDiagnosis, Error> {
    let diagnosis_target = DiagnosisTarget::new(url, &config)?;
    let (mut reported, mut fixes, mut topics) = (Vec::new(), Vec::new(), Vec::new());
    let mut playbacks = diagnosis_target.play_as_two_viewers(&config).await;
    for round in 1.. {
        let mut pending = findings::collect_findings(&mut playbacks).await;
        pending.retain(|finding| !topics.contains(&finding.topic));
        let next = pending.iter().position(|finding| !finding.fixes.is_empty());
        let Some(next) = next.filter(|_| round < MAX_ROUNDS) else {
            reported.extend(pending.into_iter().map(|finding| finding.text));
            break;
        };
        let DoctorFinding { topic, text, fixes: candidate_fixes, criterion, fallback } =
            pending.swap_remove(next);
        topics.push(topic);
        let mut fixed_config = config.clone();
        fixed_config.apply_fixes(&candidate_fixes, diagnosis_target.route);
        let after = diagnosis_target.play_as_two_viewers(&fixed_config).await;
        let is_accepted = match criterion {
            FixCriterion::MustImprove => after.count_fetches() > playbacks.count_fetches(),
            FixCriterion::MustNotRegress => after.count_fetches() >= playbacks.count_fetches(),
        };
        if is_accepted {
            (config, playbacks) = (fixed_config, after);
            reported.push(text);
            fixes.extend(candidate_fixes);
        } else if let Some((text, fallback_fixes)) = fallback {
            config.apply_fixes(&fallback_fixes, diagnosis_target.route);
            reported.push(text);
            fixes.extend(fallback_fixes);
        }
    }
    let (route, failure) = (diagnosis_target.route, playbacks.describe_failure());
    Ok(TitleDiagnosis { findings: reported, fixes, config, route, failure })
}

impl DiagnosisTarget {
    fn new(url: &Url, config: &Config) -> Result<Self, Error> {
        let routes = RouteTable::new(Arc::new(config.clone()));
        let authority = &url[url::Position::BeforeHost..url::Position::AfterPort];
        let find_viewer_route = || {
            let (host, target) =
                (parse_host(authority).unwrap_or_default(), get_path_and_query(url));
            Some((routes.find(&host, target)?, target.to_owned()))
        };
        let found = mapping::find_targets(&routes, url).next().or_else(find_viewer_route);
        let (route, target) = found.ok_or(Error::NoRoute)?;
        let host =
            route.host.as_ref().map_or(authority.to_owned(), |host| host.replace('*', "www"));
        let client = HttpClient::new(tls::build_client_config(true, config.ca_file.as_deref())?);
        let upstream = Upstream::new(client, "doctor", fastrand::u64(..), Arc::new(Metrics::new()));
        Ok(Self { upstream, route: route.index.into(), host, target })
    }

    async fn play_as_two_viewers(&self, config: &Config) -> PlaybackPair<'_> {
        let routes = RouteTable::new(Arc::new(config.clone()));
        let mut players =
            [0, 1].map(|it| SimulatedPlayer::new(it, &self.upstream, &routes, &self.host));
        let results =
            [players[0].play_title(&self.target).await, players[1].play_title(&self.target).await];
        PlaybackPair { results, players }
    }
}
