//! Loads PEM certificates and keys, for both `closer check` and `closer serve`.

use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::file::read_bytes;

const PEM_FORMAT_HINT: &str = "as PEM, in plain ASCII with no byte-order mark";

/// A PEM loading error, with a hint. Messages omit the file content, which may be a private key.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Unreadable(String),
    #[error("{0:?} holds no readable certificate; save them {PEM_FORMAT_HINT}")]
    NoCertificate(PathBuf),
    #[error("{0:?} holds a damaged certificate ({1}); copy it again, whole")]
    InvalidCertificate(PathBuf, rustls::Error),
    #[error("{0:?} holds no readable private key; save it without a passphrase, {PEM_FORMAT_HINT}")]
    NoKey(PathBuf),
    #[error("{0:?} holds an unusable key; use RSA (2048 to 4096 bits), P-256, P-384 or Ed25519")]
    UnusableKey(PathBuf),
    #[error(
        "{0:?} does not match the first certificate in `tls.cert` ({1}); \
         use the two that were made together, with the node's own certificate first"
    )]
    Mismatch(PathBuf, rustls::Error),
}

/// Loads the certificates in the PEM file at `path`. Fails if there are none.
pub(crate) fn load_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let bytes = read_bytes(path).map_err(Error::Unreadable)?;
    let read: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&bytes).collect();
    read.ok().filter(|found| !found.is_empty()).ok_or_else(|| Error::NoCertificate(path.into()))
}

/// Loads every certificate in the PEM file at `path` as a trust anchor.
pub(crate) fn load_roots(path: &Path) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    for root in load_certificates(path)? {
        roots.add(root).map_err(|cause| Error::InvalidCertificate(path.into(), cause))?;
    }
    Ok(roots)
}

/// Pairs `chain` with the private key at `path`, which must match the first certificate.
pub(crate) fn load_certified_key(
    path: &Path,
    chain: Vec<CertificateDer<'static>>,
) -> Result<CertifiedKey, Error> {
    let bytes = read_bytes(path).map_err(Error::Unreadable)?;
    let key = PrivateKeyDer::from_pem_slice(&bytes).map_err(|_| Error::NoKey(path.into()))?;
    let key = any_supported_type(&key).map_err(|_| Error::UnusableKey(path.into()))?;
    let certified = CertifiedKey::new(chain, key);
    certified.keys_match().map_err(|cause| Error::Mismatch(path.into(), cause))?;
    Ok(certified)
}
