//! All requests to origins: server selection and health, route rules, the `Via` and `CDN-Loop`
//! headers, timeouts, and error classification.

mod backhaul;
mod client;
mod exchange;
mod health;
mod outgoing;
mod redirects;
mod sender;
mod sigv4;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod tls;
mod upload;

#[cfg(test)]
mod tests;

pub(crate) use backhaul::{Backhaul, LinkReport, TransferMeter};
pub(crate) use client::{HttpClient, HttpClientError, discard_body};
pub(crate) use sender::{Upstream, build_get_request, format_loop_token};
