//! Session tokens: issued for a manifest's URLs when the viewer's token covers only the manifest.
//!
//! ```text
//! token = base64url(head entry+ [final-mac])
//! head  = flags:1 key:4 expires:8 prefix-length:1
//! entry = before:2 after:2 tag:12
//! ```
//!
//! An entry represents one [`UrlPattern`] without containing its text. Its lengths locate the
//! variable digits in a request's URL, and its tag is a MAC of the rest of the URL, the head, and
//! the network and host that the head binds. A final MAC follows two or more entries, so that a
//! change to any of them is rejected.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ipnet::IpNet;
use smallvec::SmallVec;

use super::grant::TokenConstraints;
use super::key::{SessionTokenKey, TAG_BYTES, VerificationKey};
use super::normalize::{self, UrlBuffer};
use super::request::{self, ParsedRequest};
use super::sharded_cache::constant_time_eq;
use super::{AuthError, AuthRequest, limits};
use crate::http::UrlPattern;

/// The name of the query argument that contains a session token.
pub(super) const ARGUMENT_NAME: &str = "closer-pass";

const HEAD_BYTES: usize = 14;
const ENTRY_BYTES: usize = 4 + TAG_BYTES;
const MAX_DECODED_BYTES: usize =
    HEAD_BYTES + limits::MAX_SESSION_TOKEN_PATTERNS * ENTRY_BYTES + TAG_BYTES;
const FLAG_BINDS_HOST: u8 = 1;
/// The sentinel `before` and `after` lengths of an entry for a URL with no variable digits.
const EXACT_URL_LENGTHS: [u8; 4] = [0xFF; 4];
/// Marks the variable digits while a pattern is normalized. No URL contains it unescaped.
const DIGITS_PLACEHOLDER: &str = "\0";

/// Issues a token for `urls`, or `None` if it is empty. Arguments in `names` are not signed.
pub(super) fn issue_token(
    key: &SessionTokenKey,
    constraints: &TokenConstraints,
    host: &str,
    names: &[String],
    urls: &[UrlPattern],
) -> Option<String> {
    let mut token = encode_head(constraints).to_vec();
    let binding = encode_binding(constraints, host);
    for url in urls.iter().take(limits::MAX_SESSION_TOKEN_PATTERNS) {
        let text = match &url.suffix {
            Some(after) => &[&url.prefix, DIGITS_PLACEHOLDER, after].concat(),
            None => &url.prefix,
        };
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        let target = normalize_target(path, &request::partition_query(query, names).1);
        let length = |part: &[u8]| u16::try_from(part.len()).ok().map(u16::to_be_bytes);
        let (lengths, before, after) = match target.iter().position(|&byte| byte == 0) {
            Some(at) => {
                let (before, after) = (&target[..at], &target[at + 1..]);
                let ([a, b], [c, d]) = length(before).zip(length(after))?;
                ([a, b, c, d], before, after)
            }
            None => (EXACT_URL_LENGTHS, &target[..], &[][..]),
        };
        token.extend(lengths);
        token.extend(key.compute_tag(&[&binding, &lengths, before, after]));
    }
    if urls.len() > 1 {
        token.extend(key.compute_final_mac(&token));
    }
    (!urls.is_empty()).then(|| URL_SAFE_NO_PAD.encode(token))
}

/// Verifies the session token `text` for `request`, and returns its constraints.
pub(super) fn verify_token(
    text: &str,
    keys: &[VerificationKey],
    request: &ParsedRequest,
) -> Result<TokenConstraints, AuthError> {
    if text.len() > MAX_DECODED_BYTES.div_ceil(3) * 4 {
        return Err(AuthError::TooLarge);
    }
    let AuthRequest { host, path, client, now, session_key, .. } = *request.raw;
    let mut token = SmallVec::<u8, 512>::new();
    token.resize(text.len().div_ceil(4) * 3, 0);
    let length = URL_SAFE_NO_PAD.decode_slice(text, &mut token).or(Err(AuthError::Malformed))?;
    let (signed, final_mac) = match length.saturating_sub(HEAD_BYTES) {
        ENTRY_BYTES => (&token[..length], None),
        rest if rest > 2 * ENTRY_BYTES && rest % ENTRY_BYTES == TAG_BYTES => {
            (&token[..length - TAG_BYTES], Some(&token[length - TAG_BYTES..length]))
        }
        _ => return Err(AuthError::Malformed),
    };
    let (head, entries) = signed.split_first_chunk().ok_or(AuthError::Malformed)?;
    let constraints = decode_head(head, client.to_canonical())?;
    if !keys.iter().any(|key| key.fingerprint == constraints.key)
        || final_mac.is_some_and(|final_mac| {
            !constant_time_eq(final_mac, &session_key.compute_final_mac(signed))
        })
    {
        return Err(AuthError::BadSignature);
    }
    let binding = encode_binding(&constraints, host);
    let target = normalize_target(path, &request.query);
    // Entries from one template usually have equal `lengths`, so reuse the last computed MAC.
    let mut latest: Option<(&[u8], _)> = None;
    let is_valid = entries.as_chunks::<ENTRY_BYTES>().0.iter().any(|entry| {
        let (lengths, tag) = entry.split_at(4);
        if latest.is_none_or(|(cached_lengths, _)| cached_lengths != lengths) {
            let Some((before, after)) = split_around_digits(&target, lengths) else { return false };
            latest = Some((lengths, session_key.compute_tag(&[&binding, lengths, before, after])));
        }
        latest.is_some_and(|(_, expected)| constant_time_eq(&expected, tag))
    });
    match constraints.expires {
        _ if !is_valid => Err(AuthError::BadSignature),
        Some(expires) if now >= expires => Err(AuthError::Expired),
        _ => Ok(constraints),
    }
}

