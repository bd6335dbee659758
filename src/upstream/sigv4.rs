//! AWS Signature Version 4, for reading one object of an S3 bucket.

use std::time::SystemTime;

use aws_lc_rs::{digest, hmac};
use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::config::S3Bucket;
use crate::http::headers::to_header_value;

const PATH_ESCAPE_SET: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

/// Encodes the canonical path of the object `key` under `base`. Returns `None` if `key` names a
/// directory or the bucket, for which a server would return a listing.
pub(super) fn encode_object_path(base: &str, key: &str) -> Option<String> {
    let key: Vec<u8> = percent_decode_str(key).collect();
    let is_name = |segment: &[u8]| !matches!(segment.trim_ascii(), b"" | b"." | b"..");
    let base: Vec<u8> = percent_decode_str(base).collect();
    (key.split(|byte| *byte == b'/').all(is_name)).then(|| {
        format!(
            "{}/{}",
            percent_encode(&base, PATH_ESCAPE_SET),
            percent_encode(&key, PATH_ESCAPE_SET)
        )
    })
}

/// Signs a request that has no query and no body.
pub(super) fn sign_request(request: &mut Parts, bucket: &S3Bucket, now: SystemTime) {
    let time = Timestamp::try_from(now).unwrap_or_default().strftime("%Y%m%dT%H%M%SZ").to_string();
    let payload_hash = encode_hex(digest::digest(&digest::SHA256, b""));
    let Parts { method, uri, headers, .. } = request;
    let host = uri.authority().map(|authority| to_header_value(authority.to_string()));
    headers.entry(HOST).or_insert(host.unwrap_or(HeaderValue::from_static("")));
    let session =
        bucket.session_token.as_ref().map(|token| ("x-amz-security-token", token.expose_secret()));
    let required = [("x-amz-content-sha256", payload_hash.as_str()), ("x-amz-date", time.as_str())];
    for (name, value) in required.into_iter().chain(session) {
        headers.insert(HeaderName::from_static(name), to_header_value(value.to_owned()));
    }

    // Headers that the route adds, such as `x-amz-request-payer`, must be signed too.
    let signed =
        headers.iter().filter(|(name, _)| *name == HOST || name.as_str().starts_with("x-amz-"));
    let mut signed: Vec<_> = signed.map(|(name, value)| (name.as_str(), value)).collect();
    signed.sort_by_key(|(name, _)| *name);
    let line = |(name, value): &(&str, &HeaderValue)| {
        let value = String::from_utf8_lossy(value.as_bytes());
        format!("{name}:{}\n", value.split_ascii_whitespace().collect::<Vec<_>>().join(" "))
    };
    let lines: String = signed.iter().map(line).collect();
    let names = signed.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
    let canonical = format!("{method}\n{}\n\n{lines}\n{names}\n{payload_hash}", uri.path());

    let scope = format!("{}/{}/s3/aws4_request", &time[..8], bucket.region);
    let digest = encode_hex(digest::digest(&digest::SHA256, canonical.as_bytes()));
    let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{digest}");
    let secret = format!("AWS4{}", bucket.secret.expose_secret()).into_bytes();
    let signature = scope.split('/').chain([text.as_str()]).fold(secret, |key, part| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
    });
    let (id, signature) = (bucket.key_id.expose_secret(), encode_hex(signature));
    let value = format!(
        "AWS4-HMAC-SHA256 Credential={id}/{scope}, SignedHeaders={names}, Signature={signature}"
    );
    headers.insert(AUTHORIZATION, to_header_value(value));
}

fn encode_hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodes_object_key_once_and_rejects_directories() {
        let path = |rest| encode_object_path("/b", rest);
        assert_eq!(path("a%20b+c/%c3%a9~=.ts").as_deref(), Some("/b/a%20b%2Bc/%C3%A9~%3D.ts"));
        assert_eq!(path("a%3Flist-type=2").as_deref(), Some("/b/a%3Flist-type%3D2"));
        for rest in ["", "a/", "/a", "a%2F", "%2e", "a//b", "%20"] {
            assert_eq!(path(rest), None, "{rest}");
        }
    }
}
