//! The bitrate limit decision for one response, and the settings that apply it.

use super::ladder::BitrateLimit;
use crate::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::proxy) enum LimitDecision {
    Unlimited,
    Limit(BitrateLimit),
    /// The bitrate limit has ended. Players retain the last limit received, so a higher limit is
    /// sent. The value is the highest rendition's bitrate in bit/s.
    Lift(u64),
}

impl LimitDecision {
    /// The pacing rate in bit/s; `None` if `trim_ladder` already removes unsustainable renditions.
    pub fn get_pacing_rate(self, config: &Config) -> Option<u64> {
        let Self::Limit(limit) = self else { return None };
        (config.backhaul.pacing && !config.manifests.trim_ladder).then(|| limit.pacing_rate())
    }

    /// The parameters of this node's `CMSD-Dynamic` member (CTA-5006), in kbit/s.
    pub fn format_cmsd_parameters(self, config: &Config) -> Option<String> {
        // A structured field's integer has at most 15 digits.
        let kilobits = |rate: u64| rate.div_ceil(1000).min(999_999_999_999_999);
        match self {
            _ if !config.backhaul.cmsd => None,
            Self::Unlimited => None,
            // Report the pacing rate as `etp`: players select a bitrate well below `etp`, and the
            // backhaul does not limit cache hits.
            Self::Limit(limit) => Some(format!(
                "etp={};mb={}",
                kilobits(limit.pacing_rate()),
                kilobits(limit.max_bitrate)
            )),
            Self::Lift(top) => Some(format!("mb={}", kilobits(top.saturating_mul(2)))),
        }
    }
}
