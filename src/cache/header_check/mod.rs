//! Enforces an origin's check of `Referer`, `Origin`, `User-Agent` or another common header on
//! cache hits with an assumed TTL.
//!
//! One cross-site probe determines whether a title is unrestricted. While the probe is pending, or
//! if it is denied, the title's responses are *restricted*: one copy is stored, and is served to a
//! viewer only after the origin has accepted that viewer's headers for the title.

mod checks;
mod probe;
mod scope;

pub(super) use checks::{HeaderChecks, HeaderProbe, ProbeTarget};
pub(super) use probe::{HeaderProber, build_cross_site_headers};
pub(crate) use scope::{AccessScope, ProbedAccess};
