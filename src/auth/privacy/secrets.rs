//! Query arguments that are probably credentials. They occur in object names because they are not
//! configured as ignored, so they are detected by name and masked in operator-facing output.

use std::borrow::Cow;

/// An argument is a credential if its name contains one of these strings, case-insensitively.
const SECRET_SUBSTRINGS: [&str; 12] = [
    "token",
    "signature",
    "secret",
    "passw",
    "credential",
    "session",
    "apikey",
    "api_key",
    "accesskey",
    "hmac",
    "jwt",
    "hdn",
];
/// An argument is also a credential if its name, or the last word of its name, is one of these.
const SECRET_WORDS: [&str; 13] = [
    "auth",
    "authorization",
    "sig",
    "sign",
    "key",
    "pass",
    "pwd",
    "policy",
    "hash",
    "md5",
    "st",
    "sid",
    "ticket",
];
/// Names also used for content ids, and the minimum value length in bytes for a credential.
const AMBIGUOUS_WORDS: ([&str; 5], usize) = (["key", "hash", "policy", "st", "sid"], 8);
/// The base64url encoding of the `{"` that begins a JWT header.
const JWT_PREFIX: &str = "eyJ";

/// Replaces the value of each credential argument in `name` with `hidden`.
pub(crate) fn mask_secrets(name: &str) -> Cow<'_, str> {
    replace_secrets(name, |argument| Some(format!("{argument}=hidden")))
}

/// Removes the credential arguments from `name`.
pub(crate) fn remove_secrets(name: &str) -> Cow<'_, str> {
    replace_secrets(name, |_| None)
}

fn replace_secrets(name: &str, replace: fn(&str) -> Option<String>) -> Cow<'_, str> {
    let Some(query_start) = memchr::memchr(b'?', name.as_bytes()) else { return name.into() };
    let (path, arguments) = (&name[..query_start], name[query_start + 1..].split('&'));
    if !arguments.clone().any(|argument| get_secret_name(argument).is_some()) {
        return name.into();
    }
    let kept =
        arguments.filter_map(|it| get_secret_name(it).map_or_else(|| Some(it.to_owned()), replace));
    match Vec::from_iter(kept).join("&") {
        query if query.is_empty() => path.into(),
        query => format!("{path}?{query}").into(),
    }
}

/// Returns the name of `argument` if it is a credential.
fn get_secret_name(argument: &str) -> Option<&str> {
    let Some((name, value)) =
        argument.split_once('=').filter(|_| !argument.starts_with(JWT_PREFIX))
    else {
        return argument.starts_with(JWT_PREFIX).then_some("jwt");
    };
    let name_contains = |part: &&str| {
        name.as_bytes().windows(part.len()).any(|some| some.eq_ignore_ascii_case(part.as_bytes()))
    };
    let last_word = name.rsplit(['-', '_', '.']).next().unwrap_or_default();
    let has_secret_name = SECRET_SUBSTRINGS.iter().any(name_contains)
        || SECRET_WORDS.iter().any(|word| last_word.eq_ignore_ascii_case(word));
    let is_ambiguous = AMBIGUOUS_WORDS.0.iter().any(|word| name.eq_ignore_ascii_case(word));
    (value.len() >= if is_ambiguous { AMBIGUOUS_WORDS.1 } else { 1 }
        && (has_secret_name || value.starts_with(JWT_PREFIX)))
    .then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_and_removes_common_credential_arguments() {
        for argument in [
            "token=s3cr3t",
            "access_TOKEN=s3cr3t",
            "hdnts=exp=1~hmac=s3cr3t",
            "X-Amz-Signature=s3cr3t",
            "X-Goog-Credential=s3cr3t",
            "sig=s3cr3t",
            "auth_key=s3cr3t",
            "md5=s3cr3t",
            "key=s3cr3t-s3cr3t",
            "password=s3cr3t",
            "t=eyJs3cr3t",
            "eyJs3cr3t",
            "eyJs3cr3t==",
        ] {
            let name = format!("/a.mpd?id=7&{argument}");
            assert!(
                mask_secrets(&name).ends_with("=hidden") && !mask_secrets(&name).contains("s3cr3t")
            );
            assert_eq!(remove_secrets(&name), "/a.mpd?id=7");
            assert_eq!(remove_secrets(&format!("/a.mpd?{argument}")), "/a.mpd");
        }
    }

    #[test]
    fn preserves_non_credential_arguments() {
        for name in [
            "/token=a",
            "/a?",
            "/a?id=7&author=me&design=2&list=a",
            "/a?token=",
            "/a?key=film-1",
            "/é?é=é",
        ] {
            assert_eq!((&*mask_secrets(name), &*remove_secrets(name)), (name, name));
        }
    }
}
