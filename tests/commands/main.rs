//! The commands that need no cluster: their output, signal handling and cleanup.

#![cfg(unix)]

#[path = "../harness/mod.rs"]
pub mod harness;

mod check;
mod client;
mod demo;
mod inspect;
mod offline;
mod running;
mod serve;
