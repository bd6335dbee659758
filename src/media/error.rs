//! Errors from parsing a manifest or media file.

/// The maximum number of input characters quoted in an error message.
const MAX_QUOTED_CHARS: usize = 80;

/// A manifest or media parse error. Messages omit URLs, since a URL may contain a token.
#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
pub(crate) enum Error {
    #[error("this is not a DASH manifest, an HLS playlist or an MP4 file")]
    Unrecognised,
    #[error("{0}; save the manifest as UTF-8, uncompressed or as valid gzip")]
    Encoding(&'static str),
    #[error("{0}; correct it, or package the title again")]
    Malformed(String),
    #[error("the variable {0:?} has no value; define it in the playlist, its parent or its URL")]
    Undefined(String),
    #[error("the input exceeds the limit of {limit} {what}")]
    TooLarge { what: &'static str, limit: u64 },
    #[error("{what} exceed the nesting limit of {limit} levels")]
    TooDeep { what: &'static str, limit: usize },
}

impl Error {
    pub(super) fn malformed(what: impl Into<String>) -> Self {
        Self::Malformed(what.into())
    }

    /// Builds the error for a field `name` whose `value` is not of the `expected` form.
    pub(super) fn bad_value(name: &str, value: &str, expected: &str) -> Self {
        Self::Malformed(format!("{name} is {:?}, which is not {expected}", truncate_for_log(value)))
    }

    pub(super) fn too_large(what: &'static str, limit: impl TryInto<u64>) -> Self {
        Self::TooLarge { what, limit: limit.try_into().unwrap_or(u64::MAX) }
    }

    /// Fails with [`Self::TooLarge`] if `count` exceeds `limit`.
    pub(super) fn check_limit(what: &'static str, count: usize, limit: usize) -> Result<(), Self> {
        if count > limit { Err(Self::too_large(what, limit)) } else { Ok(()) }
    }

    pub(super) fn with_line(self, line: usize) -> Self {
        match self {
            Self::Malformed(what) => Self::Malformed(format!("line {line}: {what}")),
            other => other,
        }
    }
}

/// The first `MAX_QUOTED_CHARS` characters of `text`, without control characters.
pub(super) fn truncate_for_log(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(MAX_QUOTED_CHARS).collect()
}
