//! nginx's `secure_link` tokens: the MD5 hash of a string built from a configured template.

use std::io::Write;
use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use md5::{Digest, Md5};
use percent_encoding::percent_decode_str;
use subtle::ConstantTimeEq;

use super::grant::{self, GrantScope, TokenConstraints, TokenGrant};
use super::key::VerificationKey;
use super::normalize::{self, UrlBuffer};
use super::request::{self, ParsedRequest, TokenParts};
use super::{AuthError, AuthOptions, AuthSettingError};

pub(super) const DEFAULT_HASH_NAME: &str = "md5";
pub(super) const DEFAULT_EXPIRES_NAME: &str = "expires";
const DEFAULT_SIGNED_TEXT: &str = "$secure_link_expires$uri $secret";

pub(super) struct SecureLink(Vec<TemplatePart>);

#[derive(PartialEq)]
enum TemplatePart {
    Text(String),
    Secret,
    Expires,
    Uri,
    Address,
    Host,
    Argument(String),
}

impl SecureLink {
    pub fn new(options: &AuthOptions) -> Result<Self, AuthSettingError> {
        let reject = |message: &str| AuthSettingError::new("signed_text", message);
        let expires_name = options.expires_name.as_deref().unwrap_or(DEFAULT_EXPIRES_NAME);
        let mut texts = options.signed_text.as_deref().unwrap_or(DEFAULT_SIGNED_TEXT).split('$');
        let mut parts = vec![TemplatePart::Text(texts.next().unwrap_or_default().into())];
        for text in texts {
            let is_in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
            let (name, rest) = match text.strip_prefix('{') {
                Some(text) => {
                    text.split_once('}').ok_or_else(|| reject("a ${ is open; add its }"))?
                }
                None => text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len())),
            };
            parts.push(match (name, name.strip_prefix("arg_")) {
                ("secret", _) => TemplatePart::Secret,
                ("secure_link_expires", _) => TemplatePart::Expires,
                ("uri", _) => TemplatePart::Uri,
                ("remote_addr", _) => TemplatePart::Address,
                ("host", _) => TemplatePart::Host,
                (_, Some(name)) if name == expires_name => TemplatePart::Expires,
                (_, Some(name)) if !name.is_empty() => TemplatePart::Argument(name.into()),
                // The message omits `name`, which could be the suffix of an inline secret.
                _ => {
                    return Err(reject(
                        "a variable is not known; use $secure_link_expires, $uri, \
                        $remote_addr, $host, $arg_NAME and $secret",
                    ));
                }
            });
            parts.push(TemplatePart::Text(rest.into()));
        }
        if !parts.contains(&TemplatePart::Secret) {
            return Err(reject("anyone could sign this text; write $secret where the secret goes"));
        }
        Ok(Self(parts))
    }

    pub fn verify_token(
        &self,
        keys: &[VerificationKey],
        parts: TokenParts,
        request: &ParsedRequest,
    ) -> Result<TokenGrant, AuthError> {
        let [hash, expires, ..] = parts;
        let hash = URL_SAFE_NO_PAD.decode(hash.strip_suffix("==").unwrap_or(hash));
        let hash = hash.ok().filter(|hash| hash.len() == 16).ok_or(AuthError::Malformed)?;
        let last_second = match expires {
            "" if !self.0.contains(&TemplatePart::Expires) => None,
            _ => Some(normalize::parse_decimal_u64(expires).ok_or(AuthError::Malformed)?),
        };
        let mut signer = None;
        for key in keys {
            let mut text = UrlBuffer::new();
            self.write_signed_text(&mut text, expires, key.material.as_bytes(), request)?;
            if bool::from(Md5::digest(&text)[..].ct_eq(&hash)) {
                signer = signer.or(Some(key.fingerprint));
            }
        }
        let client = request.raw.client.to_canonical();
        let constraints = TokenConstraints {
            key: signer.ok_or(AuthError::BadSignature)?,
            // As in nginx, a link is valid through the end of the second given by its expiry.
            expires: last_second.map(|second| grant::seconds_to_ms(second.saturating_add(1))),
            network: self.0.contains(&TemplatePart::Address).then(|| client.into()),
            binds_host: self.0.contains(&TemplatePart::Host),
        };
        let is_url_part = |part| matches!(part, &TemplatePart::Uri | &TemplatePart::Argument(_));
        let scope = GrantScope::Signed { is_single_url: self.0.iter().any(is_url_part) };
        Ok(TokenGrant { constraints, not_before: 0, scope })
    }

    pub fn write_signed_text(
        &self,
        out: &mut UrlBuffer,
        expires: &str,
        secret: &[u8],
        request: &ParsedRequest,
    ) -> Result<(), AuthError> {
        for part in &self.0 {
            match part {
                TemplatePart::Text(text) => out.extend(text.as_bytes()),
                TemplatePart::Secret => out.extend(secret),
                TemplatePart::Expires => out.extend(expires.as_bytes()),
                TemplatePart::Uri => write_path(out, request.raw.path)?,
                TemplatePart::Address => write_address(out, request.raw.client.to_canonical()),
                TemplatePart::Host => {
                    out.extend(request::strip_port(&request.normalize_authority()?).as_bytes());
                }
                TemplatePart::Argument(name) => {
                    out.extend(get_unique_argument(request, name)?.as_bytes())
                }
            }
        }
        Ok(())
    }
}

/// Appends `path` percent-decoded, like nginx's `$uri`. Unlike nginx, rejects `%2F` and keeps
/// repeated slashes, since an origin may resolve such a path to a different object.
fn write_path(out: &mut UrlBuffer, path: &str) -> Result<(), AuthError> {
    if !path.contains('%') {
        out.extend(path.as_bytes());
    } else if path.contains("%2F") || path.contains("%2f") {
        return Err(AuthError::UrlMismatch);
    } else {
        out.extend(percent_decode_str(path));
    }
    Ok(())
}

fn write_address(out: &mut UrlBuffer, address: IpAddr) {
    let mut text = std::io::Cursor::new([0; 64]);
    // The write cannot fail: a formatted address is shorter than the 64-byte buffer.
    let _ = write!(text, "{address}");
    out.extend(&text.get_ref()[..text.position() as usize]);
}

/// Returns the raw value of the argument `name`, matched case-insensitively as in nginx. Rejects a
/// duplicate argument, since the origin might read the unsigned value.
fn get_unique_argument<'r>(request: &'r ParsedRequest, name: &str) -> Result<&'r str, AuthError> {
    let is_match = |own: &str| {
        let decoded = percent_decode_str(own).map(|byte| byte.to_ascii_lowercase());
        decoded.eq(name.bytes().map(|byte| byte.to_ascii_lowercase()))
    };
    let mut values =
        request.query.split('&').map(request::split_pair).filter(|(own, _)| is_match(own));
    match (values.next(), values.next()) {
        (first, None) => Ok(first.map_or("", |(_, value)| value)),
        _ => Err(AuthError::UrlMismatch),
    }
}
