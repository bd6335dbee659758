//! Errors from node start-up and config reload.

use crate::server::ListenError;
use crate::store;
use crate::upstream::tls;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Store(#[from] store::DataDirError),
    #[error(transparent)]
    Tls(#[from] tls::TlsConfigError),
    #[error("access_log {path:?} cannot be opened: {cause}; choose a file in a writable directory")]
    AccessLog { path: std::path::PathBuf, cause: std::io::Error },
    #[error("start-up was interrupted")]
    Interrupted,
}
