//! The `Resource` of a CloudFront custom policy.

use super::glob::Glob;
use super::request::ParsedRequest;
use super::{AuthError, limits, normalize};

/// A URL pattern `scheme://host/path\?query`. A wildcard matches only within one URL component.
pub(super) struct ResourcePattern {
    scheme: Glob,
    host: Glob,
    /// Patterns for the path and the query. Many signers separate the two with an unescaped `?`,
    /// which is also a wildcard, so there may be two interpretations.
    targets: Vec<(Glob, Glob)>,
}

impl ResourcePattern {
    pub fn new(text: &str) -> Result<Self, AuthError> {
        if text.len() > limits::MAX_PATTERN_BYTES {
            return Err(AuthError::TooLarge);
        }
        let (scheme, rest) = match text.split_once("://") {
            Some((scheme, rest)) if !scheme.contains('/') => (scheme, rest),
            _ if text.starts_with('*') => ("*", text),
            // In a pattern such as `http*`, the wildcard also matches the host and the path.
            _ if text.ends_with('*') && !text.contains('/') => (text, "*"),
            _ => return Err(AuthError::Malformed),
        };
        let (host, target) = match rest.find('/') {
            Some(offset) => rest.split_at(offset),
            None => (rest, if rest.ends_with('*') { "/*" } else { "/" }),
        };
        let default_port = if scheme == "https" { ":443" } else { ":80" };
        let host = host.strip_suffix(default_port).unwrap_or(host).to_ascii_lowercase();
        let targets = match target.split_once("\\?") {
            Some(path_and_query) => vec![path_and_query],
            None => {
                let whole = (target, if target.ends_with('*') { "*" } else { "" });
                [whole].into_iter().chain(target.split_once('?')).collect()
            }
        };
        let compile_globs =
            |(path, query): (_, &str)| (Glob::from_path_pattern(path), Glob::new(query.as_bytes()));
        Ok(Self {
            scheme: Glob::new(scheme.as_bytes()),
            host: Glob::new(host.as_bytes()),
            targets: targets.into_iter().map(compile_globs).collect(),
        })
    }

    pub fn matches_request(&self, request: &ParsedRequest) -> Result<bool, AuthError> {
        let path = normalize::normalize_path(request.raw.path);
        let matches_target = |(paths, queries): &(Glob, Glob)| {
            paths.matches_path(&path) && queries.matches(request.query.as_bytes())
        };
        Ok(self.scheme.matches(request.scheme().as_bytes())
            && self.host.matches(request.normalize_authority()?.as_bytes())
            && self.targets.iter().any(matches_target))
    }

    pub fn memory_bytes(&self) -> usize {
        let targets = self
            .targets
            .iter()
            .map(|(paths, queries)| paths.memory_bytes() + queries.memory_bytes());
        self.scheme.memory_bytes() + self.host.memory_bytes() + targets.sum::<usize>()
    }
}
