//! Generates TLS certificates and keys for tests.

use rcgen::{BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

/// A new private CA, and one certificate that it has signed.
pub struct TlsCredentials {
    /// The CA that a client must trust.
    pub authority: CertifiedIssuer<'static, KeyPair>,
    /// The server certificate.
    pub certificate: Certificate,
    /// The key of `certificate`.
    pub key: KeyPair,
}

impl TlsCredentials {
    /// Issues a certificate for `host` from a new CA with the common name `name`.
    pub fn issue(name: &str, host: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let names = CertificateParams::new([host.to_owned()]).unwrap();
        let certificate = names.signed_by(&key, &authority).unwrap();
        Self { authority, certificate, key }
    }
}
