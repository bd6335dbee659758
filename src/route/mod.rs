//! Routing: selects a request's route, derives its object name, and authorizes its viewer.
//!
//! A request has three identifiers. The viewer's URL is the target as received. The `ObjectId` is
//! that URL without the parts that the key rule omits, prefixed with the host on a virtual host.
//! The origin's URL is built from the route's base URL and the viewer's query.

mod access;
mod auth_check;
mod client_info;
mod context;
pub(crate) mod mapping;
mod request;
mod rules;
mod table;

#[cfg(test)]
mod tests;

pub(crate) use access::{AuthDecision, AuthorizedRequest, PendingAuth, authorize_request};
pub(crate) use auth_check::{PresentedRequest, init_node_secret};
pub(crate) use client_info::{
    ClientInfo, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO, RemotePeer,
};
pub(crate) use context::{RequestContext, RequestId};
pub(crate) use request::{RoutedRequest, route_name, route_viewer};
pub(crate) use rules::{Route, matches_host};
pub(crate) use table::{LiveConfig, RouteTable};
