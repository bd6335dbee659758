//! Server certificate verification, used by both `closer check` and `closer serve`.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::pem;

/// WebPKI verification that also accepts a certificate listed in `ca_file`, such as a self-signed
/// one. Its key could sign any certificate, so its name and extensions are not checked.
#[derive(Debug)]
pub(crate) struct CertificateVerifier {
    roots: RootCertStore,
    pinned: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

pub(crate) fn create_crypto_provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

impl CertificateVerifier {
    /// Loads the system roots if `system_roots` is set, and `ca_file`. Performs blocking I/O.
    pub fn new(system_roots: bool, ca_file: Option<&Path>) -> Result<Self, pem::Error> {
        let mut roots = ca_file.map_or(Ok(RootCertStore::empty()), pem::load_roots)?;
        if system_roots {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let pinned = ca_file.map_or(Ok(Vec::new()), pem::load_certificates)?;
        Ok(Self {
            roots,
            pinned,
            algorithms: create_crypto_provider().signature_verification_algorithms,
        })
    }

    /// Verifies the chain at time `now`. If `name` is `None`, the host name is not checked.
    pub fn verify_chain(
        &self,
        end_entity: &CertificateDer,
        intermediates: &[CertificateDer],
        name: Option<&ServerName>,
        now: UnixTime,
    ) -> Result<(), Error> {
        use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};

        let (parsed, all) = (ParsedCertificate::try_from(end_entity)?, self.algorithms.all);
        let result = verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            all,
        )
        .and_then(|()| name.map_or(Ok(()), |name| verify_server_name(&parsed, name)));
        match result {
            // webpki checks the validity period first, so other errors imply valid dates.
            Err(Error::InvalidCertificate(
                Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
            )) => result,
            _ if self.pinned.contains(end_entity) => Ok(()),
            _ => result,
        }
    }
}

impl ServerCertVerifier for CertificateVerifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify_chain(end_entity, intermediates, Some(name), now)
            .map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
