//! Parses keys from PEM blocks, a JWKS, or one secret per line.

use aws_lc_rs::signature::RsaPublicKeyComponents;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::Value;
use spki::der::asn1::{AnyRef, UintRef};
use spki::der::{self, Decode, Reader, Tag, Tagged};
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

use super::key::{KeyMaterial, VerificationKey};
use super::{AuthSettingError, KeyFile, TokenScheme, limits, normalize};

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

const CORRUPT_PEM_MESSAGE: &str = "has a corrupt PEM block; export the public key again";
const UNSUPPORTED_KEY_MESSAGE: &str =
    "has a kind of key that cannot be used; use RSA, P-256, P-384 or Ed25519";

/// An error message, printed after the key file's name.
type KeyFileError = &'static str;

pub(super) fn parse_key_files(
    scheme: TokenScheme,
    files: &[KeyFile],
) -> Result<Vec<VerificationKey>, AuthSettingError> {
    let to_error = |message: String| AuthSettingError::new("key_file", message);
    let mut keys = Vec::new();
    for file in files {
        let with_file_name = |message| to_error(format!("the key file {:?} {message}", file.stem));
        keys.extend(parse_key_file(scheme, file).map_err(with_file_name)?);
    }
    // Akamai and `secure_link` tokens have no key id, so keys past `MAX_KEYS_TRIED` are unusable.
    let max_keys = match scheme {
        TokenScheme::Akamai | TokenScheme::SecureLink => limits::MAX_KEYS_TRIED,
        TokenScheme::Jwt | TokenScheme::Cloudfront => limits::MAX_KEYS,
    };
    match keys.len() {
        0 => Err(to_error("this scheme needs a key; name the file that holds it".into())),
        count if count > max_keys => {
            Err(to_error(format!("there are {count} keys; keep at most {max_keys}")))
        }
        _ => Ok(keys),
    }
}

fn parse_key_file(
    scheme: TokenScheme,
    file: &KeyFile,
) -> Result<Vec<VerificationKey>, KeyFileError> {
    let text = file.text.trim_start_matches('\u{feff}').trim();
    let is_pem = text.contains("--BEGIN") || text.contains("--END");
    let is_json = text.contains("\"kty\"") || text.starts_with(['{', '[']) && text.contains('"');
    let materials = match scheme {
        TokenScheme::Jwt if is_json => return parse_jwks(&file.stem, text),
        TokenScheme::Jwt | TokenScheme::Cloudfront if is_pem => parse_pem(text)?,
        TokenScheme::Cloudfront => return Err("has no PEM block; give it the public key in PEM"),
        // A public key used as an HMAC secret would let anyone sign tokens.
        _ if is_pem || is_json || is_probably_public_key(text) => {
            return Err(match scheme {
                TokenScheme::Jwt => "looks like a public key in another format; convert it to PEM",
                _ => "looks like a public key; give it the shared secret",
            });
        }
        TokenScheme::Akamai => {
            let key = |line| normalize::decode_hex(line).map(KeyMaterial::Secret);
            let keys: Option<_> = iter_secret_lines(text).map(key).collect();
            keys.ok_or("has a line that is not pairs of hex digits; write one hex key a line")?
        }
        _ => iter_secret_lines(text).map(|line| KeyMaterial::Secret(line.into())).collect(),
    };
    let is_supported =
        |key: &KeyMaterial| matches!(key, KeyMaterial::Rsa(_) | KeyMaterial::P256(_));
    if scheme == TokenScheme::Cloudfront && !materials.iter().all(is_supported) {
        return Err("has a kind of key that CloudFront does not use; use RSA or P-256");
    }
    if materials.is_empty() {
        return Err("is empty; put the key in it");
    }
    let to_key = |material| VerificationKey::new(vec![file.stem.clone()], None, material);
    Ok(materials.into_iter().map(to_key).collect())
}

