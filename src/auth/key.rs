//! Token verification keys, their signature algorithms, and the session token signing key.

use aws_lc_rs::signature::{self as signatures, RsaPublicKeyComponents, UnparsedPublicKey};
use aws_lc_rs::{digest, hmac};

use super::normalize::UrlBuffer;
use super::{AuthError, limits};

/// The length of a truncated MAC in a session token.
pub(super) const TAG_BYTES: usize = 12;

/// Identifies a key within a route. It is stable across nodes and reloads.
pub(super) type KeyFingerprint = [u8; 4];

pub(super) struct VerificationKey {
    /// The names by which a token selects the key: the file stem and the `kid`.
    pub names: Vec<String>,
    /// The only algorithm that the key's JWK allows.
    pub algorithm: Option<String>,
    pub material: KeyMaterial,
    pub fingerprint: KeyFingerprint,
}

pub(super) enum KeyMaterial {
    Secret(Vec<u8>),
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
    /// `P256` and `P384` contain an uncompressed curve point.
    P256(Vec<u8>),
    P384(Vec<u8>),
    Ed25519(Vec<u8>),
}

/// A verification key paired with a signature algorithm that is compatible with its type.
pub(super) enum SignatureVerifier<'k> {
    Mac(hmac::Algorithm, &'k [u8]),
    Rsa(&'static signatures::RsaParameters, &'k RsaPublicKeyComponents<Vec<u8>>),
    Curve(&'static dyn signatures::VerificationAlgorithm, &'k [u8]),
}

impl VerificationKey {
    pub fn new(names: Vec<String>, algorithm: Option<String>, material: KeyMaterial) -> Self {
        let mut hash = digest::Context::new(&digest::SHA256);
        hash.update(b"closer key fingerprint\0");
        hash.update(material.as_bytes());
        let hash = hash.finish();
        let fingerprint = std::array::from_fn(|index| hash.as_ref()[index]);
        Self { names, algorithm, material, fingerprint }
    }
}

impl KeyMaterial {
    /// Returns the HMAC secret, the RSA modulus or the curve point.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Secret(bytes) | Self::P256(bytes) | Self::P384(bytes) => bytes,
            Self::Ed25519(bytes) | Self::Rsa(RsaPublicKeyComponents { n: bytes, .. }) => bytes,
        }
    }
}

impl SignatureVerifier<'_> {
    fn verify_signature(&self, message: &[u8], signature: &[u8]) -> bool {
        let result = match *self {
            Self::Mac(algorithm, secret) => {
                hmac::verify(&hmac::Key::new(algorithm, secret), message, signature)
            }
            Self::Rsa(parameters, key) => key.verify(parameters, message, signature),
            Self::Curve(algorithm, point) => {
                UnparsedPublicKey::new(algorithm, point).verify(message, signature)
            }
        };
        result.is_ok()
    }
}

/// Finds the key that signed `message`, among those named `key_id` or else all compatible keys.
pub(super) fn find_signing_key<'k>(
    keys: &'k [VerificationKey],
    key_id: &str,
    select_verifier: impl Fn(&'k VerificationKey) -> Option<SignatureVerifier<'k>>,
    message: &[u8],
    signature: &[u8],
) -> Result<KeyFingerprint, AuthError> {
    let is_named = |key: &VerificationKey| key.names.iter().any(|name| name == key_id);
    let has_named_key = keys.iter().any(is_named);
    keys.iter()
        .filter(|key| !has_named_key || is_named(key))
        .filter_map(|key| Some((key.fingerprint, select_verifier(key)?)))
        .take(limits::MAX_KEYS_TRIED)
        .find_map(|(fingerprint, verifier)| {
            verifier.verify_signature(message, signature).then_some(fingerprint)
        })
        .ok_or(AuthError::BadSignature)
}

/// The HMAC key that signs one route's session tokens.
#[derive(Clone)]
pub(crate) struct SessionTokenKey(hmac::Key);

impl SessionTokenKey {
    /// Nodes with the same `secret` accept each other's session tokens for `route`.
    pub fn new(secret: &[u8], route: &str) -> Self {
        let purpose = format!("closer pass 1\0{route}");
        let derived = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), purpose.as_bytes());
        Self(hmac::Key::new(hmac::HMAC_SHA256, derived.as_ref()))
    }

    pub(super) fn compute_tag(&self, chunks: &[&[u8]]) -> [u8; TAG_BYTES] {
        let mut text = UrlBuffer::new();
        chunks.iter().for_each(|chunk| text.extend(*chunk));
        let mac = hmac::sign(&self.0, &text);
        std::array::from_fn(|index| mac.as_ref()[index])
    }

    pub(super) fn compute_final_mac(&self, head_and_entries: &[u8]) -> [u8; TAG_BYTES] {
        self.compute_tag(&[b"S", head_and_entries])
    }
}
