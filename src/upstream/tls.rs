//! TLS settings from PEM files.

use std::cmp::Reverse;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, ServerConfig};

use crate::config::trust::CertificateVerifier;
pub(crate) use crate::config::trust::create_crypto_provider;
use crate::config::{Origin, TlsConfig, pem};
use crate::http::parse_host;
use crate::route::matches_host;

/// The PEM file configured at `key` is unreadable or invalid.
#[derive(Debug, thiserror::Error)]
#[error("{key}: {cause}")]
pub(crate) struct TlsConfigError {
    pub key: &'static str,
    pub cause: pem::Error,
}

/// Loads all certificates from the PEM file at `path`. Fails if there are none.
pub(crate) fn load_certificates(
    key: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, TlsConfigError> {
    pem::load_certificates(path).map_err(|cause| TlsConfigError { key, cause })
}

/// Builds a client config that trusts `ca_file` and, if `system_roots`, the system's root CAs.
pub(crate) fn build_client_config(
    system_roots: bool,
    ca_file: Option<&Path>,
) -> Result<ClientConfig, TlsConfigError> {
    let trust = CertificateVerifier::new(system_roots, ca_file)
        .map_err(|cause| TlsConfigError { key: "ca_file", cause })?;
    let builder = ClientConfig::builder_with_provider(create_crypto_provider())
        .with_safe_default_protocol_versions();
    Ok(builder
        .expect("the provider supports the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(trust))
        .with_no_client_auth())
}

/// The node's default certificate, and those of virtual hosts, the most specific host first.
#[derive(Debug)]
struct SniResolver {
    by_host: Vec<(String, Arc<CertifiedKey>)>,
    default_key: Arc<CertifiedKey>,
}

impl ResolvesServerCert for SniResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let host = hello.server_name().and_then(parse_host).unwrap_or_default();
        let found = self.by_host.iter().find(|(pattern, _)| matches_host(pattern, &host));
        Some(found.map_or(&self.default_key, |(_, certified)| certified).clone())
    }
}

/// Builds the listeners' TLS config, which selects a certificate by SNI and offers HTTP/2 by ALPN.
pub(crate) fn build_server_config(
    default_key: &TlsConfig,
    routes: &[Origin],
) -> Result<ServerConfig, TlsConfigError> {
    let read = |names: [&'static str; 2], cert, key| {
        let certified = pem::load_certified_key(key, load_certificates(names[0], cert)?);
        certified.map(Arc::new).map_err(|cause| TlsConfigError { key: names[1], cause })
    };
    let mut by_host = Vec::new();
    for (host, (cert, key)) in routes.iter().filter_map(|it| it.host.clone().zip(it.tls.as_ref())) {
        by_host.push((host, read(["origins.tls.cert", "origins.tls.key"], cert, key)?));
    }
    by_host.sort_by_key(|(host, _)| (host.starts_with('*'), Reverse(host.len())));
    let default_key = read(["tls.cert", "tls.key"], &default_key.cert, &default_key.key)?;
    let builder = ServerConfig::builder_with_provider(create_crypto_provider())
        .with_safe_default_protocol_versions();
    let builder =
        builder.expect("the provider supports the default versions").with_no_client_auth();
    let mut config = builder.with_cert_resolver(Arc::new(SniResolver { by_host, default_key }));
    // Session tickets need no server-side cache, so any number of viewers can resume.
    if let Ok(ticketer) = rustls::crypto::aws_lc_rs::Ticketer::new() {
        (config.ticketer, config.send_tls13_tickets) = (ticketer, 1);
    }
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config)
}
