//! Shared HTTP client setup for the commands.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::ClientBuilder;
use reqwest::redirect::Policy;
use tokio::runtime::Runtime;

use crate::upstream::tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns a builder for a client that connects only to the server in the request URL.
///
/// By default reqwest obeys `HTTP_PROXY` and related variables, even for loopback, follows
/// redirects, and sends the previous URL with its query in `Referer`. Each could leak a credential.
pub(super) fn create_client_builder(
    is_https: bool,
    ca_file: Option<&Path>,
) -> Result<ClientBuilder, tls::TlsConfigError> {
    let tls = tls::build_client_config(is_https, ca_file.filter(|_| is_https))?;
    Ok(reqwest::Client::builder()
        .tls_backend_preconfigured(tls)
        .no_proxy()
        .redirect(Policy::none())
        .referer(false)
        .connect_timeout(CONNECT_TIMEOUT))
}

pub(super) fn read_ca_file_variable() -> Option<PathBuf> {
    super::process::read_env_var("CLOSER_CA_FILE").map(PathBuf::from)
}

pub(super) fn create_runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// Formats the innermost cause of `error`. Outer errors add only layer names and the URL.
pub(super) fn format_root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let innermost = std::iter::successors(error.source(), |&cause| cause.source()).last();
    innermost.map_or_else(|| error.to_string(), ToString::to_string)
}