/// Iterates over the lines that are not blank or comments. A comment's `#` needs a following space.
fn iter_secret_lines(text: &str) -> impl Iterator<Item = &str> {
    let lines = text.split(['\n', '\r']).map(str::trim);
    lines.filter(|line| line.split_whitespace().next().is_some_and(|word| word != "#"))
}

/// Detects OpenSSH's formats, and a PEM body without its `BEGIN` and `END` lines.
fn is_probably_public_key(text: &str) -> bool {
    let ssh = ["ssh-rsa ", "ssh-ed25519 ", "ecdsa-sha2-", "---- BEGIN"];
    let der = ["MII", "MIG", "MFkw", "MHYw", "MCow"];
    iter_secret_lines(text).any(|line| {
        ssh.iter().any(|start| line.starts_with(start))
            || line.len() >= 60 && der.iter().any(|start| line.starts_with(start))
    })
}

fn parse_pem(text: &str) -> Result<Vec<KeyMaterial>, KeyFileError> {
    let blocks = text.split("-----BEGIN ").skip(1);
    if blocks.clone().count() != text.matches("--END").count().max(1) {
        return Err(CORRUPT_PEM_MESSAGE);
    }
    let key = |block: &str| {
        let (label, rest) = block.split_once("-----").ok_or(CORRUPT_PEM_MESSAGE)?;
        if label.contains("PRIVATE") {
            return Err("has a private key; give it the output of `openssl pkey -pubout`");
        }
        let (body, _) =
            rest.split_once(&format!("-----END {label}-----")).ok_or(CORRUPT_PEM_MESSAGE)?;
        let der = STANDARD
            .decode(body.split_whitespace().collect::<String>())
            .or(Err(CORRUPT_PEM_MESSAGE))?;
        match label {
            "PUBLIC KEY" => {
                parse_spki(SubjectPublicKeyInfoRef::from_der(&der).or(Err(CORRUPT_PEM_MESSAGE))?)
            }
            "RSA PUBLIC KEY" => parse_pkcs1(&der),
            "CERTIFICATE" => parse_spki(extract_subject_key(&der).or(Err(CORRUPT_PEM_MESSAGE))?),
            _ => Err("has a PEM block that is neither a public key nor a certificate; remove it"),
        }
    };
    blocks.map(key).collect()
}

/// Returns the public key of `certificate` (RFC 5280, 4.1), without validating other fields.
fn extract_subject_key(certificate: &[u8]) -> der::Result<SubjectPublicKeyInfoRef<'_>> {
    let mut parts = der::SliceReader::new(AnyRef::from_der(certificate)?.value())?;
    let signed = AnyRef::decode(&mut parts)?;
    let mut fields = der::SliceReader::new(signed.value())?;
    // The version is optional. The serial number, algorithm, issuer, validity and subject follow.
    let has_version = AnyRef::decode(&mut fields)?.tag() != Tag::Integer;
    for _ in 0..4 + usize::from(has_version) {
        fields.tlv_bytes()?;
    }
    SubjectPublicKeyInfoRef::decode(&mut fields)
}

fn parse_spki(info: SubjectPublicKeyInfoRef) -> Result<KeyMaterial, KeyFileError> {
    let bytes = info.subject_public_key.as_bytes().ok_or(CORRUPT_PEM_MESSAGE)?;
    match (info.algorithm.oid, info.algorithm.parameters_oid().ok(), bytes.len()) {
        (RSA, ..) => parse_pkcs1(bytes),
        (EC, Some(P256), 65) => Ok(KeyMaterial::P256(bytes.into())),
        (EC, Some(P384), 97) => Ok(KeyMaterial::P384(bytes.into())),
        (ED25519, _, 32) => Ok(KeyMaterial::Ed25519(bytes.into())),
        _ => Err(UNSUPPORTED_KEY_MESSAGE),
    }
}

