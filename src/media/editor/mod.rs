//! Edits spans of a manifest's text, and preserves all other bytes.
//!
//! Each edit finds its spans and passes them to the one `ManifestEditor`. An edit's result is
//! **never gzipped**, and keeps the text encoding. `None` means that the manifest should be sent
//! unchanged: it has nothing to edit, cannot be parsed, or exceeds the `limits`.

mod append_query;
mod dash_links;
mod hls_links;
mod links;
mod rewrite_urls;
mod splice;
mod trim;

pub(crate) use append_query::append_query;
pub(crate) use rewrite_urls::rewrite_urls;
pub(crate) use trim::trim_renditions;
