//! Whether a stored response reflects the query arguments that its cache key ignores.

use serde::{Deserialize, Serialize};

/// An origin may copy an ignored argument, which is specific to one viewer, into its response.
///
/// Persisted to disk: add variants, but never change or reorder one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum QueryReflection {
    /// Stored by a release that did not scan for tokens.
    Unchecked,
    /// The response reflects no ignored argument, for any request.
    Never,
    /// The fill's request had the arguments in `sent`. The origin might reflect any other argument,
    /// so the response matches no request that has one.
    Checked { sent: Vec<String>, placeholders: Vec<QueryPlaceholder> },
}

/// Marks where the value of `argument` was removed from a stored body.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct QueryPlaceholder {
    pub argument: String,
    /// A bit mask of the encodings that match the value in the origin's response.
    pub encodings: u16,
}

impl QueryReflection {
    /// The placeholders to substitute before the body is served to a viewer.
    pub fn placeholders(&self) -> &[QueryPlaceholder] {
        match self {
            Self::Checked { placeholders, .. } => placeholders,
            Self::Unchecked | Self::Never => &[],
        }
    }
}
