//! Verifies viewers' signed tokens, and propagates them from a manifest to its segments.
//!
//! Nothing here does I/O or reads a clock, and all work is bounded by [`limits`].
//!
//! A [`TokenVerifier`] finds the tokens in a request. Its scheme verifies a token's signature once,
//! which yields a *grant*: the times, addresses and URLs for which the token is valid. Grants are
//! cached, and checked on every request. A [`PropagatedToken`] adds credentials to a manifest's
//! URLs: the token itself, or our own *session token* if the token covers only the manifest.

mod akamai;
mod cloudfront;
mod container;
mod glob;
mod grant;
mod jwt;
mod key;
mod key_file;
mod limits;
mod normalize;
mod options;
pub(crate) mod privacy;
mod propagation;
mod request;
mod resource;
mod secure_link;
mod session_token;
mod sharded_cache;
#[cfg(test)]
mod tests;
mod verifier;

pub(crate) use key::SessionTokenKey;
pub(crate) use options::{AuthOptions, AuthSettingError, KeyFile, TokenScheme};
pub(crate) use propagation::{AccessProof, PropagatedToken};
pub(crate) use request::AuthRequest;
pub(crate) use verifier::TokenVerifier;

use crate::http::AuthError;