fn parse_pkcs1(der: &[u8]) -> Result<KeyMaterial, KeyFileError> {
    let decode_integers = || -> der::Result<_> {
        AnyRef::from_der(der)?
            .sequence(|fields| Ok((UintRef::decode(fields)?, UintRef::decode(fields)?)))
    };
    let (modulus, exponent) = decode_integers().or(Err(CORRUPT_PEM_MESSAGE))?;
    build_rsa_key(modulus.as_bytes(), exponent.as_bytes())
}

fn build_rsa_key(modulus: &[u8], exponent: &[u8]) -> Result<KeyMaterial, KeyFileError> {
    let trimmed = |number: &[u8]| number.iter().copied().skip_while(|&byte| byte == 0).collect();
    let key = RsaPublicKeyComponents::<Vec<u8>> { n: trimmed(modulus), e: trimmed(exponent) };
    match key.n.len() * 8 {
        2048..=8192 => Ok(KeyMaterial::Rsa(key)),
        _ => Err("has an RSA key of an unsafe or unusable size; use 2048 to 8192 bits"),
    }
}

/// Parses a JWK set or a single JWK (RFC 7517). Skips keys whose `use` is not `sig`.
fn parse_jwks(stem: &str, text: &str) -> Result<Vec<VerificationKey>, KeyFileError> {
    let json: Value =
        serde_json::from_str(text).or(Err("is not valid JSON; fetch the JWKS again"))?;
    let jwks = json["keys"].as_array().map_or(std::slice::from_ref(&json), Vec::as_slice);
    let mut keys = Vec::new();
    for jwk in jwks.iter().filter(|jwk| jwk["use"].as_str().is_none_or(|usage| usage == "sig")) {
        let Some(material) = parse_jwk(jwk)? else { continue };
        let names = [stem].into_iter().chain(jwk["kid"].as_str()).map(String::from).collect();
        keys.push(VerificationKey::new(names, jwk["alg"].as_str().map(String::from), material));
    }
    if keys.is_empty() {
        return Err(
            "has no signing key; give it a JWKS with an oct, RSA, P-256, P-384 or Ed25519 key",
        );
    }
    Ok(keys)
}

fn parse_jwk(jwk: &Value) -> Result<Option<KeyMaterial>, KeyFileError> {
    const INVALID_JWK_MESSAGE: KeyFileError =
        "has a key with a missing or invalid member; fetch the JWKS again";
    let decode_member = |name: &str| {
        let text = jwk[name].as_str().ok_or(INVALID_JWK_MESSAGE)?.trim_end_matches('=');
        let bytes = URL_SAFE_NO_PAD.decode(text).ok();
        bytes.filter(|bytes| !bytes.is_empty()).ok_or(INVALID_JWK_MESSAGE)
    };
    // Some libraries omit a coordinate's leading zero bytes, so left-pad it to `width` bytes.
    let coordinate = |name: &str, width: usize| {
        let bytes = decode_member(name)?;
        Ok::<_, KeyFileError>(
            [vec![0; width.checked_sub(bytes.len()).ok_or(INVALID_JWK_MESSAGE)?], bytes].concat(),
        )
    };
    let decode_point = |width| {
        Ok::<_, KeyFileError>([vec![4], coordinate("x", width)?, coordinate("y", width)?].concat())
    };
    Ok(Some(match (jwk["kty"].as_str(), jwk["crv"].as_str()) {
        (Some("oct"), _) => KeyMaterial::Secret(decode_member("k")?),
        (Some("RSA"), _) => build_rsa_key(&decode_member("n")?, &decode_member("e")?)?,
        (Some("EC"), Some("P-256")) => KeyMaterial::P256(decode_point(32)?),
        (Some("EC"), Some("P-384")) => KeyMaterial::P384(decode_point(48)?),
        (Some("OKP"), Some("Ed25519")) => KeyMaterial::Ed25519(coordinate("x", 32)?),
        _ => return Ok(None),
    }))
}
