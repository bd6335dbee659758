//! The metadata that siblings exchange with a request and its response.
//!
//! Both messages print as one short header value. All fields are integers with no invalid bit
//! patterns, so no parsed value can be NaN, infinite or negative.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::policy::popularity::{PackedCounts, SCALE_COUNT};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RequestPurpose {
    /// The request was counted as a view of the unit.
    View,
    /// The request fetches the unit for a [`Move`](super::Move).
    Move,
    /// The request fetches any other part of a unit.
    #[default]
    Other,
}

/// A node's view count since it started. These counts advance the cluster's logical clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ViewProgress {
    pub node: u64,
    pub views: u64,
}

/// Metadata sent with a sibling request. The default is a no-op, and replaces a missing hint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SiblingHint {
    pub purpose: RequestPurpose,
    pub(super) progress: ViewProgress,
}

/// Metadata sent with a sibling's response: the unit's view counts on that sibling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SiblingEstimate {
    pub(super) counts: PackedCounts,
    pub(super) progress: ViewProgress,
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("the sibling's hint or estimate is malformed; run the same version on every node")]
pub(crate) struct MalformedMessage;

impl fmt::Display for ViewProgress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.node, self.views)
    }
}

impl FromStr for ViewProgress {
    type Err = MalformedMessage;

    fn from_str(text: &str) -> Result<Self, MalformedMessage> {
        let (node, views) = text.split_once('.').ok_or(MalformedMessage)?;
        Ok(Self { node: parse_hex(node)?, views: parse_hex(views)? })
    }
}

impl fmt::Display for SiblingHint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let purpose = match self.purpose {
            RequestPurpose::View => "view",
            RequestPurpose::Move => "move",
            RequestPurpose::Other => "other",
        };
        write!(f, "{purpose}.{}", self.progress)
    }
}

impl FromStr for SiblingHint {
    type Err = MalformedMessage;

    fn from_str(text: &str) -> Result<Self, MalformedMessage> {
        let (purpose, progress) = text.split_once('.').ok_or(MalformedMessage)?;
        let purpose = match purpose {
            "view" => RequestPurpose::View,
            "move" => RequestPurpose::Move,
            "other" => RequestPurpose::Other,
            _ => return Err(MalformedMessage),
        };
        Ok(Self { purpose, progress: progress.parse()? })
    }
}

impl fmt::Display for SiblingEstimate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.counts.0.iter().try_for_each(|count| write!(f, "{count:x}."))?;
        self.progress.fmt(f)
    }
}

impl FromStr for SiblingEstimate {
    type Err = MalformedMessage;

    fn from_str(text: &str) -> Result<Self, MalformedMessage> {
        let mut fields = text.splitn(SCALE_COUNT + 1, '.');
        let mut counts = PackedCounts::default();
        for count in &mut counts.0 {
            *count = parse_hex(fields.next().ok_or(MalformedMessage)?)?
                .try_into()
                .map_err(|_| MalformedMessage)?;
        }
        Ok(Self { counts, progress: fields.next().ok_or(MalformedMessage)?.parse()? })
    }
}

fn parse_hex(text: &str) -> Result<u64, MalformedMessage> {
    u64::from_str_radix(text, 16).map_err(|_| MalformedMessage)
}
