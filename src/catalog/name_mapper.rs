//! Maps the URLs in a manifest to object names.

use std::sync::Arc;

use url::Url;

use super::opening::{FULL_SPAN, Opening, OpeningPart, PartRole};
use crate::media;

/// Maps the URLs in a manifest to object names, if players will request them from this proxy.
pub(crate) struct NameMapper<'a>(Box<NameMapperFn<'a>>);

type NameMapperFn<'a> = dyn Fn(&Url) -> Option<Arc<str>> + Send + Sync + 'a;

impl<'a> NameMapper<'a> {
    pub fn new(name: impl Fn(&Url) -> Option<Arc<str>> + Send + Sync + 'a) -> Self {
        Self(Box::new(name))
    }

    /// Maps URLs as a catch-all route would, with `arguments` excluded from the cache key.
    #[cfg(test)]
    pub fn with_ignored_arguments(arguments: &[&str]) -> Self {
        use crate::http::{KeyRule, RequestTarget};

        let rule = KeyRule::with_ignored(arguments);
        Self::new(move |url| {
            let target = RequestTarget::parse(crate::http::get_path_and_query(url), &rule).ok();
            Some(target.filter(|_| crate::http::is_local(url))?.name.into())
        })
    }

    pub fn map_url(&self, url: &Url) -> Option<Arc<str>> {
        self.0(url)
    }

    /// Returns `manifests` followed by the proxied parts of `listed`, merged.
    pub fn map_parts(
        &self,
        manifests: &[OpeningPart],
        listed: &[media::MediaPart],
    ) -> Vec<OpeningPart> {
        let part = |part: &media::MediaPart| {
            let name = part.urls().find_map(|url| self.map_url(url))?;
            let is_media = part.role == media::MediaRole::Media;
            let role = if is_media { PartRole::Media } else { PartRole::Header };
            let span = part.range.map_or(FULL_SPAN, |range| range.first..range.last + 1);
            Some(OpeningPart::new(name, span, role, part.size))
        };
        Opening::merge_parts(manifests.iter().cloned().chain(listed.iter().filter_map(part)))
    }
}
