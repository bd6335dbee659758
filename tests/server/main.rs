//! Black-box tests of `closer serve`: real processes, over loopback. See
//! `docs/internals/testing.md`.

#![cfg(unix)]

#[path = "../harness/mod.rs"]
pub mod harness;

#[macro_use]
mod topology;

mod admin;
mod anonymous_probe;
mod assumed_lifetimes;
mod auth_request;
mod backhaul;
mod backups;
mod buckets;
mod collapsing;
mod cors;
mod damage;
mod doctor;
mod endless_streams;
mod entry_points;
mod error_storms;
mod etag_mismatch;
mod failovers;
mod fast_path;
mod forwarding;
mod framings;
mod freshness;
mod header_checks;
mod hosts;
mod hung_origin;
mod invalidation;
mod keys;
mod lifecycle;
mod limits;
mod live;
mod live_cookies;
mod live_restart;
mod manifests;
mod media_check;
mod odd_ranges;
mod origin_confinement;
mod origin_faults;
mod pauses;
mod placement;
mod playback_sessions;
mod prefetch;
mod privacy;
mod progressive;
mod protocol;
mod ranges;
mod recipes;
mod resuming;
mod route_rules;
mod shares;
mod sibling_faults;
mod speculation;
mod token_reflection;
mod tokens;
mod tracing;
mod transcoders;
mod trusted_proxies;
mod tunnels;
mod units;
mod url_normalization;
mod variants;
