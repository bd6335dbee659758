//! Warnings for config settings that are valid but probably unintended.

use http::uri::Scheme;
use rustls::pki_types::{ServerName, UnixTime};

use super::trust::CertificateVerifier;
use super::{Config, Origin, is_loopback, pem};

/// Returns warnings, each with a cause and a hint. Assumes that siblings have the same `config`.
pub(super) fn collect_warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    let admin = config.admin_listen.unwrap_or(config.listen);
    let is_private = admin.ip().to_canonical().is_loopback();
    let peers = || config.peers.iter().chain(&config.peer_dns);
    if config.admin_token.is_none() && !is_private {
        warnings.push(format!(
            "/admin/ is refused on {admin} because no admin token is set; set CLOSER_ADMIN_TOKEN"
        ));
    }
    if let Some(peer) = peers().find(|peer| *peer.scheme() == Scheme::HTTP)
        && config.admin_uses_tls()
    {
        warnings.push(format!(
            "this node uses TLS but will connect to {peer} over plain HTTP; \
             write https:// if the siblings have [tls] too"
        ));
    }
    if let Some(peer) =
        peers().find(|peer| peer.authority().port_u16() == Some(config.listen.port()))
        && config.listen.port() != admin.port()
    {
        warnings.push(format!(
            "{peer} has the port of `listen`, but siblings connect to `admin_listen`; write port {}",
            admin.port()
        ));
    }
    if let Some(peer) = peers().find(|peer| !is_loopback(peer.authority()))
        && is_private
    {
        let key = if config.admin_listen.is_some() { "admin_listen" } else { "listen" };
        warnings.push(format!(
            "if {peer} is another machine, it cannot reach this node on {admin}; \
             set `{key}` to an address that it can, like 0.0.0.0:{}",
            admin.port()
        ));
    }
    warnings.extend(config.origins.iter().filter_map(|route| check_auth_bypass(route, config)));
    warnings.extend(check_certificate_trust(config));
    warnings
}

/// Warns if siblings would reject this node's certificate.
fn check_certificate_trust(config: &Config) -> Option<String> {
    let peers = config.peers.iter().chain(&config.peer_dns);
    let hosts =
        Vec::from_iter(peers.filter(|it| *it.scheme() == Scheme::HTTPS).filter_map(|peer| {
            ServerName::try_from(peer.authority().host().trim_matches(['[', ']'])).ok()
        }));
    let tls = config.tls.as_ref().filter(|_| config.admin_uses_tls() && !hosts.is_empty())?;
    let (ca_file, chain) = (config.ca_file.as_deref(), pem::load_certificates(&tls.cert).ok()?);
    let trust = CertificateVerifier::new(ca_file.is_none(), ca_file).ok()?;
    let verify = |name| trust.verify_chain(&chain[0], &chain[1..], name, UnixTime::now());
    // `peers` need not include this node, but the `peer_dns` name applies to every node.
    let shared = hosts.last().filter(|_| config.peer_dns.is_some());
    let cause = match verify(shared) {
        Ok(()) => match verify(hosts.first()) {
            Err(rustls::Error::InvalidCertificate(
                rustls::CertificateError::NotValidForNameContext { presented, .. },
            )) if presented.is_empty() => "it has no subjectAltName".to_owned(),
            _ => return None,
        },
        Err(cause) => cause.to_string(),
    };
    Some(format!(
        "siblings with this node's `ca_file` will refuse its certificate {:?} ({cause}); put the \
         certificate itself in their `ca_file` if it is self-signed, or make one as docs/guides/cluster.md says",
        tls.cert
    ))
}

/// Warns if a route without `auth` exposes the files of `protected` under another path.
fn check_auth_bypass(protected: &Origin, config: &Config) -> Option<String> {
    let base = format!("{}/", protected.auth.as_ref().and(Some(&protected.url))?);
    let exposes_base = |public_route: &&Origin| {
        let Some(rest) = base.strip_prefix(&format!("{}/", public_route.url)) else { return false };
        let covers_hosts = protected.host == public_route.host;
        public_route.auth.is_none()
            && !(covers_hosts && format!("{}{rest}", public_route.prefix) == protected.prefix)
    };
    let public_route = config.origins.iter().find(exposes_base)?;
    Some(format!(
        "the route {} has no `auth` and also leads to {base}, which the route {} protects; \
         set `auth` on both, or narrow its `url`",
        public_route.label(),
        protected.label()
    ))
}
