//! JSON Web Tokens (RFC 7519), with the claims of CDNI URI Signing (RFC 9246).

use aws_lc_rs::{hmac, signature};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Map, Value};

use super::container::{Regex, UriContainer};
use super::grant::{GrantScope, TokenConstraints, TokenGrant};
use super::key::{self, KeyMaterial, SignatureVerifier, VerificationKey};
use super::sharded_cache::ShardedCache;
use super::{AuthError, AuthOptions, limits};

pub(super) const TOKEN_NAMES: [&str; 2] = ["token", "URISigningPackage"];

type JsonObject = Map<String, Value>;

pub(super) struct JwtVerifier {
    audience: Option<String>,
    issuer: Option<String>,
    regex_cache: ShardedCache<Regex>,
}

impl JwtVerifier {
    pub fn new(options: &AuthOptions) -> Self {
        let (audience, issuer) = (options.audience.clone(), options.issuer.clone());
        Self { audience, issuer, regex_cache: ShardedCache::new(limits::MAX_CACHE_BYTES) }
    }

    pub fn verify_token(
        &self,
        keys: &[VerificationKey],
        token: &str,
    ) -> Result<TokenGrant, AuthError> {
        let (signed, signature) = token.rsplit_once('.').ok_or(AuthError::Malformed)?;
        let (header, claims) = signed.split_once('.').ok_or(AuthError::Malformed)?;
        let (header, signature) = (parse_json_object(header)?, decode_base64(signature)?);
        let algorithm = get_string_member(&header, "alg")?.ok_or(AuthError::Malformed)?;
        let key_id = header.get("kid").and_then(Value::as_str).unwrap_or_default();
        let check = |key| select_algorithm(key, algorithm);
        let key = key::find_signing_key(keys, key_id, check, signed.as_bytes(), &signature)?;

        let claims = parse_json_object(claims)?;
        if header.contains_key("crit") || !self.supports_claims(&claims)? {
            return Err(AuthError::Unsupported);
        }
        if !self.matches_audience_and_issuer(&claims) {
            return Err(AuthError::AudienceOrIssuerMismatch);
        }
        let scope = match get_string_member(&claims, "cdniuc")? {
            Some(claim) => GrantScope::Container(UriContainer::parse(claim, &self.regex_cache)?),
            None => GrantScope::AllUrls,
        };
        let expires = get_time_claim_ms(&claims, "exp")?;
        let not_before = get_time_claim_ms(&claims, "nbf")?.unwrap_or(0);
        let constraints = TokenConstraints { key, expires, network: None, binds_host: true };
        Ok(TokenGrant { constraints, not_before, scope })
    }

    /// Whether `claims` is supported. Encrypted `cdniip` is not: ignoring it would widen the scope.
    fn supports_claims(&self, claims: &JsonObject) -> Result<bool, AuthError> {
        let is_supported = |claim: &str| match claim.trim() {
            "exp" | "nbf" | "iat" | "cdniv" | "cdniuc" => true,
            "aud" => self.audience.is_some(),
            "iss" => self.issuer.is_some(),
            _ => false,
        };
        Ok(claims.get("cdniv").is_none_or(|version| version == 1)
            && !claims.contains_key("cdniip")
            && get_string_member(claims, "cdnicrit")?
                .is_none_or(|list| list.split(',').all(is_supported)))
    }

    fn matches_audience_and_issuer(&self, claims: &JsonObject) -> bool {
        let has_audience = |audience: &String| match claims.get("aud") {
            Some(Value::Array(audiences)) => audiences.iter().any(|claim| claim == audience),
            claim => claim.is_some_and(|claim| claim == audience),
        };
        let is_from = |issuer: &String| claims.get("iss").is_some_and(|claim| claim == issuer);
        self.audience.as_ref().is_none_or(has_audience) && self.issuer.as_ref().is_none_or(is_from)
    }
}

/// `key` determines the algorithm family. The token's `alg` only selects the hash or padding.
fn select_algorithm<'k>(
    key: &'k VerificationKey,
    algorithm: &str,
) -> Option<SignatureVerifier<'k>> {
    use SignatureVerifier::{Curve, Mac, Rsa};

    if key.algorithm.as_ref().is_some_and(|allowed| allowed != algorithm) {
        return None;
    }
    Some(match (&key.material, algorithm) {
        (KeyMaterial::Secret(key), "HS256") => Mac(hmac::HMAC_SHA256, key),
        (KeyMaterial::Secret(key), "HS384") => Mac(hmac::HMAC_SHA384, key),
        (KeyMaterial::Secret(key), "HS512") => Mac(hmac::HMAC_SHA512, key),
        (KeyMaterial::Rsa(key), "RS256") => Rsa(&signature::RSA_PKCS1_2048_8192_SHA256, key),
        (KeyMaterial::Rsa(key), "RS384") => Rsa(&signature::RSA_PKCS1_2048_8192_SHA384, key),
        (KeyMaterial::Rsa(key), "RS512") => Rsa(&signature::RSA_PKCS1_2048_8192_SHA512, key),
        (KeyMaterial::Rsa(key), "PS256") => Rsa(&signature::RSA_PSS_2048_8192_SHA256, key),
        (KeyMaterial::Rsa(key), "PS384") => Rsa(&signature::RSA_PSS_2048_8192_SHA384, key),
        (KeyMaterial::Rsa(key), "PS512") => Rsa(&signature::RSA_PSS_2048_8192_SHA512, key),
        (KeyMaterial::P256(key), "ES256") => Curve(&signature::ECDSA_P256_SHA256_FIXED, key),
        (KeyMaterial::P384(key), "ES384") => Curve(&signature::ECDSA_P384_SHA384_FIXED, key),
        (KeyMaterial::Ed25519(key), "EdDSA" | "Ed25519") => Curve(&signature::ED25519, key),
        _ => return None,
    })
}

fn decode_base64(part: &str) -> Result<Vec<u8>, AuthError> {
    URL_SAFE_NO_PAD.decode(part).or(Err(AuthError::Malformed))
}

fn parse_json_object(part: &str) -> Result<JsonObject, AuthError> {
    serde_json::from_slice(&decode_base64(part)?).or(Err(AuthError::Malformed))
}

fn get_string_member<'a>(object: &'a JsonObject, name: &str) -> Result<Option<&'a str>, AuthError> {
    object.get(name).map(|value| value.as_str().ok_or(AuthError::Malformed)).transpose()
}

/// Converts the claim `name` from fractional seconds to milliseconds, saturating.
fn get_time_claim_ms(claims: &JsonObject, name: &str) -> Result<Option<u64>, AuthError> {
    let seconds = claims.get(name).map(|value| value.as_f64().ok_or(AuthError::Malformed));
    Ok(seconds.transpose()?.map(|seconds| (seconds * 1000.0) as u64))
}