fn encode_head(constraints: &TokenConstraints) -> [u8; HEAD_BYTES] {
    let mut head = [0; HEAD_BYTES];
    head[0] = if constraints.binds_host { FLAG_BINDS_HOST } else { 0 };
    head[1..5].copy_from_slice(&constraints.key);
    head[5..13].copy_from_slice(&constraints.expires.unwrap_or(u64::MAX).to_be_bytes());
    head[13] = constraints.network.map_or(0, |network| network.prefix_len());
    head
}

/// Decodes `head`. The network is derived from `client`, and verified by the entries' tags.
fn decode_head(head: &[u8; HEAD_BYTES], client: IpAddr) -> Result<TokenConstraints, AuthError> {
    let [flags @ (0 | FLAG_BINDS_HOST), a, b, c, d, expires @ .., prefix] = *head else {
        return Err(AuthError::Malformed);
    };
    let network = IpNet::new(client, prefix).or(Err(AuthError::AddressMismatch))?;
    Ok(TokenConstraints {
        key: [a, b, c, d],
        expires: Some(u64::from_be_bytes(expires)).filter(|&expires| expires != u64::MAX),
        network: (prefix > 0).then_some(network),
        binds_host: flags == FLAG_BINDS_HOST,
    })
}

/// The MAC input common to all tags. It excludes the port, which may differ between siblings.
fn encode_binding(constraints: &TokenConstraints, host: &str) -> UrlBuffer {
    let mut binding = UrlBuffer::from(b"E");
    binding.extend(&encode_head(constraints));
    match constraints.network.map(|network| network.network()) {
        Some(IpAddr::V4(address)) => binding.extend([4].into_iter().chain(address.octets())),
        Some(IpAddr::V6(address)) => binding.extend([6].into_iter().chain(address.octets())),
        None => {}
    }
    if constraints.binds_host {
        let host = request::strip_port(host);
        binding.extend(&(host.len() as u16).to_be_bytes());
        binding.extend(host.bytes().map(|byte| byte.to_ascii_lowercase()));
    }
    binding
}

/// Canonicalizes `path` and `query`, since a player that adds an argument may re-encode the others.
fn normalize_target(path: &str, query: &str) -> UrlBuffer {
    let mut target = normalize::normalize_path(path);
    for (n, argument) in query.split('&').filter(|argument| !argument.is_empty()).enumerate() {
        let (name, value) = request::split_pair(argument);
        let is_syntax = |byte: u8| b"%&+;".contains(&byte) || byte.is_ascii_control();
        target.push(if n == 0 { b'?' } else { b'&' });
        let start = target.len();
        normalize::append_decoded_text(&mut target, name, |byte| byte == b'=' || is_syntax(byte));
        target.push(b'=');
        normalize::append_decoded_text(&mut target, value, is_syntax);
        target[start..].iter_mut().filter(|byte| **byte == b'+').for_each(|plus| *plus = b' ');
    }
    target
}

/// The parts of `target` before and after its variable digits, if `lengths` locates digits.
fn split_around_digits<'t>(target: &'t [u8], lengths: &[u8]) -> Option<(&'t [u8], &'t [u8])> {
    if lengths == EXACT_URL_LENGTHS {
        return Some((target, &[]));
    }
    let length = |at: usize| usize::from(u16::from_be_bytes([lengths[at], lengths[at + 1]]));
    let (before, rest) = target.split_at_checked(length(0))?;
    let (digits, after) = rest.split_at(rest.len().checked_sub(length(2))?);
    let has_valid_length = (1..=limits::MAX_SESSION_TOKEN_DIGITS).contains(&digits.len());
    (has_valid_length && digits.iter().all(u8::is_ascii_digit)).then_some((before, after))
}
