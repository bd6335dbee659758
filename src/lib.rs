//! An edge caching proxy for video.
//!
//! The library exports the [`placement`] algorithm and the binary's entry point, [`run`].
//! `docs/internals/architecture.md` describes the rest.

pub mod placement;

mod admin;
mod auth;
#[doc(hidden)]
pub mod bench;
mod cache;
mod catalog;
mod cli;
mod cluster;
mod config;
mod coordinator;
mod http;
mod media;
mod metrics;
mod node;
mod policy;
mod prefetch;
mod proxy;
mod route;
mod server;
mod stats;
mod store;
mod tasks;
mod tools;
mod upstream;
mod util;

pub use cli::run;
