//! Akamai's EdgeAuth tokens: `ip=…~st=…~exp=…~acl=…~id=…~data=…~hmac=…`.

use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::glob::Glob;
use super::grant::{self, GrantScope, TokenConstraints, TokenGrant};
use super::key::{KeyFingerprint, VerificationKey};
use super::request::ParsedRequest;
use super::{AuthError, AuthOptions, AuthSettingError, limits, normalize};

pub(super) const TOKEN_NAMES: [&str; 3] = ["__token__", "hdnts", "hdnea"];

/// The token field names. `url`, `salt` and `hmac` are invalid in a body: only signed or appended.
const FIELDS: [&str; 9] = ["ip", "st", "exp", "acl", "id", "data", "url", "salt", "hmac"];

/// The bytes that the signers' "escape early" option encodes.
const ESCAPE_EARLY_SET: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(super) struct AkamaiVerifier {
    /// The HMAC algorithm; `None` selects HMAC-MD5.
    algorithm: Option<aws_lc_rs::hmac::Algorithm>,
    /// The salt suffix that is appended to every signed message.
    salt: String,
}

impl AkamaiVerifier {
    pub fn new(options: &AuthOptions) -> Result<Self, AuthSettingError> {
        let algorithm = match options.algorithm.as_deref().map(str::to_ascii_lowercase).as_deref() {
            None | Some("sha256") => Some(aws_lc_rs::hmac::HMAC_SHA256),
            Some("sha1") => Some(aws_lc_rs::hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY),
            Some("md5") => None,
            Some(other) => {
                let message = format!("{other:?} is not known; write sha256, sha1 or md5");
                return Err(AuthSettingError::new("algorithm", message));
            }
        };
        let salt = options.salt.as_ref().map(|salt| format!("~salt={salt}")).unwrap_or_default();
        Ok(Self { algorithm, salt })
    }

    pub fn verify_token(
        &self,
        keys: &[VerificationKey],
        token: &str,
        request: &ParsedRequest,
    ) -> Result<TokenGrant, AuthError> {
        let (body, mac) = token.rsplit_once("~hmac=").ok_or(AuthError::Malformed)?;
        let is_lower = !mac.bytes().any(|byte| byte.is_ascii_uppercase());
        let mac = normalize::decode_hex(mac).filter(|_| is_lower).ok_or(AuthError::Malformed)?;
        let [ip, start, Some(expires), acl, _, _, None, None, None] = parse_fields(body)? else {
            return Err(AuthError::Malformed);
        };
        let parse_time = |text| {
            normalize::parse_decimal_u64(text).map(grant::seconds_to_ms).ok_or(AuthError::Malformed)
        };
        let (expires, not_before) = (Some(parse_time(expires)?), start.map_or(Ok(0), parse_time)?);
        let network = match ip {
            Some(ip) => grant::parse_network(&percent_decode_str(ip).decode_utf8_lossy())?,
            None => None,
        };
        let (key, scope) = match acl {
            Some(acl) if acl.len() > limits::MAX_PATTERN_BYTES => return Err(AuthError::TooLarge),
            Some(acl) => {
                let key = self.find_signing_key(keys, &[body.as_bytes()], &mac);
                (key, GrantScope::Acl(acl.split('!').map(Glob::from_path_pattern).collect()))
            }
            None => {
                let find_key = |url: &Vec<u8>| {
                    self.find_signing_key(keys, &[body.as_bytes(), b"~url=", url], &mac)
                };
                (
                    list_url_variants(request).iter().find_map(find_key),
                    GrantScope::Signed { is_single_url: true },
                )
            }
        };
        let key = key.ok_or(AuthError::BadSignature)?;
        let constraints = TokenConstraints { key, expires, network, binds_host: false };
        Ok(TokenGrant { constraints, not_before, scope })
    }

    fn find_signing_key(
        &self,
        keys: &[VerificationKey],
        text: &[&[u8]],
        mac: &[u8],
    ) -> Option<KeyFingerprint> {
        let mut text = text.concat();
        text.extend(self.salt.as_bytes());
        let is_signed_with = |secret: &[u8]| match self.algorithm {
            Some(hash) => {
                aws_lc_rs::hmac::verify(&aws_lc_rs::hmac::Key::new(hash, secret), &text, mac)
                    .is_ok()
            }
            None => Hmac::<Md5>::new_from_slice(secret)
                .is_ok_and(|hmac| hmac.chain_update(&text).verify_slice(mac).is_ok()),
        };
        keys.iter().find(|key| is_signed_with(key.material.as_bytes())).map(|key| key.fingerprint)
    }
}

/// Parses the values of [`FIELDS`]. A `~` with no field name after it is data, as in `/~ann/*`.
fn parse_fields(body: &str) -> Result<[Option<&str>; FIELDS.len()], AuthError> {
    let field = |text: &str| {
        let names = |name: &&str| text.strip_prefix(name).is_some_and(|rest| rest.starts_with('='));
        FIELDS.iter().position(names)
    };
    let (mut values, mut start) = ([None; FIELDS.len()], 0);
    let ends = body.match_indices('~').map(|(offset, _)| offset);
    for end in ends.filter(|offset| field(&body[offset + 1..]).is_some()).chain([body.len()]) {
        let text = &body[start..end];
        let field = field(text).ok_or(AuthError::Malformed)?;
        if values[field].replace(&text[FIELDS[field].len() + 1..]).is_some() {
            return Err(AuthError::Malformed);
        }
        start = end + 1;
    }
    Ok(values)
}

/// Lists the candidate signed URLs for `request`: the path, percent-encoded or decoded, with or
/// without the query, each with and without [`form_encode_url`].
fn list_url_variants(request: &ParsedRequest) -> Vec<Vec<u8>> {
    let path = request.raw.path;
    let mut urls = vec![path.as_bytes().to_vec(), normalize::normalize_path(path).to_vec()];
    urls.dedup();
    if !request.query.is_empty() {
        let with_query = |path: &Vec<u8>| [path, &b"?"[..], request.query.as_bytes()].concat();
        urls.extend(urls.iter().map(with_query).collect::<Vec<_>>());
    }
    urls.extend(urls.iter().map(|url| form_encode_url(url)).collect::<Vec<_>>());
    urls
}

/// Form-encodes `url` with lowercase hex digits.
fn form_encode_url(url: &[u8]) -> Vec<u8> {
    let chunks = percent_encode(url, ESCAPE_EARLY_SET).map(|chunk| match chunk {
        "%20" => "+".to_owned(),
        _ if chunk.starts_with('%') => chunk.to_ascii_lowercase(),
        _ => chunk.to_owned(),
    });
    chunks.collect::<String>().into_bytes()
}
