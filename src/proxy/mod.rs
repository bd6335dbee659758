//! Request handling. [`RequestPipeline`] runs the stages, and `deliver` builds every response head.

mod auth_request;
mod bitrate_limit;
mod body;
mod deliver;
mod fetch;
mod hit;
mod lifecycle;
mod meter;
mod pass;
mod pipeline;
mod response_head;
mod rewrite;
mod segment_tracker;
mod sibling;
mod status;
mod token_propagation;
mod tunnel;

pub(crate) use body::Body;
pub(crate) use deliver::build_text_response;
pub(crate) use lifecycle::NodeLifecycle;
pub(crate) use pipeline::{RequestPipeline, ResponseFuture, get_client_info};
pub(crate) use response_head::ServedAs;
pub(crate) use sibling::serve_sibling;
pub(crate) use tunnel::Tunnel;
