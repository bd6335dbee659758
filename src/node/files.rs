//! Opens the files that a config refers to. This is the only step of a reload that can fail.

use std::path::PathBuf;
use std::sync::Arc;

use http::uri::Scheme;
use rustls::pki_types::ServerName;

use super::Error;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::server::{AccessLog, ListenerConfig};
use crate::upstream::{HttpClient, tls};

/// The clients and listener settings that are built from the config's files.
pub(super) struct ConfigResources {
    pub origins: HttpClient,
    pub siblings: HttpClient,
    pub listener_config: ListenerConfig,
}

impl ConfigResources {
    /// Performs blocking file I/O.
    pub fn open(config: &Config, metrics: &Metrics) -> Result<Self, Error> {
        let uses_tls = config.origins.iter().any(|origin| origin.uses_tls());
        let origins =
            HttpClient::new(tls::build_client_config(uses_tls, config.ca_file.as_deref())?);
        let siblings = build_sibling_client(config)?;
        let build_tls = |files| tls::build_server_config(files, &config.origins).map(Arc::new);
        let tls = config.tls.as_ref().map(build_tls).transpose()?;
        let access_log = open_access_log(config, metrics)?;
        Ok(Self { origins, siblings, listener_config: ListenerConfig { tls, access_log } })
    }
}

/// Builds the client for siblings. If `ca_file` is set, it is their only trust anchor.
fn build_sibling_client(config: &Config) -> Result<HttpClient, tls::TlsConfigError> {
    let uses_tls =
        config.peers.iter().chain(&config.peer_dns).any(|peer| *peer.scheme() == Scheme::HTTPS);
    let tls =
        tls::build_client_config(uses_tls && config.ca_file.is_none(), config.ca_file.as_deref())?;
    let listed: Vec<_> = config.peers.iter().map(|peer| peer.authority().clone()).collect();
    let resolved = config
        .peer_dns
        .as_ref()
        .and_then(|name| ServerName::try_from(name.authority().host().to_owned()).ok());
    // The certificate of an address from `peer_dns` is verified against that DNS name.
    Ok(HttpClient::with_server_names(tls, move |address| {
        resolved.clone().filter(|_| !listed.contains(address))
    }))
}

pub(super) fn open_access_log(
    config: &Config,
    metrics: &Metrics,
) -> Result<Option<AccessLog>, Error> {
    let open = |path: &PathBuf| {
        AccessLog::open(path, config.access_log_format, metrics.log_lines_dropped.clone())
            .map_err(|cause| Error::AccessLog { path: path.clone(), cause })
    };
    config.access_log.as_ref().map(open).transpose()
}
