//! A pattern that matches the URLs of one manifest reference or segment template.

/// An absolute path and query on this proxy, with at most one variable number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct UrlPattern {
    /// The URL prefix before the segment number, or the full target if there is no number.
    pub prefix: String,
    /// The URL suffix after the segment number; `None` for an exact target.
    pub suffix: Option<String>,
}

impl UrlPattern {
    pub fn exact(target: impl Into<String>) -> Self {
        Self { prefix: target.into(), suffix: None }
    }

    pub fn numbered(before: impl Into<String>, after: impl Into<String>) -> Self {
        Self { prefix: before.into(), suffix: Some(after.into()) }
    }

    pub fn has_argument(&self, name: &str) -> bool {
        let target = [&self.prefix, self.suffix.as_deref().unwrap_or_default()].concat();
        let query = target.split_once('?').map_or("", |(_, query)| query);
        query.split('&').any(|argument| argument.split('=').next() == Some(name))
    }
}
