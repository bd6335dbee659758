//! Cross-key checks that do not change the settings.

use std::net::SocketAddr;
use std::path::Path;

use super::Config;
use super::error::Diagnostics;
use super::field::format_exact_duration;

/// Rejects `peers` and `peer_dns`. Called when no cluster secret is set.
pub(super) fn reject_peers_without_secret(config: &Config, diagnostics: &mut Diagnostics) {
    let Config { peers, peer_dns, .. } = config;
    if peer_dns.is_some() || !peers.is_empty() {
        diagnostics.reject_key(
            if peers.is_empty() { "peer_dns" } else { "peers" },
            "siblings need a cluster secret, and none is set; give every node the same one, \
             in CLOSER_CLUSTER_SECRET or in a file named by `cluster_secret_file`",
        );
    }
}

pub(super) fn check_listeners(config: &Config, diagnostics: &mut Diagnostics) {
    let Config { listen, admin_listen, .. } = *config;
    if admin_listen.is_some_and(|admin| is_address_conflict(admin, listen)) {
        let message = format!("`listen` already binds {listen}; use another port, or leave it out");
        diagnostics.reject_key("admin_listen", message);
    }
}

pub(super) fn check_plain_http(config: &Config, diagnostics: &mut Diagnostics) {
    let mut bound = [config.listen].into_iter().chain(config.admin_listen);
    if let Some(plain) = config.http.listen
        && let Some(other) = bound.find(|other| is_address_conflict(*other, plain))
    {
        let message = format!("another listener binds {other}; use another port");
        diagnostics.reject_key("http.listen", message);
    }
    if config.http.redirect && !config.viewers_use_tls() && config.trusted_proxies.is_empty() {
        let message = "no listener accepts HTTPS; set [tls], or list the TLS load balancer \
                   in `trusted_proxies`";
        diagnostics.reject_key("http.redirect", message);
    }
    if let Some(directory) = config.http.webroot.as_ref().filter(|directory| !directory.is_dir()) {
        let message = format!("{directory:?} is not a directory; create it first");
        diagnostics.reject_key("http.webroot", message);
    }
    if config.origins.iter().any(|origin| origin.tls.is_some()) && !config.viewers_use_tls() {
        let message = "a route has a certificate, but `listen` does not use TLS; set `tls.cert` \
                   and `tls.key` too, as the default certificate";
        diagnostics.reject_key("origins", message);
    }
}

pub(super) fn check_access_log(config: &Config, diagnostics: &mut Diagnostics) {
    let Some(log) = &config.access_log else { return };
    let directory = log.parent().filter(|directory| *directory != Path::new(""));
    if log.is_dir() || directory.is_some_and(|directory| !directory.is_dir()) {
        let message = format!("{log:?} cannot be a file; name one in a directory that exists");
        diagnostics.reject_key("access_log", message);
    }
}

pub(super) fn check_delays(config: &Config, diagnostics: &mut Diagnostics) {
    let route_delays = config.origins.iter().filter_map(|origin| origin.origin_delay);
    let min_origin_delay = route_delays.chain(config.origin_delay).min();
    if let (Some(sibling), Some(origin)) = (config.sibling_delay, min_origin_delay)
        && sibling >= origin
    {
        let (sibling, origin) = (format_exact_duration(sibling), format_exact_duration(origin));
        let message = format!(
            "{sibling} is not below an origin_delay of {origin}, so no sibling would be \
             used; lower it, or leave both out to have them measured"
        );
        diagnostics.reject_key("sibling_delay", message);
    }
}

/// Whether binding `a` would prevent binding `b`.
fn is_address_conflict(a: SocketAddr, b: SocketAddr) -> bool {
    let is_wildcard = |addr: SocketAddr| addr.ip().is_unspecified() && a.is_ipv4() == b.is_ipv4();
    a.port() == b.port() && a.port() != 0 && (a == b || is_wildcard(a) || is_wildcard(b))
}
