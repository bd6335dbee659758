//! Keeps one viewer's private data out of other viewers' responses. No I/O.
//!
//! [`UrlTokens`] are the query arguments that the config omits from an object's name. An origin may
//! reflect them in a response, so [`placeholders`] removes them from a text before it is stored and
//! substitutes each viewer's own. [`credentials`] are the headers that may authenticate a viewer,
//! and [`secrets`] the other arguments that look like credentials.

pub(crate) mod credentials;
mod encodings;
pub(crate) mod placeholders;
pub(crate) mod secrets;
mod token_match;
mod tokens;

pub(crate) use tokens::{UrlTokens, is_text, is_text_by_name_or_type};
