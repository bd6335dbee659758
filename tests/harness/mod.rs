//! Shared by the black-box suites: a scripted origin, real `closer serve` processes, and a client.
//!
//! The harness implements HTTP over blocking sockets and shares no code with the server, so a test
//! controls and sees every byte on the wire. Only `CertificateAuthority`'s TLS client uses hyper.

mod barrier;
mod body;
mod certificate_authority;
mod client;
mod clock;
mod cluster;
mod credentials;
mod daemon;
mod data;
pub mod disk;
mod frames;
mod listener;
mod message;
mod metrics;
mod mp4;
mod namespace;
mod node;
mod origin;
mod origin_connections;
mod program;
mod recipe;
mod relay;
mod reply;
mod response;
mod setup;
mod titles;
mod token;
mod wait;

pub use barrier::OriginBarrier;
pub use body::Body;
pub use certificate_authority::CertificateAuthority;
pub use client::{Connection, StreamingResponse};
pub use clock::FakeClock;
pub use cluster::{Cluster, PlacedUnit, PlacementReport};
pub use credentials::TlsCredentials;
pub use daemon::DaemonProcess;
pub use data::locate_public_data;
pub use frames::{FrameType, H2Connection};
pub use listener::Port;
pub use message::{Headers, Request, get};
pub use metrics::Metrics;
pub use mp4::{Mp4Spec, build_box};
pub use namespace::run_in_namespace;
pub use node::Node;
pub use origin::{LoggedExchange, Origin};
pub use origin_connections::DisconnectMode;
pub use program::{build_closer_command, capture_failure, capture_stdout};
pub use recipe::load_recipe;
pub use relay::{LinkState, TcpRelay};
pub use reply::Reply;
pub use response::{BodyEnd, Response, Source};
pub use setup::{SECRET, Setup};
pub use titles::{Title, ZipfSampler};
pub use token::TokenSigner;
pub use wait::{
    SetFlagOnDrop, WAIT_TIMEOUT, poll_for_value, run_in_parallel, sleep_until,
    wait_for_stable_value, wait_until,
};

/// One kibibyte.
pub const KIB: u64 = 1024;
/// One mebibyte.
pub const MIB: u64 = 1024 * KIB;
