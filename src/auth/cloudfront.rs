//! CloudFront's signed URLs and signed cookies, with canned and custom policies.

use aws_lc_rs::signature;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::AuthError;
use super::grant::{self, GrantScope, TokenConstraints, TokenGrant};
use super::key::{self, KeyFingerprint, KeyMaterial, SignatureVerifier, VerificationKey};
use super::normalize::{self, UrlBuffer};
use super::request::{ParsedRequest, TokenParts};
use super::resource::ResourcePattern;

pub(super) const TOKEN_PART_NAMES: TokenParts =
    ["Signature", "Policy", "Expires", "Key-Pair-Id", "Hash-Algorithm"];
pub(super) const COOKIE_PREFIX: &str = "CloudFront-";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CustomPolicy {
    statement: [PolicyStatement; 1],
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct PolicyStatement {
    resource: Option<String>,
    condition: Map<String, Value>,
}

pub(super) fn verify_token(
    keys: &[VerificationKey],
    parts: TokenParts,
    request: &ParsedRequest,
) -> Result<TokenGrant, AuthError> {
    let [signature, policy, expires, key_id, hash] = parts;
    let signature = decode_base64(signature)?;
    let padding = match hash {
        "" | "SHA1" => &signature::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
        "SHA256" => &signature::RSA_PKCS1_2048_8192_SHA256,
        _ => return Err(AuthError::Unsupported),
    };
    let select = |key| select_algorithm(key, padding);
    let find_key = |policy: &[u8]| key::find_signing_key(keys, key_id, select, policy, &signature);
    if !policy.is_empty() {
        let policy = decode_base64(policy)?;
        return parse_custom_policy(find_key(&policy)?, &policy, request);
    }
    let seconds = normalize::parse_decimal_u64(expires).ok_or(AuthError::Malformed)?;
    let key = list_url_variants(request)?
        .iter()
        .find_map(|url| find_key(&build_canned_policy(url, expires)?).ok());
    let (key, expires) = (key.ok_or(AuthError::BadSignature)?, Some(grant::seconds_to_ms(seconds)));
    let constraints = TokenConstraints { key, expires, network: None, binds_host: true };
    Ok(TokenGrant { constraints, not_before: 0, scope: GrantScope::Signed { is_single_url: true } })
}

/// An ECDSA signature always uses SHA-256, regardless of the token's `Hash-Algorithm`.
fn select_algorithm<'k>(
    key: &'k VerificationKey,
    padding: &'static signature::RsaParameters,
) -> Option<SignatureVerifier<'k>> {
    match &key.material {
        KeyMaterial::Rsa(key) => Some(SignatureVerifier::Rsa(padding, key)),
        KeyMaterial::P256(key) => {
            Some(SignatureVerifier::Curve(&signature::ECDSA_P256_SHA256_ASN1, key))
        }
        _ => None,
    }
}

fn decode_base64(text: &str) -> Result<Vec<u8>, AuthError> {
    let standard = text.bytes().map(|byte| match byte {
        b'-' => Ok(b'+'),
        b'_' => Ok(b'='),
        b'~' => Ok(b'/'),
        _ if byte.is_ascii_alphanumeric() => Ok(byte),
        _ => Err(AuthError::Malformed),
    });
    STANDARD.decode(standard.collect::<Result<Vec<u8>, _>>()?).or(Err(AuthError::Malformed))
}

/// Returns the request URL with its original host and with its normalized host.
fn list_url_variants(request: &ParsedRequest) -> Result<Vec<UrlBuffer>, AuthError> {
    let url = |authority: &str| {
        let mut url = UrlBuffer::new();
        request.write_url(&mut url, authority);
        url
    };
    let mut urls = vec![url(request.raw.host), url(&request.normalize_authority()?)];
    urls.dedup();
    Ok(urls)
}

/// Builds the canned policy to verify. Returns `None` if `url` contains `"` or a backslash.
fn build_canned_policy(url: &[u8], expires: &str) -> Option<Vec<u8>> {
    let fragments = [
        br#"{"Statement":[{"Resource":""#,
        url,
        br#"","Condition":{"DateLessThan":{"AWS:EpochTime":"#,
        expires.as_bytes(),
        b"}}}]}",
    ];
    (!url.iter().any(|byte| b"\"\\".contains(byte))).then(|| fragments.concat())
}

fn parse_custom_policy(
    key: KeyFingerprint,
    policy: &[u8],
    request: &ParsedRequest,
) -> Result<TokenGrant, AuthError> {
    let CustomPolicy { statement: [PolicyStatement { resource, condition }] } =
        serde_json::from_slice(policy).or(Err(AuthError::Malformed))?;
    let (mut expires, mut not_before, mut network) = (None, 0, None);
    for (name, value) in &condition {
        let time = || {
            let time = &value["AWS:EpochTime"];
            let seconds = time.as_u64().or_else(|| normalize::parse_decimal_u64(time.as_str()?));
            seconds.map(grant::seconds_to_ms).ok_or(AuthError::Malformed)
        };
        match name.as_str() {
            "DateLessThan" => expires = Some(time()?),
            "DateGreaterThan" => not_before = time()?,
            "IpAddress" => {
                network = grant::parse_network(value["AWS:SourceIp"].as_str().unwrap_or_default())?;
            }
            _ => return Err(AuthError::Unsupported),
        }
    }
    let scope = match resource.as_deref() {
        None | Some("*") => GrantScope::AllUrls,
        Some(resource) if is_exact_url(resource, request)? => {
            GrantScope::Signed { is_single_url: true }
        }
        Some(resource) => GrantScope::Resource(ResourcePattern::new(resource)?),
    };
    let expires = Some(expires.ok_or(AuthError::Malformed)?);
    let constraints = TokenConstraints { key, expires, network, binds_host: true };
    Ok(TokenGrant { constraints, not_before, scope })
}

/// Whether `resource` equals the request URL, as in a canned policy with an `IpAddress` added.
fn is_exact_url(resource: &str, request: &ParsedRequest) -> Result<bool, AuthError> {
    let resource = resource.replacen("\\?", "?", 1);
    Ok(!resource.contains('*')
        && list_url_variants(request)?.iter().any(|url| **url == *resource.as_bytes()))
}
