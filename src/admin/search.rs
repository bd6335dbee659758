//! Search terms that filter a list of names.

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::{AdminError, names};
use crate::route::LiveConfig;

const MAX_QUERY_BYTES: usize = 2048;
const MAX_TERMS: usize = 16;

/// A name matches if it contains every term, after [`normalize_text`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct SearchQuery(Vec<String>);

impl SearchQuery {
    /// Parses the query parameter `q`.
    pub fn parse(text: &str, config: &LiveConfig) -> Result<Self, AdminError> {
        let (terms, routes) = (text.split_whitespace(), config.routes());
        if text.len() > MAX_QUERY_BYTES || terms.clone().count() > MAX_TERMS {
            let message =
                format!("q must have at most {MAX_QUERY_BYTES} bytes and {MAX_TERMS} words");
            return Err(AdminError::bad_request(message));
        }
        let terms = terms.map(|term| names::normalize_search_term(term, &routes));
        Ok(Self(terms.map(|term| normalize_text(&term)).collect()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, name: &str) -> bool {
        self.is_empty() || {
            let name = normalize_text(name);
            self.0.iter().take(MAX_TERMS).all(|term| name.contains(term))
        }
    }
}

/// Percent-decodes and lowercases `text`, so that `Amélie` matches `/am%C3%A9lie/`.
fn normalize_text(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().to_lowercase()
}
