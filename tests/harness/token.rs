//! Signed viewer tokens, and their key files.

use std::fs;
use std::path::PathBuf;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tempfile::TempDir;

/// A Unix timestamp in the year 2096, for tokens that must not expire during a test.
const FAR_FUTURE_SECONDS: u64 = 4_000_000_000;

/// A signing key, stored in a file as hexadecimal, which suits every scheme that takes a secret.
pub struct TokenSigner {
    key: [u8; 32],
    directory: TempDir,
}

impl TokenSigner {
    /// Creates a signer whose key is derived from `seed`.
    pub fn new(seed: u8) -> Self {
        let signer = Self { key: [seed; 32], directory: TempDir::new().unwrap() };
        fs::write(signer.key_path(), encode_hex(&signer.key)).unwrap();
        signer
    }

    /// The path of the key file.
    pub fn key_path(&self) -> PathBuf {
        self.directory.path().join("key")
    }

    /// Returns a route's `auth.*` config lines for `scheme`.
    pub fn to_auth_config(&self, scheme: &str) -> String {
        format!("auth.scheme = {scheme:?}\nauth.key_file = {:?}\n", self.key_path())
    }

    /// Signs a JWT for subject `viewer` that is valid for any URL.
    pub fn sign_jwt(&self, viewer: &str) -> String {
        self.sign_jwt_until(viewer, FAR_FUTURE_SECONDS)
    }

    /// Like [`Self::sign_jwt`], with `expires` as the `exp` claim.
    pub fn sign_jwt_until(&self, viewer: &str, expires: u64) -> String {
        let parts =
            [r#"{"alg":"HS256"}"#.to_owned(), format!(r#"{{"sub":"{viewer}","exp":{expires}}}"#)];
        let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
        let key = hmac::Key::new(hmac::HMAC_SHA256, encode_hex(&self.key).as_bytes());
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(hmac::sign(&key, signed.as_bytes())))
    }

    /// Returns an Akamai `hdnts` query parameter for the paths that match `acl`.
    pub fn sign_acl(&self, acl: &str) -> String {
        self.sign_akamai_token(&format!("exp={FAR_FUTURE_SECONDS}~acl={acl}"), "")
    }

    /// Returns an Akamai `hdnts` query parameter for exactly `path`.
    pub fn sign_url(&self, path: &str) -> String {
        self.sign_akamai_token(&format!("exp={FAR_FUTURE_SECONDS}"), &format!("~url={path}"))
    }

    fn sign_akamai_token(&self, fields: &str, implicit_fields: &str) -> String {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.key);
        let mac = hmac::sign(&key, format!("{fields}{implicit_fields}").as_bytes());
        format!("hdnts={fields}~hmac={}", encode_hex(mac.as_ref()))
    }
}

fn encode_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
