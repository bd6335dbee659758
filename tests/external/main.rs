//! Black-box tests that need external programs or the public data sets, or are too slow for the
//! default `cargo test`. `.ci/run` installs their dependencies. See `docs/internals/testing.md`.

#[path = "../harness/mod.rs"]
pub mod harness;

mod bucket;
mod cache_tests;
mod certificates;
mod clocks;
mod disks;
mod faults;
mod monitoring;
mod pauses;
mod playback;
mod proxies;
mod resolver;
mod segment_wrap;
mod simulation;
mod streams;
mod tokens;
